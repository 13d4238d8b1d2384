"""The interacting multiple model filter, over models of different sizes."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from fusionnet.arrays import Array, as_matrix, as_number, as_spread
from fusionnet.errors import InputError, suggest
from fusionnet.estimate import Estimate, dependent_estimate
from fusionnet.filters.arguments import ProcessNoise, check_fits, checked_control, checked_interval
from fusionnet.filters.heading import Baseline, with_heading_error
from fusionnet.filters.kalman import KalmanFilter
from fusionnet.filters.mixture import Mixture, MixtureFilter, mode_filter
from fusionnet.filters.moments import merge
from fusionnet.models import MODELS
from fusionnet.models.base import Model, Sensor
from fusionnet.models.layout import AXES
from fusionnet.models.scaled import ScaledNoise

Mode = KalmanFilter | Mapping[str, Any]

MAX_MODES = 64
_DEFAULT_DWELL = 10.0


class InteractingMultipleModel(MixtureFilter):
    """Runs a filter for each way in which the target may move, and mixes them at each step.

    `model` names the components that sensors read and estimates have. A mode is a Kalman,
    unscented or cubature filter, or a table of one with the further keys `model` and
    `noise_scale`, a factor on that model's noise covariance.

    Components are matched by name. One that a mode lacks is zero in that mode, as a standing
    target's velocity is. On a switch to a mode that has it, it starts with the standard
    deviation that `entry_sigma` gives for its name, or else with 1.

    The target stays in a mode for `dwell` seconds on average, and then goes to any other.
    `transition[i][j]` instead gives the probability of going from i to j at each prediction.
    `weights` are the probabilities at the start. Each fusion that changes the covariance
    makes the filter `forget` a share of what it knows about the modes.

    Source: Hao Li, State Estimation, "Handle non-determinism", but with each mode's likelihood
    taken from its prediction.
    """

    # The modes differ in how the target moves, and mixing keeps them in one place.
    unimodal = True

    def __init__(
        self,
        model: Model,
        gate: float | None = None,
        process_noise: ProcessNoise = "dependent",
        modes: Sequence[Mode] = ({}, {"noise_scale": 10.0}),
        dwell: ArrayLike | None = None,
        transition: ArrayLike | None = None,
        weights: ArrayLike = 1.0,
        entry_sigma: Mapping[str, float] | None = None,
        forget: float = 0.25,
        period: float | None = None,
    ) -> None:
        super().__init__(model, gate, process_noise)
        if not isinstance(modes, list | tuple) or not 1 <= len(modes) <= MAX_MODES:
            raise InputError(f"modes must be a list of 1 to {MAX_MODES} filters or tables")
        self.modes = tuple(_built(m, model, period, f"modes[{i}]") for i, m in enumerate(modes, 1))
        models = [mode.model for mode in self.modes]
        self.components = names = _all_components(model, models)
        self._places = [np.array([names.index(name) for name in m.components]) for m in models]
        self._blocks = [np.ix_(places, places) for places in self._places]
        self._angles = tuple(
            sorted({names.index(m.components[i]) for m in (model, *models) for i in m.angles})
        )
        self._has = np.array([[name in m.components for name in names] for m in models])
        self._entry = _entry_variances(entry_sigma or {}, names)
        self._weights = as_spread(weights, "weights", len(models))
        if not self._weights.any():
            raise InputError("weights must not all be zero")
        if transition is not None and dwell is not None:
            raise InputError("transition and dwell say the same thing; keep one")
        self._transition = None if transition is None else _stochastic(transition, len(models))
        stays = as_spread(_DEFAULT_DWELL if dwell is None else dwell, "dwell", len(models))
        if not stays.all():
            raise InputError("dwell must be above 0 seconds")
        self._dwell = tuple(stays.tolist())
        self.forget = as_number(forget, "forget", least=0, most=1)

    def start(self, prior: Estimate) -> Mixture:
        """Return the belief in which every mode is `prior`."""
        check_fits(prior, self.model)
        size, modes = self._size, []
        mean = np.concatenate([prior.mean, np.zeros(len(self.components) - size)])
        for has in self._has:
            covariance = np.diag(self._entry * has)
            covariance[:size, :size] = prior.covariance
            angles = self._angles or prior.angles
            modes.append(dependent_estimate(mean, covariance, prior.time, angles))
        return Mixture(self._weights, modes)

    def predict(self, belief: Mixture, /, dt: float, control: ArrayLike | None = None) -> Mixture:
        """Mix the modes by the chance of a switch, and move each on by its own model."""
        self._check(belief)
        dt, u = checked_interval(dt), checked_control(control, self.model)
        if not dt:
            return belief
        switching = _switching(self._dwell, dt) if self._transition is None else self._transition
        flows = switching * belief.weights[:, None]
        weights = flows.sum(axis=0)
        modes = []
        for j, total in enumerate(weights):
            # A mode that nothing leads to carries on from itself.
            sources = flows[:, j] / total if total > 0 else np.eye(len(weights))[j]
            mixed, entering = merge(sources, belief.modes), sources @ ~self._has * self._entry
            modes.append(self._moved(j, mixed, mixed.dependent + np.diag(entering), dt, u))
        return Mixture(weights, modes)

    def update(
        self, belief: Mixture, /, reading: ArrayLike, sensor: Sensor, noise: ArrayLike | None = None
    ) -> Mixture:
        """Return the belief given a reading, or `belief` itself if the reading is not used."""
        self._check(belief)
        return self._updated(belief, self.modes, reading, sensor, noise)

    def absorb(self, belief: Mixture, /, fused: Estimate) -> Mixture:
        """Return the modes moved so that their estimate is `fused`, and partly started afresh.

        A fused estimate is in part the neighbours', whose modes are unknown. Were nothing
        forgotten, a mode with a wrong turn rate would be pulled back on course by each fusion,
        would never be found out, and would draw the swarm after it. Nor does fusion reweight the
        modes: that would let neighbours who have missed a manoeuvre talk this agent out of it.
        """
        check_fits(fused, self.model)
        own, moved = self.estimate(belief), self._reshaped(belief, fused)
        if not self.forget or np.allclose(own.covariance, fused.covariance, rtol=1e-6, atol=0):
            return moved
        count = len(self.modes)
        shares = np.column_stack([moved.weights * (1 - self.forget), [self.forget / count] * count])
        pairs = zip(moved.modes, self.start(fused).modes, strict=True)
        modes = [merge(row / row.sum(), pair) for row, pair in zip(shares, pairs, strict=True)]
        return Mixture(shares.sum(axis=1), modes)

    def with_heading_error(
        self, before: Mixture, after: Mixture, pose: list[int], baseline: Baseline | None
    ) -> tuple[Mixture, Baseline | None]:
        """Return the prediction `after` with what linearising at a doubtful heading leaves out."""
        plain = self.estimate(after)
        widened, baseline = with_heading_error(self.estimate(before), plain, pose, baseline)
        return after if widened is plain else self._reshaped(after, widened), baseline

    def _check(self, belief: Mixture) -> None:
        super()._check(belief)
        if len(belief.modes) != len(self.modes):
            raise InputError(f"the belief has {len(belief.modes)} modes, not {len(self.modes)}")

    def _moved(self, j: int, like: Estimate, P: Array, dt: float, u: Array | None) -> Estimate:
        """Predict what mode j has of the mean of `like` and of P, and make the rest zero."""
        filter, places, block = self.modes[j], self._places[j], self._blocks[j]
        angles = tuple(i for i, place in enumerate(places.tolist()) if place in like.angles)
        own = dependent_estimate(like.mean[places], P[block], like.time, angles)
        control = None if getattr(filter.model, "controls", None) == () else u
        moved = filter.predict(own, dt, control)
        mean, covariance = np.zeros_like(like.mean), np.zeros_like(P)
        mean[places], covariance[block] = moved.mean, moved.covariance
        return dependent_estimate(mean, covariance, moved.time, like.angles)


def _built(mode: Mode, model: Model, period: float | None, where: str) -> KalmanFilter:
    if not isinstance(mode, Mapping):
        return mode_filter(mode, model, where)
    table = dict(mode)
    own = table.pop("model", model)
    if isinstance(own, Mapping):
        own = MODELS.create(own, f"{where}.model", **({"period": period} if period else {}))
    elif not hasattr(own, "step"):
        raise InputError(f'{where}.model must be a table such as {{kind = "constant-velocity"}}')
    if "noise_scale" in table:
        own = ScaledNoise(own, as_number(table.pop("noise_scale"), f"{where}.noise_scale", least=0))
    return mode_filter(table, own, where)


def _all_components(model: Model, models: Sequence[Model]) -> tuple[str, ...]:
    """Return the components of `model`, and then those that only the modes have."""
    moved = dict.fromkeys(name for each in models for name in each.components)
    for index, name in enumerate(model.components):
        if name not in moved:
            raise InputError(f"modes must between them have all of the state, but none has {name}")
        lacking = [i for i, each in enumerate(models, 1) if name not in each.components]
        if lacking and (name in AXES or index in model.angles):
            raise InputError(
                f"modes[{lacking[0]}].model has no {name}, but every mode needs the position "
                "and the angles"
            )
    return tuple(dict.fromkeys([*model.components, *moved]))


def _entry_variances(sigmas: Mapping[str, float], names: Sequence[str]) -> Array:
    if not isinstance(sigmas, Mapping):
        raise InputError("entry_sigma must be a table of standard deviations by component")
    for name in sigmas:
        if name not in names:
            raise InputError(f"entry_sigma.{name} is no component; {suggest(name, names)}")
    return np.square([as_number(sigmas.get(n, 1.0), f"entry_sigma.{n}", least=0) for n in names])


def _stochastic(transition: ArrayLike, count: int) -> Array:
    matrix = as_matrix(transition, "transition")
    sums = matrix.sum(axis=1, keepdims=True)
    if matrix.shape != (count, count) or matrix.min() < 0 or np.abs(sums - 1).max() > 1e-3:
        raise InputError(f"transition must be {count}×{count} probabilities whose rows sum to 1")
    return np.asarray(matrix / sums)


@lru_cache(maxsize=256)
def _switching(dwell: tuple[float, ...], dt: float) -> Array:
    """Return the transition matrix over `dt` of a Markov chain with these mean stays."""
    count = len(dwell)
    rates = (1 - count * np.eye(count)) / max(count - 1, 1) / np.array(dwell)[:, None]
    return np.maximum(expm(rates * dt), 0.0)
