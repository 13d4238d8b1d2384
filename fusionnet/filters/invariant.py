"""Right-invariant errors for robots in the plane, kept in ordinary coordinates.

Sightings cannot tell how a whole team is moved or turned. The extended filter learns the turn
anyway, because it takes its Jacobians at means that move. With the error of a pose written as
(δp − J p δθ, δθ), where J is a quarter turn, what cannot be seen is the same at every mean.
Source: Barrau and Bonnabel, "An EKF-SLAM algorithm with consistency properties", 2015.
"""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, trusted_estimate

# Where each robot's x, y and heading are in a state.
Poses = Sequence[Sequence[int]]

# A turn by less than this many radians moves the robots along lines that are as good as straight.
_SMALL_TURN = 0.01


def along_arcs(before: Estimate, after: Estimate, poses: Poses) -> Estimate:
    """Return the invariant filter's update, given the extended filter's from `before` to `after`.

    The correction goes through the exponential map of SE(2), and the covariance goes with it.
    """
    step, mean = before.space.minus(after.mean, before.mean).tolist(), after.mean.copy()
    for x, y, heading in poses:
        move = _along_arc(complex(step[x], step[y]), step[heading])
        mean[x], mean[y] = before.mean[x] + move.real, before.mean[y] + move.imag
    return _with_mean(transported(after, mean - before.mean, poses), mean)


def swung_about(before: Estimate, after: Estimate, poses: Poses, pivot: Sequence[int]) -> Estimate:
    """Return the update to `after` by a reading that ties the robot at `pivot` to the map.

    If that turns the team, the others swing round that robot. They go along arcs, and their
    covariance with them, or the next sighting would seem to show the turn a second time. What
    they merely share of that robot's own move turns nothing.
    """
    step = before.space.minus(after.mean, before.mean).tolist()
    if max(abs(step[heading]) for _, _, heading in poses) < _SMALL_TURN:
        return after
    lead = complex(step[pivot[0]], step[pivot[1]])
    mean, swings = after.mean.copy(), np.zeros(len(step))
    for x, y, heading in poses:
        move = complex(step[x], step[y])
        shared = lead * min(max((move / lead).real, 0.0), 1.0) if lead else 0j
        swing = _along_arc(move - shared, step[heading])
        swings[x], swings[y] = swing.real, swing.imag
        mean[[x, y]] = before.mean[[x, y]] + swings[[x, y]] + (shared.real, shared.imag)
    return _with_mean(transported(after, swings, poses), mean)


def straightened(difference: Array, poses: Poses) -> Array:
    """Return the step that `along_arcs` turns into this difference: the logarithm of SE(2)."""
    step = difference.copy()
    for x, y, heading in poses:
        move = complex(step[x], step[y]) / _along_arc(1, step[heading])
        step[x], step[y] = move.real, move.imag
    return step


def _along_arc(move: complex, turn: float) -> complex:
    half = turn / 2
    return move * cmath.rect(math.sin(half) / half if half else 1, half)


def transported(estimate: Estimate, move: Array, poses: Poses) -> Estimate:
    """Return the estimate with the covariance that its invariant errors have `move` away."""
    M = np.eye(len(move))
    for x, y, heading in poses:
        M[x, heading], M[y, heading] = -move[y], move[x]
    dependent, independent = (M @ P @ M.T for P in (estimate.dependent, estimate.independent))
    parts = (dependent + dependent.T) / 2, (independent + independent.T) / 2
    return trusted_estimate(estimate.mean, *parts, estimate.time, estimate.angles)


def with_common_shortfall(linear: Estimate, widened: Estimate, poses: Poses) -> Estimate:
    """Correlate what was added along each robot's path for the error of its heading.

    That error goes with the heading's square, so two robots whose headings have the correlation ρ
    fall short together, with the correlation (1 + 2ρ²) / 3. Sightings cannot average it away.
    """
    added, covariance = widened.dependent - linear.dependent, linear.covariance
    errors, headings = [], []
    for x, y, heading in poses:
        xx, xy, yy = added.item(x, x), added.item(x, y), added.item(y, y)
        if (
            xx >= 0
            and yy >= 0
            and xx + yy > 0
            and math.isclose(xy * xy, xx * yy, abs_tol=1e-6 * (xx + yy) ** 2)
        ):
            error = np.zeros(len(added))
            error[x], error[y] = math.sqrt(xx), math.copysign(math.sqrt(yy), xy)
            turn = linear.mean.item(heading)
            errors.append(
                error * math.copysign(1, error[x] * math.cos(turn) + error[y] * math.sin(turn))
            )
            headings.append(heading)
    if len(errors) < 2:
        return widened
    block, rows = covariance[np.ix_(headings, headings)], np.array(errors)
    correlation = (1 + 2 * block**2 / np.outer(block.diagonal(), block.diagonal())) / 3
    cross = rows.T @ (correlation - np.eye(len(rows))) @ rows
    dependent = widened.dependent + (cross + cross.T) / 2
    return trusted_estimate(
        widened.mean, dependent, widened.independent, widened.time, widened.angles
    )


def relative_to_first(mean: Array, poses: Poses) -> Array:
    """Return the matrix that takes from an error the rigid motion that the first robot has."""
    first, T = list(poses[0]), np.eye(len(mean))
    for x, y, heading in poses:
        T[[x, y, heading], first] -= 1.0
        T[x, first[2]] += mean[y] - mean[first[1]]
        T[y, first[2]] -= mean[x] - mean[first[0]]
    return T


def _with_mean(estimate: Estimate, mean: Array) -> Estimate:
    parts = estimate.dependent, estimate.independent
    return trusted_estimate(mean, *parts, estimate.time, estimate.angles)
