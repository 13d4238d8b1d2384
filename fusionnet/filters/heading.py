"""Prediction with a doubtful heading, for which the extended filter alone claims too much."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.models.base import Model
from fusionnet.models.layout import POSE

# Up to this variance of the heading, in rad², a straight line is a good enough arc.
_SMALL = 0.01
# From this one on, the heading may well be off by more than a right angle. A correction along the
# tangent then goes the wrong way, so the heading is taken as unknown.
UNKNOWN_HEADING = 0.8
# The heading is taken from a baseline this many times longer than the errors of its two ends.
_LONG_ENOUGH = 4.0


class Baseline(NamedTuple):
    """The way that a robot without a heading has come, with points as complex numbers x + iy.

    It began at `start`, known to within `sigma`. `way` leads from there to the robot, in the
    robot's own frame and by its odometry, which has added `drift` to the heading's variance.
    """

    start: complex
    sigma: float
    way: complex = 0j
    drift: float = 0.0


def pose_places(model: Model, first: int = 0) -> list[int]:
    """Return where a robot's x, y and heading are, or nothing if it has no heading."""
    names = model.components
    return [first + names.index(name) for name in POSE] if set(POSE) <= set(names) else []


def is_heading_unknown(estimate: Estimate, pose: list[int]) -> bool:
    """Return whether `with_heading_error` takes a step from here as one in any direction."""
    return _variance(estimate, pose[2]) >= UNKNOWN_HEADING


def with_heading_error(
    before: Estimate, after: Estimate, pose: list[int], baseline: Baseline | None
) -> tuple[Estimate, Baseline | None]:
    """Return the prediction `after` with what linearising leaves out, and the new baseline."""
    variance = _variance(before, pose[2])
    if variance <= _SMALL:
        return after, None
    step = _position(after, pose) - _position(before, pose)
    if variance < UNKNOWN_HEADING:
        return _with_shortfall(after, pose, step, variance), None
    baseline = _extended(baseline, before, after, pose)
    after = _in_any_direction(after, pose, step)
    sigma = _sigma(before, pose)
    if abs(baseline.way) > _LONG_ENOUGH * (baseline.sigma + sigma + abs(step)):
        return _oriented(after, pose, baseline, sigma + 2 * abs(step)), None
    return after, baseline


def _with_shortfall(after: Estimate, pose: list[int], step: complex, variance: float) -> Estimate:
    """Add the error along the path.

    A heading error δ of variance v shortens a step of length d by d (1 − cos δ), whose mean
    square is d² (3/2 − 2 exp(−v/2) + exp(−2v)/2). The same δ acts in every step, so this adds
    to the standard deviation along the path, and not to the variance.
    """
    if not step:
        return after
    along = np.zeros(len(after.mean))
    along[pose[:2]] = step.real / abs(step), step.imag / abs(step)
    error = abs(step) * math.sqrt(1.5 - 2 * math.exp(-variance / 2) + math.exp(-2 * variance) / 2)
    sigma = math.sqrt(max(along.dot(after.covariance).dot(along), 0.0))
    dependent = after.dependent + error * (2 * sigma + error) * np.outer(along, along)
    return trusted_estimate(after.mean, dependent, after.independent, after.time, after.angles)


def _in_any_direction(after: Estimate, pose: list[int], step: complex) -> Estimate:
    """Take a step as one in any direction, so that no position seems to reveal the heading."""
    x, y, heading = pose
    undo = np.eye(len(after.mean))
    undo[x, heading], undo[y, heading] = step.imag, -step.real
    dependent, independent = (undo @ P @ undo.T for P in (after.dependent, after.independent))
    sigma = math.sqrt(max((dependent + independent).diagonal()[[x, y]].max(), 0.0))
    dependent[[x, y], [x, y]] += 2 * abs(step) * (2 * sigma + 2 * abs(step))
    return trusted_estimate(after.mean, dependent, independent, after.time, after.angles)


def _extended(
    baseline: Baseline | None, before: Estimate, after: Estimate, pose: list[int]
) -> Baseline:
    """Add a step to the baseline, which starts afresh where the position is far better known."""
    start, sigma, heading = _position(before, pose), _sigma(before, pose), pose[2]
    if baseline is None or sigma < baseline.sigma / 2:
        baseline = Baseline(start, sigma)
    way = baseline.way * cmath.rect(1.0, before.mean[heading]) + _position(after, pose) - start
    return baseline._replace(
        way=way * cmath.rect(1.0, -after.mean[heading]),
        drift=baseline.drift + _variance(after, heading) - _variance(before, heading),
    )


def _oriented(after: Estimate, pose: list[int], baseline: Baseline, sigma: float) -> Estimate:
    """Return the estimate with the heading that lays the baseline along the way really gone."""
    heading, mean = pose[2], after.mean.copy()
    mean[heading] = cmath.phase((_position(after, pose) - baseline.start) / baseline.way)
    parts = after.dependent.copy(), after.independent.copy()
    for part in parts:
        part[heading] = part[:, heading] = 0.0
    # Doubled, because this error is correlated with that of the position.
    error = (baseline.sigma + sigma) / abs(baseline.way)
    parts[0][heading, heading] = 2 * error**2 + max(baseline.drift, 0.0)
    return trusted_estimate(mean, *parts, after.time, after.angles)


def _position(estimate: Estimate, pose: list[int]) -> complex:
    return complex(estimate.mean.item(pose[0]), estimate.mean.item(pose[1]))


def _variance(estimate: Estimate, index: int) -> float:
    return float(estimate.dependent.item(index, index) + estimate.independent.item(index, index))


def _sigma(estimate: Estimate, pose: list[int]) -> float:
    return math.sqrt(max(_variance(estimate, pose[0]), _variance(estimate, pose[1]), 0.0))
