"""The gate that rejects outliers, and the way out when it rejects everything."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fusionnet.arrays import Array, as_positive
from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.filters.arguments import checked_reading, reading_angles, usable_values
from fusionnet.models.base import Sensor
from fusionnet.state import space_of


def as_gate(gate: float | None) -> float:
    """Return the largest squared Mahalanobis distance that an innovation may have.

    For a calibrated filter that distance is χ² with one degree of freedom for each value.
    """
    return math.inf if gate is None or gate == math.inf else as_positive(gate, "gate")


def gate_of(filter: object) -> float:
    """Return a filter's gate, which is infinite if it has none."""
    return getattr(filter, "gate", None) or math.inf


def widen(
    estimate: Estimate, reading: ArrayLike, sensor: Sensor, noise: ArrayLike | None = None
) -> Estimate:
    """Add dependent covariance until the reading is less than one standard deviation away.

    A run of rejections means that the estimate is wrong. Two changes of state would explain
    the innovation y. The likeliest, c = P Hᵀ (H P Hᵀ)⁺ y, also moves what led to the error,
    such as a velocity, and each component's variance grows by its square. The shortest,
    d = H⁺ y, exists even where the estimate claims to be exact, and adds d dᵀ. What the
    reading says nothing about is left alone, and so is the mean.
    """
    values, R = checked_reading(reading, sensor, noise)
    mean, angles = estimate.mean, reading_angles(sensor, estimate.mean, estimate.angles)
    innovation = space_of(angles).minus(values, sensor.measure(mean))
    used = usable_values(innovation, R)
    y, H = innovation[used], np.atleast_2d(sensor.jacobian(mean))[used]
    if not H.any() or not np.isfinite(H).all():
        return estimate
    cross = estimate.covariance @ H.T
    # In correlations, the units of the values do not decide what counts as singular.
    scale = np.sqrt(np.abs((H @ cross).diagonal()))
    scale[scale == 0] = 1.0
    inverse = np.linalg.pinv(H @ cross / scale / scale[:, None], rcond=1e-9, hermitian=True)
    with np.errstate(over="ignore", invalid="ignore"):
        likeliest, shortest = cross / scale @ inverse @ (y / scale), np.linalg.pinv(H) @ y
        if estimate.space.vectors:
            likeliest, shortest = _for_a_body(estimate, likeliest, H, y)
        dependent = estimate.dependent + np.diag(likeliest**2) + np.outer(shortest, shortest)
    if not np.isfinite(dependent).all():
        return estimate
    return trusted_estimate(
        estimate.mean, dependent, estimate.independent, estimate.time, estimate.angles
    )


def _for_a_body(estimate: Estimate, likeliest: Array, H: Array, y: Array) -> tuple[Array, Array]:
    """Return the two changes of `widen`, within what an attitude and an IMU's biases can be.

    Through a lever arm, or gravity, a jump of metres would otherwise be laid to many whole turns.
    """
    space, limits = estimate.space, np.sqrt(estimate.covariance.diagonal())
    turns, lengths = (np.add.outer(each, range(3)) for each in (space.rotations, space.vectors))
    limits[lengths], limits[turns] = np.inf, math.pi / 2
    moving = H * np.isinf(limits)
    shortest = np.linalg.pinv(moving if np.linalg.matrix_rank(moving) == len(H) else H) @ y
    return likeliest.clip(-limits, limits), shortest.clip(-limits, limits)
