"""The start from rest: roll and pitch from the direction of gravity."""

import math

import numpy as np

from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.filters.kalman import correct
from fusionnet.filters.yaw import YawHypotheses
from fusionnet.models.inertial import Inertial, Preintegrated
from fusionnet.rotations import composed, cross_matrix, rotation_matrix

# A roll or pitch with a larger standard deviation, in radians, is unknown.
UNKNOWN_TILT = 0.3
# A manoeuvre changes the velocity within this many seconds, by up to this share of gravity.
_MANOEUVRE_TIME, _MOST_LEAN = 1.0, 0.25


def levelled(
    estimate: Estimate, model: Inertial, samples: Preintegrated, first: int = 0
) -> Estimate:
    """Return the estimate levelled by the samples that follow it, if its tilt is unknown.

    The body is taken to be at rest, to within the model's `rest_sigma`. Its state begins at
    component `first`. The yaw stays as uncertain as it was.
    """
    attitude, bias = slice(first + 6, first + 9), slice(first + 9, first + 12)
    variances = estimate.dependent.diagonal()[attitude] + estimate.independent.diagonal()[attitude]
    if variances[:2].max() <= UNKNOWN_TILT**2 or not model.gravity or not samples.dt:
        return estimate
    if isinstance(estimate, YawHypotheses):
        return estimate.moved(lambda mode: levelled(mode, model, samples, first))
    force = samples.increment[3:6] / samples.dt + model.mounting.dot(samples.bias[:3])
    mean = estimate.mean.copy()
    x, y, z = rotation_matrix(mean[attitude]).dot(force - model.mounting.dot(mean[bias])).tolist()
    # A body whose velocity is unknown, as after a gap in its samples, may be in a manoeuvre.
    speeds = estimate.covariance.diagonal()[first + 3 : first + 6]
    manoeuvre = min(math.sqrt(speeds.max()) / _MANOEUVRE_TIME, _MOST_LEAN * model.gravity)
    noise = max(model.rest_sigma, manoeuvre) ** 2 + model.accelerometer_sigma**2 / samples.dt
    # Far from rest, as in free fall, the force does not show where up is.
    if (math.hypot(x, y, z) - model.gravity) ** 2 > 16 * noise + 1:
        return estimate
    level = math.hypot(x, y)
    axis = np.array([y, -x, 0.0]) / level if level else np.array([1.0, 0.0, 0.0])
    mean[attitude] = composed(axis * math.atan2(level, z), mean[attitude])
    to_body, up = rotation_matrix(mean[attitude]).T, np.array([0.0, 0.0, model.gravity])
    H = np.zeros((3, len(mean)))
    H[:, attitude], H[:, bias] = to_body.dot(cross_matrix(up)), model.mounting
    innovation = force - to_body.dot(up) - model.mounting.dot(mean[bias])
    parts = estimate.dependent, estimate.independent, estimate.time, estimate.angles
    # Every agent that is told these samples makes the same error.
    return correct(trusted_estimate(mean, *parts), innovation, H, noise * np.eye(3)).as_dependent()
