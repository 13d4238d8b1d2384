"""The relative-measurement update: another robot's estimate, seen through sightings.

With the sightings, that estimate is an estimate of H · own state, which Split CIF can fuse.
"""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, trusted_estimate, zero_covariance
from fusionnet.filters.arguments import checked_reading
from fusionnet.filters.invariant import Poses, relative_to_first
from fusionnet.filters.joint import diagonal_blocks
from fusionnet.filters.linearisation import LinearisedSensor, first_order, linearise
from fusionnet.fusion.intersection import Observation
from fusionnet.kernels.compiling import unchecked
from fusionnet.kernels.matrices import side_by_side, squared_distance
from fusionnet.models.base import Sensor
from fusionnet.state import joined_angles

# A robot knows roughly where another is, if to within this share of their distance.
_ROUGHLY = 0.5

# How much of an error a rule takes to be independent: Split CIF, CI, and naive fusion.
Independence = Literal["as split", "none", "all"]


# Says quickly of a reading that the extended filter's linearisation will do, if it will.
StraightTest = Callable[[Sensor, Array, Array | None, Estimate], bool]


class PairReading(NamedTuple):
    """A sighting between two robots, with a sensor of their `pair_estimate`."""

    sensor: Sensor
    value: Array
    noise: Array | None


def pair_estimate(own: Estimate, other: Estimate) -> Estimate:
    """Return two robots' states, the own one first, as if their errors were independent."""
    size = len(own._mean) + len(other._mean)
    mean, covariance = np.empty(size), np.empty((size, size))
    mine, theirs = (own._dependent, own._independent), (other._dependent, other._independent)
    unchecked(side_by_side)(own._mean, *mine, other._mean, *theirs, mean, covariance)
    angles: tuple[int, ...] = ()
    if own._angles and own.rotations:
        angles = joined_angles((each.angles, len(each.mean)) for each in (own, other))
    return trusted_estimate(mean, covariance, zero_covariance(size), own._time, angles)


def linearise_together(
    sightings: Sequence[PairReading],
    lines: Sequence[LinearisedSensor],
    pair: Estimate,
    straight: StraightTest | None = None,
) -> LinearisedSensor:
    """Linearise all sightings of a pair at one point, given the `first_order` line of each.

    Two that were taken at different points would together seem to show how the pair is turned.
    """
    plain = lines[0]
    if len(lines) > 1:
        innovation, H = (np.concatenate([line[part] for line in lines]) for part in (1, 2))
        noise = diagonal_blocks([line.noise for line in lines])
        plain = LinearisedSensor(pair.mean, innovation, H, noise, 0.0)
    if all(sighting.sensor.linear for sighting in sightings):
        return plain
    values = np.concatenate([sighting.value for sighting in sightings])
    sensor = _StackedSensor(sightings)
    if straight is not None and straight(sensor, values, None, pair):
        return plain
    return linearise(sensor, values, None, pair, plain) or plain


class _StackedSensor:
    """Several readings of one state as one."""

    linear, dependent_share = False, 0.0

    def __init__(self, readings: Sequence[PairReading]) -> None:
        self._sensors = [reading.sensor for reading in readings]
        self.angles = joined_angles((each.angles, len(each.noise)) for each in self._sensors)
        noises = [checked_reading(value, sensor, noise)[1] for sensor, value, noise in readings]
        self.noise = diagonal_blocks(noises)

    def measure(self, state: Array) -> Array:
        return np.concatenate([sensor.measure(state) for sensor in self._sensors], axis=-1)

    def jacobian(self, state: Array) -> Array:
        return np.concatenate([sensor.jacobian(state) for sensor in self._sensors])


def linearise_jointly(
    sensor: Sensor,
    value: Array,
    noise: Array | None,
    pair: Estimate,
    poses: Poses,
    straight: StraightTest,
) -> tuple[LinearisedSensor | None, bool]:
    """Linearise a sighting given the joint estimate of two robots, and say whether it is rigid.

    If each knows roughly where the other is, only that doubt bends the sighting, however little
    they know of where both are.
    """
    if poses:
        T, mean, (mine, theirs) = relative_to_first(pair.mean, poses), pair.mean, poses
        relative = T @ pair.covariance @ T.T
        spread = sum(relative.item(index, index) for index in theirs[:2])
        apart = sum(
            (mean.item(a) - mean.item(b)) ** 2 for a, b in zip(mine[:2], theirs[:2], strict=True)
        )
        if spread < _ROUGHLY**2 * apart:
            seen = trusted_estimate(
                mean, relative, zero_covariance(len(mean)), pair.time, pair.angles
            )
            line = (first_order if straight(sensor, value, noise, seen) else linearise)(
                sensor, value, noise, seen
            )
            H = sensor.jacobian(mean) if line is None or line.bent else line.H
            if line is not None and abs(H @ T - H).max() <= 1e-4 * abs(H).max():
                return line._replace(H=line.H @ T), True
    quick = not poses and straight(sensor, value, noise, pair)
    return (first_order if quick else linearise)(sensor, value, noise, pair), False


def sighting_distance(line: LinearisedSensor, own: Estimate, other: Estimate) -> float:
    """Return the innovation's squared Mahalanobis distance, as if the robots were independent."""
    mine, theirs = line.H[:, : len(own.mean)], line.H[:, len(own.mean) :]
    spreads = _through(mine, own.covariance), _through(theirs, other.covariance)
    noise = np.ascontiguousarray(line.noise)
    return float(squared_distance(line.innovation, *spreads, noise, 0 * noise))


def of_own_state(line: LinearisedSensor, own: Estimate, other: Estimate) -> LinearisedSensor:
    """Return a sighting as a reading of the own state, with the other robot's error as noise."""
    size = len(own.mean)
    noise = line.noise + _through(line.H[:, size:], other.covariance)
    return line._replace(mean=own.mean, H=line.H[:, :size], noise=noise)


def observation(
    lines: Sequence[LinearisedSensor],
    together: LinearisedSensor,
    other: Estimate,
    independence: Independence,
    biases: bool,
) -> Observation:
    """Return what sightings say of the own state. Without `biases`, all their noise is white."""
    H = together.H
    size = H.shape[1] - len(other.mean)
    shares = [line.dependent_share * biases for line in lines]
    pairs, theirs = zip(shares, lines, strict=True), H[:, size:]
    white = diagonal_blocks([(1 - s) * line.noise if s else line.noise for s, line in pairs])
    dependent, independent = _through(theirs, other._dependent), white
    if other._independent is not zero_covariance(len(other._mean)):
        independent = _through(theirs, other._independent) + white
    if any(shares):
        # The biases of k sightings may be one and the same, so k times their blocks bound them.
        bias = diagonal_blocks([s * line.noise for s, line in zip(shares, lines, strict=True)])
        if independence == "all":
            dependent = dependent + bias
        else:
            dependent = _correlated_sum(dependent, np.count_nonzero(shares) * bias)
    if together.error is not None:
        dependent = _correlated_sum(dependent, together.error)
    if independence == "none":
        dependent, independent = dependent + independent, 0 * white
    elif independence == "all":
        dependent, independent = 0 * white, dependent + independent
    return Observation(together.innovation, H[:, :size], dependent, independent)


def _correlated_sum(A: Array, B: Array) -> Array:
    """Return A/w + B/(1 − w), which bounds a sum of two errors however they are correlated.

    The weight minimises the trace, in units in which A + B has ones on its diagonal.
    """
    total = (A + B).diagonal()
    a, b = (math.sqrt(abs(M.diagonal()[total > 0].dot(1 / total[total > 0]))) for M in (A, B))
    return A * (1 + b / a) + B * (1 + a / b) if a and b else A + B


def _through(H: Array, covariance: Array) -> Array:
    spread: Array = H.dot(covariance).dot(H.T)
    return spread
