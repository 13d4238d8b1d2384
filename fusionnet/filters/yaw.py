"""A Gaussian sum over the yaw, for as long as that is unknown.

One Gaussian filter that starts from a yaw far off grows certain of a wrong one. A ring of filters
does not: once the body accelerates, the readings single out those that face the right way.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, dependent_estimate, transformed, trusted_estimate
from fusionnet.filters.base import Filter
from fusionnet.filters.kalman import KalmanFilter
from fusionnet.filters.linearisation import first_order
from fusionnet.filters.moments import evidence, scatter
from fusionnet.models.base import Sensor

_COUNT = 12
# Standard deviations in radians: a yaw is unknown above the first, and found below the second.
_UNKNOWN, _FOUND = 0.5, 0.3
# A hypothesis with less weight is dropped.
_NEGLIGIBLE = 1e-5
_TURNS = math.tau * (np.arange(_COUNT) - (_COUNT - 1) / 2) / _COUNT

Extended = TypeVar("Extended", bound=Estimate)


class YawHypotheses(Estimate):
    """The moments of weighted `modes` that differ in the component `yaw`, all dependent.

    Whatever makes a new estimate of it, such as a fusion, keeps only those moments.
    """

    __slots__ = ("modes", "weights", "yaw")

    modes: Sequence[Estimate]
    weights: Array
    yaw: int

    def as_dependent(self) -> Estimate:
        """Return the same hypotheses, with nothing independent in any."""
        return self.moved(Estimate.as_dependent)

    def at(self, time: float) -> Estimate:
        """Return the same hypotheses under another stamp."""
        return self if time == self.time else self.moved(lambda mode: mode.at(time))

    def moved(self, predict: Callable[[Estimate], Estimate]) -> Estimate:
        """Return the sum of the predictions of the modes."""
        return _summed(self.weights, [predict(mode) for mode in self.modes], self.yaw)

    def updated(
        self, filter: Filter[Any], value: Array, sensor: Sensor, noise: Array | None
    ) -> Estimate:
        """Return the sum given a reading, or this very one if no mode can use the reading."""
        modes, logs = list(self.modes), np.zeros(len(self.modes))
        for index, mode in enumerate(self.modes):
            if (line := first_order(sensor, value, noise, mode)) is None:
                continue
            if type(filter) is KalmanFilter:
                modes[index] = filter.update(mode, line.innovation, line)
            else:
                modes[index] = filter.update(mode, value, sensor, noise)
            # What recurs in every reading must not decide between the modes again and again.
            likelihood = evidence(mode.as_dependent(), line.innovation, line.H, line.noise)[1]
            logs[index] = likelihood * (1 - sensor.dependent_share)
        if all(new is old for new, old in zip(modes, self.modes, strict=True)):
            return self
        return self.reweighted(modes, logs)

    def reweighted(self, modes: Sequence[Estimate], likelihoods: Array) -> Estimate:
        """Return the sum of these updated modes, given the logarithms of their likelihoods."""
        logs = np.log(self.weights) + (likelihoods if likelihoods.max() > -math.inf else 0.0)
        return _summed(np.exp(logs - logs.max()), modes, self.yaw)


def has_unknown_yaw(estimate: Estimate, yaw: int) -> bool:
    """Return whether the component `yaw` is too uncertain for one Gaussian filter."""
    return bool(estimate.dependent[yaw, yaw] + estimate.independent[yaw, yaw] > _UNKNOWN**2)


def split_by_yaw(estimate: Estimate, yaw: int) -> Estimate:
    """Return the estimate as a ring of hypotheses if its component `yaw` is unknown."""
    if not has_unknown_yaw(estimate, yaw) or isinstance(estimate, YawHypotheses):
        return estimate
    variance = estimate.covariance.item(yaw, yaw)
    narrow, P = (math.pi / _COUNT) ** 2, estimate.covariance
    along = P[yaw] / variance
    within = P - (variance - narrow) * np.outer(along, along)
    mode, modes = trusted_estimate(estimate.mean, within, 0 * P, estimate.time, estimate.angles), []
    for turn in _TURNS.tolist():
        # The errors of roll and pitch turn with the body.
        T, cos, sin = np.eye(len(P)), math.cos(turn), math.sin(turn)
        T[yaw - 2 : yaw, yaw - 2 : yaw] = (cos, -sin), (sin, cos)
        modes.append(transformed(mode, mode.space.plus(mode.mean, along * turn), T, mode.angles))
    return _summed(_bell(variance - narrow), modes, yaw)


def as_hypotheses(estimate: Estimate, yaw: int) -> YawHypotheses:
    """Return `split_by_yaw` of the estimate, as a single hypothesis if that is a plain one."""
    if isinstance(split := split_by_yaw(estimate, yaw), YawHypotheses):
        return split
    single = extended(split.as_dependent(), YawHypotheses)
    single.weights, single.modes, single.yaw = np.ones(1), [split], yaw
    return single


def extended(estimate: Estimate, kind: type[Extended]) -> Extended:
    """Return the same estimate as a subclass, whose further attributes are still to be set."""
    result = object.__new__(kind)
    for name in Estimate.__slots__:
        setattr(result, name, getattr(estimate, name))
    return result


def _bell(variance: float) -> Array:
    """Return weights under which the turns have this variance, or even ones if it is too large.

    A Gaussian's density would give less, and so make a yaw of nothing whenever it is split anew.
    """
    precisions = np.linspace(2.5, 0.0, 51) ** 2
    bells = np.exp(-0.5 * np.outer(precisions, _TURNS**2))
    precision = np.interp(variance, bells.dot(_TURNS**2) / bells.sum(axis=1), precisions)
    weights: Array = np.exp(-0.5 * precision * _TURNS**2)
    return weights


def _summed(weights: Array, modes: Sequence[Estimate], yaw: int) -> Estimate:
    """Return the hypotheses that are left, or one plain estimate once they agree."""
    kept = np.flatnonzero(weights > _NEGLIGIBLE * weights.sum()).tolist()
    weights, modes = weights[kept] / weights[kept].sum(), [modes[index] for index in kept]
    like = modes[0]
    mean, steps = like.space.mean(weights, np.array([mode.mean for mode in modes]))
    T = np.linalg.inv(like.space.step_jacobian(steps))
    within = T @ np.array([mode.covariance for mode in modes]) @ T.mT
    covariance = np.tensordot(weights, within, 1) + scatter(weights, steps)
    plain = dependent_estimate(mean, covariance, like.time, like.angles)
    if covariance[yaw, yaw] < _FOUND**2 and np.abs(steps[:, yaw]).max() < 3 * _FOUND:
        return plain
    summed = extended(plain, YawHypotheses)
    summed.weights, summed.modes, summed.yaw = weights, modes, yaw
    return summed
