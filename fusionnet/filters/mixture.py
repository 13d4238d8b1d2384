"""A weighted sum of Gaussian modes, and what the filters whose belief it is have in common."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusionnet.arrays import Array, as_vector, read_only
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate, dependent_estimate, leading
from fusionnet.filters import FILTERS
from fusionnet.filters.arguments import (
    ProcessNoise,
    checked_reading,
    is_dependent,
    reading_angles,
    refuse_rotations,
    usable_values,
)
from fusionnet.filters.base import KeepsArguments
from fusionnet.filters.gate import as_gate
from fusionnet.filters.kalman import KalmanFilter, correct
from fusionnet.filters.linearisation import LinearisedSensor
from fusionnet.filters.moments import evidence, merge, reshaping
from fusionnet.filters.sigma_point import Linearisation, UnscentedFilter, linearise_at_mean
from fusionnet.fusion.operands import check_alike
from fusionnet.models.base import Model, Sensor
from fusionnet.state import space_of

_KALMAN_FAMILY = ("kalman", "extended", "unscented", "cubature")


class Mixture:
    """Immutable `modes`, which are estimates of one state at one time, and their `weights`."""

    def __init__(self, weights: ArrayLike, modes: Sequence[Estimate]) -> None:
        shares = as_vector(weights, "weights")
        if len(shares) != len(modes) or shares.min() < 0 or not shares.any():
            raise InputError("weights must be one for each mode, none negative and not all zero")
        check_alike(tuple(modes))
        self._weights = read_only(shares / shares.sum())
        self._modes = tuple(mode.as_dependent() for mode in modes)

    @property
    def weights(self) -> Array:
        """The probability of each mode."""
        return self._weights

    @property
    def modes(self) -> tuple[Estimate, ...]:
        """The modes, each all dependent."""
        return self._modes

    @cached_property
    def estimate(self) -> Estimate:
        """The mixture's mean and covariance, all dependent."""
        return merge(self._weights, self._modes).as_dependent()


def mode_filter(given: KalmanFilter | Mapping[str, Any], model: Model, where: str) -> KalmanFilter:
    """Return a mode's filter: the one given, or the one that a table describes for `model`."""
    built: object = given
    if isinstance(given, Mapping) and given.get("kind", "kalman") in _KALMAN_FAMILY:
        built = FILTERS.create({"kind": "kalman", **given}, where, model=model)
    if not isinstance(built, KalmanFilter) or not getattr(built, "optimal", True):
        raise InputError(f"{where} must be a filter of the kind " + ", ".join(_KALMAN_FAMILY))
    if built.gate < math.inf:
        raise InputError(f"{where}.gate would act on one mode alone; give it to the whole filter")
    return built


class MixtureFilter(KeepsArguments):
    """Updates and reshapes a mixture. The modes' `components` begin with those of `model`.

    Weights depend on the readings, so no part of the error is known to be independent, and
    `process_noise` changes nothing. The gate rejects a reading that is outside it for every mode.
    """

    gaussian = False

    def __init__(self, model: Model, gate: float | None, process_noise: ProcessNoise) -> None:
        is_dependent(process_noise)
        refuse_rotations(model.angles)
        self.model = model
        self.gate = as_gate(gate)
        self.components = model.components
        self._size = len(model.components)

    def estimate(self, belief: Mixture, /) -> Estimate:
        """Return the mean and covariance of the model's components, all dependent."""
        self._check(belief)
        return leading(belief.estimate, self._size)

    def _check(self, belief: Mixture) -> None:
        if not isinstance(belief, Mixture):
            kind = type(belief).__name__
            raise InputError(f"the belief must be a Mixture, not {kind}; get one from start(prior)")
        if len(belief.modes[0].mean) != len(self.components):
            raise InputError("the belief's modes must be of " + ", ".join(self.components))

    def _updated(
        self,
        belief: Mixture,
        filters: Sequence[KalmanFilter],
        reading: ArrayLike,
        sensor: Sensor,
        noise: ArrayLike | None,
    ) -> Mixture:
        """Update each mode, and weigh it by the likelihood of the reading under its prediction."""
        values, given = checked_reading(reading, sensor, noise)
        used = usable_values(values, given)
        if not len(used):
            return belief
        block = np.ix_(used, used) if len(used) < len(values) else ...
        share, modes, found = sensor.dependent_share, [], []
        first = leading(belief.modes[0], self._size)
        to_model = np.eye(self._size, len(self.components))
        angles = reading_angles(sensor, first.mean, first.angles)
        for mode, filter in zip(belief.modes, filters, strict=True):
            expected, H, R, error = _line(filter, leading(mode, self._size), sensor, given)
            y = space_of(angles).minus(values, expected)[used]
            H, R, error = H[used] @ to_model, R[block], error[block]
            recurring = R * share if share else None
            modes.append(correct(mode, y, H, R * (1 - share) + error, recurring))
            found.append(evidence(mode, y, H, R + error))
        distances, likelihoods = np.array(found).T
        nearest = distances[belief.weights > 0].min()
        if nearest > self.gate or nearest == math.inf:
            return belief
        return Mixture(reweighted(belief, likelihoods), modes)

    def _reshaped(self, belief: Mixture, fused: Estimate) -> Mixture:
        """Return the modes moved and stretched alike, so that their estimate is `fused`."""
        own, size = self.estimate(belief), self._size
        stretch, added = reshaping(own, fused)
        T = np.eye(len(belief.modes[0].mean))
        T[:size, :size] = stretch
        means = np.array([mode.mean[:size] for mode in belief.modes])
        centres = fused.mean + own.space.minus(means, own.mean) @ stretch.T
        modes = []
        for mode, centre in zip(belief.modes, centres, strict=True):
            mean = mode.space.normalised(np.concatenate([centre, mode.mean[size:]]))
            covariance = T @ mode.dependent @ T.T
            covariance[:size, :size] += added @ added.T
            modes.append(dependent_estimate(mean, covariance, fused.time, mode.angles))
        return Mixture(belief.weights, modes)


def _line(filter: KalmanFilter, mode: Estimate, sensor: Sensor, noise: Array) -> Linearisation:
    if isinstance(sensor, LinearisedSensor):
        # It was taken at the mixture's mean, whose angles may be a whole turn from the mode's.
        expected = sensor.H @ mode.space.minus(mode.mean, sensor.mean)
        return Linearisation(expected, sensor.H, noise, np.zeros_like(noise))
    linearise = filter.linearise if isinstance(filter, UnscentedFilter) else linearise_at_mean
    return linearise(mode, sensor, noise)


def reweighted(belief: Mixture, log_likelihoods: ArrayLike) -> Array:
    """Return the modes' weights times their likelihoods, with 1 as the largest."""
    with np.errstate(divide="ignore"):
        logs = np.log(belief.weights) + log_likelihoods
    return np.asarray(np.exp(logs - logs.max()))
