"""Truth that was recorded in another frame: moving it, and fitting the move to the readings."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from random import Random
from typing import Any, NamedTuple

import numpy as np

from fusionnet.arrays import Array
from fusionnet.errors import InputError
from fusionnet.logs.frames import Rigid
from fusionnet.logs.geometry import angles_of, matrices_of, rotation_of, vectors_of
from fusionnet.logs.sources import FrameChange
from fusionnet.models.base import Model, Sensor, heading_index
from fusionnet.models.layout import ATTITUDE
from fusionnet.state import space_of

_ANGLES = ("roll", "pitch", "yaw")
_SAMPLES = 2000
# The search from many starts uses one in so many of the samples.
_COARSE = 8


def rigid_of(change: FrameChange) -> Rigid:
    """Return a scenario's transform as a matrix and a vector."""
    angles = np.array([[change.roll, change.pitch, change.yaw]])
    return Rigid(rotation_of(angles)[0], np.array([change.x, change.y, change.z]))


def transformed(known: Mapping[str, Array], rigid: Rigid) -> dict[str, Array]:
    """Return columns of positions, their derivatives and attitudes in another frame.

    A result that depends on a column that is not there is NaN.
    """
    moved, count = dict(known), len(next(iter(known.values())))
    depends = np.abs(rigid.rotation) > 1e-9
    for prefix, shift in (("", rigid.translation), ("v", 0.0), ("a", 0.0)):
        names = [prefix + axis for axis in "xyz"]
        if known.keys() & names:
            vectors = np.column_stack([known.get(name, np.full(count, np.nan)) for name in names])
            result = np.nan_to_num(vectors) @ rigid.rotation.T + shift
            result[np.isnan(vectors) @ depends.T] = np.nan
            moved |= zip(names, result.T, strict=True)
    if known.keys() >= set(ATTITUDE):
        vectors = np.column_stack([known[name] for name in ATTITUDE])
        moved |= zip(ATTITUDE, vectors_of(rigid.rotation @ matrices_of(vectors)).T, strict=True)
    if "yaw" in known:
        angles = np.column_stack([known.get(name, np.zeros(count)) for name in _ANGLES])
        turned = angles_of(rigid.rotation @ rotation_of(angles))
        moved |= {name: new for name, new in zip(_ANGLES, turned.T, strict=True) if name in known}
    return moved


class TrueReading(NamedTuple):
    """A reading, and the true state at its time, in the truth's own frame."""

    sensor: Sensor
    value: Array
    state: Array


class Fit(NamedTuple):
    """A fitted transform, with the median miss of the readings in standard deviations."""

    change: FrameChange
    readings: int
    miss: float


def fit_frame(readings: Iterable[TrueReading], model: Model, level: bool) -> Fit:
    """Return the rigid transform of the truth that best explains the readings.

    With `level`, both frames have z up. The loss is robust, and the search has many starts.
    """
    from scipy.optimize import least_squares

    samples = _reservoir(
        reading for reading in map(_without_arm, readings) if _is_explained(reading)
    )
    if len(samples) < 10:
        raise InputError("fit needs readings of what the truth has, and at the same times")
    whole, coarse = _Misses(samples, model), _Misses(samples[::_COARSE] + samples[:10], model)
    axes = len(whole.centre)
    if not level and axes < 3:
        raise InputError('fit = "any" needs x, y and z, in the model and in the truth')

    def rigid(unknowns: Array) -> Rigid:
        """The unknowns are the new place of the path's centre, and the angles."""
        angles = np.concatenate([np.zeros(2 * level), unknowns[axes:]])
        rotation, padding = rotation_of(angles[None])[0], (0, 3 - axes)
        centre = np.pad(whole.centre, padding)
        return Rigid(rotation, np.pad(unknowns[:axes], padding) - rotation @ centre)

    def solved(misses: _Misses, start: Array, steps: int) -> Any:
        # Steps from the start, since a numerical derivative is in proportion to its variable.
        def residuals(step: Array) -> Array:
            return misses(rigid(start + step))

        found = least_squares(residuals, 0 * start, loss="soft_l1", max_nfev=steps)
        found.x += start
        return found

    yaws = np.arange(6) * math.tau / 6
    tilts = [(0, 0), (math.pi, 0), (math.pi / 2, 0), (-math.pi / 2, 0), (0, 1.4), (0, -1.4)]
    turns = [[yaw] for yaw in yaws] if level else [[*t, yaw] for t in tilts for yaw in yaws[::2]]
    starts = (np.array([*place, *turn]) for place, turn in product(whole.guesses(), turns))
    rough = min((solved(coarse, start, 30) for start in starts), key=lambda found: found.cost)
    best = solved(whole, rough.x, 100)
    spread = np.linalg.svd(best.jac, compute_uv=False)
    # In metres and radians, the inverse of this is the deviation in the least certain direction.
    if spread[-1] < 1:
        raise InputError("fit: the readings leave the truth's frame open; give `transform` instead")
    values = np.round(rigid(best.x).values(), 6) + 0.0
    change = FrameChange(**dict(zip(FrameChange.model_fields, values.tolist(), strict=True)))
    return Fit(change, len(samples), float(np.median(np.abs(best.fun))))


def _without_arm(reading: TrueReading) -> TrueReading:
    """A lever arm needs the attitude. Without that, the truth is taken to be the sensor's place."""
    bare = getattr(reading.sensor, "without_arm", None)
    return reading if bare is None or _is_explained(reading) else reading._replace(sensor=bare)


def _is_explained(reading: TrueReading) -> bool:
    """Return whether a reading is whole, and depends on nothing that the truth lacks."""
    sensor, value, state = reading
    unknown = np.isnan(state)
    depends = unknown.any() and sensor.jacobian(np.where(unknown, 0.1, state))[:, unknown].any()
    return bool(np.isfinite(value).all() and not depends)


def _reservoir(readings: Iterable[TrueReading]) -> list[TrueReading]:
    """Return an even choice of at most `_SAMPLES`, the same each time."""
    chance, kept = Random(0), list[TrueReading]()
    for seen, reading in enumerate(readings):
        if seen < _SAMPLES:
            kept.append(reading)
        elif (place := chance.randrange(seen + 1)) < _SAMPLES:
            kept[place] = reading
    chance.shuffle(kept)
    return kept


class _Misses:
    """How far the readings are from what the transformed truth predicts, in deviations."""

    def __init__(self, samples: Sequence[TrueReading], model: Model) -> None:
        self._names = list(model.components)
        if (heading := heading_index(model.components, model.angles)) is not None:
            self._names[heading] = "yaw"
        columns = np.array([sample.state for sample in samples]).T
        self._known = {
            n: c for n, c in zip(self._names, columns, strict=True) if np.isfinite(c).any()
        }
        if not {"x", "y"} <= self._known.keys():
            raise InputError("fit needs x and y, in the model and in the truth")
        self._axes = [axis for axis in "xyz" if axis in self._known]
        self.centre = np.array([np.nanmean(self._known[axis]) for axis in self._axes])
        rows: dict[int, list[int]] = {}
        for row, sample in enumerate(samples):
            rows.setdefault(id(sample.sensor), []).append(row)
        self._groups = [
            (samples[own[0]].sensor, own, np.array([samples[row].value for row in own]))
            for own in rows.values()
        ]

    def guesses(self) -> list[Array]:
        """Return places for the path's centre: where it is, and among the anchors or landmarks."""
        size, places = len(self._axes), []
        for sensor, _, _ in self._groups:
            if (place := getattr(sensor, "anchor", getattr(sensor, "landmark", None))) is not None:
                places.append(np.append(place, 0.0)[:size])
        return [self.centre, np.mean(places, axis=0) + 0.1] if places else [self.centre]

    def __call__(self, rigid: Rigid) -> Array:
        moved = transformed(self._known, rigid)
        zeros = np.zeros_like(moved["x"])
        states = np.nan_to_num(np.column_stack([moved.get(name, zeros) for name in self._names]))
        misses = [
            space_of(sensor.angles).minus(values, sensor.measure(states[rows]))
            / np.sqrt(np.maximum(sensor.noise.diagonal(), 1e-12))
            for sensor, rows, values in self._groups
        ]
        return np.concatenate([miss.ravel() for miss in misses])
