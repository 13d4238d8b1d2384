"""Each agent's model, prior, sensors and filter, from the scenario's tables."""

import inspect
import json
import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, TypeVar

import numpy as np

from fusionnet.arrays import Array, as_array, as_covariance, as_number, as_vector
from fusionnet.errors import InputError, suggest
from fusionnet.estimate import Estimate
from fusionnet.estimation.parameters import check_names
from fusionnet.filters import FILTERS, Filter
from fusionnet.filters.base import rebuilt
from fusionnet.models import MODELS, SENSORS, LinearSensor
from fusionnet.models.base import Model, Sensor, controls_of
from fusionnet.models.calibration import Calibration
from fusionnet.models.parameters import imu_of
from fusionnet.models.scaled import ScaledNoise
from fusionnet.problems import kind_of
from fusionnet.registry import PythonObject, Registry, is_factory, unwrapped
from fusionnet.scenario.parameters import control_parameters, sensor_parameters, without_estimate
from fusionnet.scenario.schema import MemberTable, Scenario, checked_name
from fusionnet.scenario.toml import merged
from fusionnet.state import angle_mask
from fusionnet.team import Member
from fusionnet.worlds.noise import stream_seed

Built = TypeVar("Built")
Keys = Mapping[str, Any]

_MEMBERS: dict[object, str] = {
    Model: "components angles linear step jacobian noise",
    Sensor: "noise dependent_share angles linear measure jacobian",
    Filter: "model gaussian start predict update estimate absorb",
}


class Members:
    """Describes agents to a world. Agents with equal tables share one model, prior or sensor."""

    def __init__(self, scenario: Scenario, names: Sequence[str]) -> None:
        self.names = names
        self._scenario = scenario
        self._common = {key: getattr(scenario, key) for key in MemberTable.model_fields}
        self._common["filter"] = {"kind": "kalman", **scenario.filter}
        self._places = {name: index / len(names) for index, name in enumerate(names)}
        self._built: dict[str, Any] = {}
        self.not_gaussian: set[str] = set()
        self.error: InputError | None = None

    def __call__(self, name: str, **table: Any) -> Member:
        try:
            return self._member(name, table)
        except InputError as error:
            self.error = error
            raise

    def _member(self, name: str, table: Keys) -> Member:
        declared = self._scenario.agents.get(checked_name(name))
        own = declared.model_dump(exclude_unset=True) if declared else {}
        keys = merged(merged(self._common, table), own)

        def where(key: str) -> str:
            return f"agents.{name}.{key}" if key.partition(".")[0] in own else key

        built = _built(keys["filter"])
        if not keys["model"] and hasattr(built, "model"):
            keys = {**keys, "model": {"kind": PythonObject(f"python:{id(built)}", built.model)}}
        if not keys["model"]:
            raise InputError(
                f"model is missing: add a [model] table; {suggest('', MODELS.entries)}"
            )
        model = self._once(
            build_model, without_estimate(keys["model"]), where("model"), keys["period"]
        )
        prior = self._once(_prior, keys["prior"], where("prior"), model)
        tables = {"sensor": ("sensor", keys["sensor"])}
        tables |= {label: (f"sensors.{label}", found) for label, found in keys["sensors"].items()}
        sensors = {
            label: self._once(
                _sensor, self._placed(without_estimate(sensor), name), where(key), model, prior
            )
            for label, (key, sensor) in tables.items()
            if sensor
        }
        calibrations: dict[str | None, Calibration] = {
            label: Calibration.parse(
                found["calibration"],
                f"{where(key)}.calibration",
                len(sensors[label].noise),
                sensors[label].noise,
            )
            for label, (key, found) in tables.items()
            if found and "calibration" in found
        }
        if keys["control"]:
            if not (size := controls_of(model)):
                raise InputError(f"{where('control')} does not apply: the model has no controls")
            calibrations[None] = Calibration.parse(keys["control"], where("control"), size)
        kind = kind_of(self._scenario)
        parameters = control_parameters(keys["model"], where("model"), model, kind)
        for label, sensor in sensors.items():
            key, given = tables[label]
            parameters += sensor_parameters(given, where(key), label, sensor, kind)
        check_names(parameters, model.components)
        seed = stream_seed(self._scenario.seed, f"filter/{name}")
        make_filter = _FilterMaker(
            keys["filter"], where("filter"), model, seed=seed, period=keys["period"]
        )
        local: Any = self._once(lambda *_: make_filter(), keys["filter"], "filter", model)
        if isinstance(keys["filter"]["kind"], PythonObject):
            _require_members(local, Filter, where("filter"))
            _require_same_motion(local.model, model, prior, where("filter"))
        if not local.gaussian:
            self.not_gaussian.add(name)
        for label, sensor in sensors.items() if hasattr(local, "check_sensor") else ():
            try:
                local.check_sensor(sensor)
            except InputError as error:
                raise InputError(f"{where(tables[label][0])}: {error}") from error
        rhythm = (keys[key] for key in ("period", "phase", "publish_every", "publish_offset"))
        period, phase, every, offset = rhythm
        equipment = model, prior, sensors, make_filter
        errors = calibrations, tuple(parameters)
        return Member(*equipment, period, phase, every, offset, keys["tracking"], *errors)

    def _once(self, build: Callable[..., Built], table: Keys, where: str, *given: Any) -> Built:
        keys = json.dumps(table, default=_listed)
        key = f"{build.__name__}{keys}{[id(item) for item in given]}"
        if key not in self._built:
            self._built[key] = build(table, where, *given), given
        built: Built = self._built[key][0]
        return built

    def _placed(self, sensor: Keys, name: str) -> Keys:
        """Resolve the keys that spread agents evenly: over directions, or round a circle."""
        place, anchor = self._places.get(name, 0.0), sensor.get("anchor")
        if isinstance(sensor.get("direction"), str) and sensor["direction"] == "spread":
            return {**sensor, "direction": math.pi * place}
        if isinstance(anchor, Mapping) and isinstance(anchor.get("circle"), int | float):
            turn, radius = 2 * math.pi * place, anchor["circle"]
            return {**sensor, "anchor": [radius * math.cos(turn), radius * math.sin(turn)]}
        return sensor


class _FilterMaker:
    def __init__(self, table: Keys, where: str, model: Model, **offered: float) -> None:
        self._table = table
        self._where = where
        self._model = model
        self._offered = offered

    def __call__(self, model: Model | None = None, **arguments: Any) -> Filter[Any]:
        table, where, kind = self._table, self._where, self._table["kind"]
        offered = {"model": model or self._model, **self._offered}
        if not isinstance(kind, PythonObject) or inspect.isclass(kind.value):
            return FILTERS.create({**table, **arguments}, where, **offered)
        if (local := _built(table)) is None:
            return rebuilt(FILTERS.create(table, where, **offered), arguments, self._offered)
        own = {key: unwrapped(table[key]) for key in table if key != "kind"}
        return rebuilt(local, own | arguments | ({"model": model} if model else {}), self._offered)


def _built(table: Keys) -> Any:
    """Return the object that a table stands for, or None if it is still to be built."""
    kind = table.get("kind")
    return kind.value if isinstance(kind, PythonObject) and not is_factory(kind.value) else None


def _require_members(found: object, role: type, where: str) -> None:
    if missing := [key for key in _MEMBERS[role].split() if not hasattr(found, key)]:
        raise InputError(
            f"{where} must be a {role.__name__}, but this {type(found).__name__} lacks "
            + ", ".join(missing)
        )


def _require_same_motion(own: Model, model: Model, prior: Estimate, where: str) -> None:
    """Refuse a filter whose model is not the agent's, by which messages are predicted."""
    state = prior.mean + 1.0
    if own is not model and not (
        own.components == model.components
        and np.array_equal(own.step(state, 0.1), model.step(state, 0.1))
        and np.array_equal(own.noise(state, 0.1), model.noise(state, 0.1))
    ):
        raise InputError(
            f"{where} was built on another model than the scenario's; give that as `model` too. "
            "If the true motion is to differ from the agents' model, give it as world.model"
        )


def _listed(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray) else repr(value)


def build_model(table: Keys, where: str, period: float) -> Model:
    """Return the model that a table describes. Errors name its keys from `where`."""
    table, factor = _without(table, MODELS, "noise_scale")
    model = MODELS.create(table, where, period=period)
    if isinstance(table["kind"], PythonObject):
        _require_members(model, Model, where)
    if factor is None:
        return model
    return ScaledNoise(model, as_number(factor, f"{where}.noise_scale", least=0))


def _without(table: Keys, registry: Registry[Any], key: str) -> tuple[Keys, Any]:
    """Take out a key that applies to every kind, and return its value, unless the kind takes it."""
    if key not in table:
        return table, None
    try:
        kind = table.get("kind")
        found = registry.find(kind if isinstance(kind, str) else "")
        taken = inspect.signature(found).parameters if is_factory(found) else {}
    except InputError:
        return table, None  # Building it will say what is wrong with the kind.
    if key in taken or any(each.kind is each.VAR_KEYWORD for each in taken.values()):
        return table, None
    return {other: table[other] for other in table if other != key}, table[key]


def _variances(table: Keys, where: str, instead_of: str) -> Array:
    if instead_of in table:
        raise InputError(f"{where}.sigma and {instead_of} say the same thing; keep one")
    sigma = as_array(table["sigma"], f"{where}.sigma")
    if sigma.ndim > 1 or not ((sigma >= 0) & (sigma < 1e154)).all():
        raise InputError(f"{where}.sigma must be one standard deviation, or a list of them")
    return sigma**2


def _prior(table: Keys, where: str, model: Model) -> Estimate:
    for key in table:
        if key not in ("mean", "covariance", "sigma"):
            hint = suggest(key, ("mean", "covariance", "sigma"))
            raise InputError(f"{where}.{key} is not a key; {hint}")
    size, layout = len(model.components), ", ".join(model.components)
    mean = as_vector(table.get("mean", np.zeros(size)), f"{where}.mean")
    if len(mean) != size:
        raise InputError(f"{where}.mean has {len(mean)} values, but the state is ({layout})")
    if "sigma" in table:
        key, spread = "sigma", _variances(table, where, "covariance")
    elif "covariance" in table:
        key, spread = "covariance", table["covariance"]
    else:
        raise InputError(f"{where}.covariance is missing: give it, or sigma, for ({layout})")
    return Estimate(mean, as_covariance(spread, f"{where}.{key}", size), angles=model.angles)


def _spatial_sensor(table: Keys, where: str, model: Model) -> Sensor:
    """Return a sensor of a body with an attitude, on which an `offset` turns about three axes."""
    from fusionnet.models.spatial import LeverArm

    kind, names, offset = str(table.get("kind")), model.components, None
    if f"{kind}-3d" in SENSORS.entries:
        table = {**table, "kind": f"{kind}-3d"}
    elif kind == "position":
        table, offset = {key: table[key] for key in table if key != "offset"}, table.get("offset")
    else:
        table, offset = _without(table, SENSORS, "offset")
    sensor = SENSORS.create(table, where, components=names, imu=imu_of(model))
    turns = angle_mask(model.angles, len(names)) - angle_mask(tuple(model.angles), len(names))
    if isinstance(sensor, LinearSensor) and (sensor.matrix * turns).any():
        raise InputError(f"{where} reads parts of a rotation vector; use the kind 'pose'")
    try:
        return sensor if offset is None else LeverArm(sensor, offset, names)
    except InputError as error:
        raise InputError(f"{where}.{error}") from None


def _sensor(table: Keys, where: str, model: Model, prior: Estimate) -> Sensor:
    if "sigma" in table:
        noise = _variances(table, where, "noise")
        table = {key: table[key] for key in table if key != "sigma"} | {"noise": noise}
    table = {key: table[key] for key in table if key != "calibration"}
    table, share = _without(table, SENSORS, key := "dependent_share")
    if prior.rotations:
        sensor = _spatial_sensor(table, where, model)
    else:
        sensor = SENSORS.create(table, where, components=model.components)
    if share is not None:
        # It may be the user's own object, which other agents have too.
        sensor = copy(sensor)
        try:
            setattr(sensor, key, as_number(share, f"{where}.{key}", least=0, most=1))
        except AttributeError:
            raise InputError(f"{where}.{key} cannot be set: the class has fixed it") from None
    if isinstance(table["kind"], PythonObject):
        _require_members(sensor, Sensor, where)
    # A sighting measures two robots' states, one after the other.
    for state in (prior.mean, np.tile(prior.mean, 2)):
        try:
            given, wanted = len(sensor.measure(state)), len(sensor.noise)
        except (ValueError, IndexError):
            continue
        if given != wanted:
            raise InputError(f"{where}.noise is {wanted}×{wanted}, but the sensor gives {given}")
        return sensor
    raise InputError(f"{where} does not fit the state, which is ({', '.join(model.components)})")
