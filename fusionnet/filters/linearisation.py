"""Linearises a reading, also for an estimate so vague that its mean is a poor place to do that."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from fusionnet.arrays import Array, square_root
from fusionnet.estimate import Estimate
from fusionnet.filters.arguments import checked_reading, reading_angles, usable_values
from fusionnet.filters.chart import in_chart
from fusionnet.filters.heading import UNKNOWN_HEADING
from fusionnet.kernels.kalman import UNUSED_VARIANCE
from fusionnet.models.base import Sensor
from fusionnet.state import selected_angles, space_of

_REACH = math.sqrt(3)
# The line at the mean will do if it misses the end of its own step by no more than this χ².
_MISLEADING = 9.0
_ITERATIONS = 30
_HALVINGS = 10
# The search for the likeliest state ends when a step gains less than this in χ².
_SETTLED = 0.01
# A search from another heading must gain this much in χ².
_LIKELIER = 1.0


class LinearisedSensor(NamedTuple):
    """A linear sensor, z = H (x − mean) + v, for which `innovation` stands for a reading.

    Where the real sensor bends, `noise` includes the `error` of taking it as straight. If earlier
    readings have averaged that away, the covariance is first to grow by `stale` @ `stale`.T.
    """

    mean: Array
    innovation: Array
    H: Array
    noise: Array
    dependent_share: float
    error: Array | None = None
    angles: tuple[int, ...] = ()
    # Filters look for angles among the values of a linear sensor, but these are unwrapped.
    linear: bool = False
    stale: Array | None = None

    @property
    def bent(self) -> bool:
        """Whether this is more than the extended filter's linearisation."""
        return self.error is not None

    def measure(self, state: Array) -> Array:
        reading: Array = (state - self.mean).dot(self.H.T)
        return reading

    def jacobian(self, state: Array) -> Array:
        return self.H


def linearise(
    sensor: Sensor,
    value: Array,
    noise: Array | None,
    estimate: Estimate,
    plain: LinearisedSensor | None = None,
) -> LinearisedSensor | None:
    """Return the linear sensor for a reading's usable values, or None if it has none.

    It is `plain`, that of `first_order`, while the sensor is straight to within its noise over
    the spread of the estimate. Otherwise what it leaves out over the spread after the update is
    added to the noise. If it also misleads about where that update ends, it is taken at the
    likeliest state, as in the iterated filter.
    """
    sensor, estimate = in_chart(sensor, estimate)
    fit = fit_of(sensor, value, noise, estimate)
    if fit is None:
        return None
    plain, covariance = plain or fit.line(estimate.mean), estimate.covariance
    if sensor.linear or fit.is_straight(plain, covariance):
        return plain
    try:
        return bent_line(fit, plain, covariance, tuple(estimate.angles))
    except np.linalg.LinAlgError:
        return plain


def is_straight(sensor: Sensor, value: Array, noise: Array | None, estimate: Estimate) -> bool:
    """Return whether `linearise` would give what `first_order` does."""
    sensor, estimate = in_chart(sensor, estimate)
    fit = fit_of(sensor, value, noise, estimate)
    return fit is not None and fit.is_straight(fit.line(estimate.mean), estimate.covariance)


def first_order(
    sensor: Sensor, value: Array, noise: Array | None, estimate: Estimate
) -> LinearisedSensor | None:
    """Return the extended filter's linear sensor for a reading's usable values, if it has any."""
    fit = fit_of(sensor, value, noise, estimate)
    return None if fit is None else fit.line(estimate._mean)


def fit_of(
    sensor: Sensor, value: Array, noise: Array | None, estimate: Estimate
) -> "ReadingFit | None":
    """Return a reading's usable values with their sensor, or None if it has none."""
    values, noise = checked_reading(value, sensor, noise)
    angles = reading_angles(sensor, estimate.mean, estimate.angles)
    if max(noise.diagonal().tolist()) < UNUSED_VARIANCE and math.isfinite(sum(values.tolist())):
        return ReadingFit(sensor, values, noise, angles)
    used = usable_values(values, noise).tolist()
    for first in space_of(angles).rotations:
        # A part of a rotation vector says nothing.
        if not (turn := {first, first + 1, first + 2}) <= set(used):
            used = [index for index in used if index not in turn]
    angles = selected_angles(angles, used)
    return (
        ReadingFit(sensor, values[used], noise[np.ix_(used, used)], angles, used) if used else None
    )


class ReadingFit(NamedTuple):
    """The values of one reading that are `used`, against those that states predict."""

    sensor: Sensor
    values: Array
    noise: Array
    angles: tuple[int, ...]
    used: list[int] | slice = slice(None)

    def line(self, mean: Array) -> LinearisedSensor:
        share = self.sensor.dependent_share
        return LinearisedSensor(mean, self.residual(mean), self.jacobian(mean), self.noise, share)

    def residual(self, state: Array) -> Array:
        return self._minus(self.values, self._measure(state))

    def jacobian(self, state: Array) -> Array:
        H = self.sensor.jacobian(state)
        return (H if type(H) is np.ndarray and H.ndim == 2 else np.atleast_2d(H))[self.used]

    def is_straight(self, line: LinearisedSensor, covariance: Array) -> bool:
        """Return whether `error` about the mean is within the noise."""
        return bool((self.errors_at_mean(line, covariance) <= line.noise.diagonal()).all())

    def errors_at_mean(self, line: LinearisedSensor, covariance: Array) -> Array:
        """Return the diagonal of `error` about the mean, going by half its points."""
        offsets = _REACH * square_root(covariance).T
        straight = offsets.dot(line.H.T) + (self.values - line.innovation)
        missed = self._minus(straight, self._measure(line.mean + offsets))
        errors: Array = np.einsum("ij,ij->j", missed, missed) / _REACH**2
        return errors

    def error(self, line: LinearisedSensor, centre: Array, covariance: Array) -> Array:
        """Return the mean square of what `line` misses, over states of this spread.

        Points at ±√3 standard deviations with weights of 1/6 match a Gaussian's fourth moments.
        """
        offsets = _REACH * square_root(covariance).T
        states = np.concatenate([centre[None], centre + offsets, centre - offsets])
        straight = self.values - line.innovation + line.measure(states)
        missed = self._minus(straight, self._measure(states))
        middle, around = missed[:1], missed[1:] - missed[0]
        error: Array = middle.T.dot(middle) + around.T.dot(around) / 6
        return error

    def _measure(self, state: Array) -> Array:
        return self.sensor.measure(state)[..., self.used]

    def _minus(self, values: Array, predicted: Array) -> Array:
        return space_of(self.angles).minus(values, predicted)


def bent_line(
    fit: ReadingFit, line: LinearisedSensor, P: Array, angles: tuple[int, ...] = ()
) -> LinearisedSensor:
    """Return the line, taken at the likeliest state if need be, with its error in its noise.

    If one of the state's `angles` is unknown, its mean may be the least likely place of all, where
    no slope leads away. So the search also starts a third of a turn to either side.
    """
    mean, H, R = line.mean, line.H, line.noise
    step = np.linalg.solve(H @ P @ H.T + R, H @ P).T @ line.innovation
    missed = fit.residual(mean + step) - line.innovation + H @ step
    # A point that moves with each reading's noise would seem to reveal what nothing can see.
    misleads = bool((missed**2 > _MISLEADING * R.diagonal()).any())
    unknown = [index for index in angles if P[index, index] > UNKNOWN_HEADING and H[:, index].any()]
    cost, point = (
        _likeliest(fit, mean, P, R, np.zeros(len(mean))) if misleads or unknown else (0, mean)
    )
    for index, turn in product(unknown, (-math.tau / 3, math.tau / 3)):
        other = _likeliest(fit, mean, P, R, np.eye(len(mean))[index] * turn / P[index, index])
        if other[0] < cost - _LIKELIER:
            (cost, point), misleads = other, True
    if misleads:
        H = fit.jacobian(point)
        line = line._replace(innovation=fit.residual(point) + H.dot(point - mean), H=H)
    # The error widens the spread after the update, which in turn makes the error larger.
    for _ in range(2):
        gain = np.linalg.solve(H @ P @ H.T + line.noise, H @ P).T
        rest = np.eye(len(mean)) - gain @ H
        after = rest @ P @ rest.T + gain @ line.noise @ gain.T
        error = fit.error(line, mean + gain @ line.innovation, after)
        line = line._replace(noise=R + error, error=error)
        if (error.diagonal() < R.diagonal() / 4).all():
            break
    return line


def _likeliest(
    fit: ReadingFit, mean: Array, P: Array, R: Array, pull: Array
) -> tuple[float, Array]:
    """Return the least gᵀ P g + rᵀ R⁻¹ r over the states mean + P g, and that state.

    It takes damped Gauss-Newton steps from g = `pull`.
    """
    information = np.linalg.inv(R)

    def judged(pull: Array) -> tuple[float, Array, Array]:
        shift = P.dot(pull)
        residual = fit.residual(mean + shift)
        return pull.dot(shift) + residual.dot(information).dot(residual), shift, residual

    cost, shift, residual = judged(pull)
    for _ in range(_ITERATIONS):
        H, before = fit.jacobian(mean + shift), cost
        step = H.T @ np.linalg.solve(H @ P @ H.T + R, residual + H @ shift) - pull
        for _ in range(_HALVINGS):
            if (trial := judged(pull + step))[0] < cost:
                pull, (cost, shift, residual) = pull + step, trial
                break
            step /= 2
        if before - cost < _SETTLED:
            break
    return cost, mean + shift
