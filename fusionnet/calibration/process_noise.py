"""The keys that set a model's process noise, and what each of them adds to it."""

import inspect
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fusionnet.arrays import Array
from fusionnet.errors import InputError
from fusionnet.models import MODELS
from fusionnet.models.base import Model, controls_of
from fusionnet.models.parameters import imu_of, unaugmented
from fusionnet.scenario.members import build_model
from fusionnet.scenario.parameters import without_estimate
from fusionnet.team import Member

_VARIANCE, _DEVIATION = (
    re.compile(r"(\w+_)?q|noise"),
    re.compile(r"(\w+_)?sigma|\w+_(noise|walk|drift)"),
)


class NoiseKey(NamedTuple):
    """A key whose `value`, raised to `power`, is in proportion to the noise of the model `alone`.

    One that is `absent` is 0 in the scenario, and `value` is then only a place to start from.
    """

    value: Array
    power: int
    alone: Model
    absent: bool = False

    def times(self, factor: float) -> Array:
        """Return the value that gives `factor` times the covariance."""
        found: Array = self.value * factor ** (1 / self.power)
        return found


def noise_keys(table: Mapping[str, Any], member: Member) -> dict[str, NoiseKey]:
    """Return the keys of a model's table that make up its noise, or else `noise_scale`.

    They are found by their names, and then tried, so that a user's own class is served too.
    """
    table, model = without_estimate(table), unaugmented(member.model)
    try:
        if (keys := _named(table, member)) and _add_up(keys, table, member):
            return keys
    except (InputError, TypeError):
        pass  # The class does not take zeros, or the model is a finished object.
    return {"noise_scale": NoiseKey(np.array(table.get("noise_scale", 1.0)), 1, model)}


def _named(table: Mapping[str, Any], member: Member) -> dict[str, NoiseKey]:
    values = {}
    for name, parameter in inspect.signature(MODELS.find(table["kind"])).parameters.items():
        value = np.asarray(table.get(name, parameter.default))
        if value.dtype.kind in "if" and (_VARIANCE.fullmatch(name) or _DEVIATION.fullmatch(name)):
            values[name] = value.astype(np.float64)
    silent = {**table, **{name: (0 * value).tolist() for name, value in values.items()}}
    largest, keys = max((value.max() for value in values.values()), default=0.0), {}
    for name, value in values.items():
        start = value if value.any() else value + (0.1 * largest or 0.01)
        alone = build_model({**silent, name: start.tolist()}, "model", member.period)
        # A key such as an IMU's `rest_sigma` is no part of the noise.
        if not alone.noise(*_motion(member)).any() and imu_of(alone):
            continue
        keys[name] = NoiseKey(start, 1 if _VARIANCE.fullmatch(name) else 2, alone, not value.any())
    return keys


def _motion(member: Member) -> tuple[Array, float, Array | None]:
    """Return a state, an interval and a control with which to try a model."""
    size = controls_of(member.model)
    state = member.prior.mean[: len(unaugmented(member.model).components)]
    return state, member.period, np.full(size, 0.5) if size else None


def _add_up(keys: Mapping[str, NoiseKey], table: Mapping[str, Any], member: Member) -> bool:
    factors = {name: 2.0 + place for place, name in enumerate(keys)}
    changed = {name: key.times(factors[name]).tolist() for name, key in keys.items()}
    motion = _motion(member)
    whole = build_model({**table, **changed}, "model", member.period).noise(*motion)
    parts = sum(factors[name] * key.alone.noise(*motion) for name, key in keys.items())
    return bool(np.allclose(whole, parts, rtol=1e-6, atol=1e-9 * abs(whole).max()))
