"""The one place that admits an input: from a table, a bag, a JSON line, MQTT or Python.

What comes out is in float64 and SI units. A missing or unused value is NaN, and a reading's
noise is either a whole covariance or None, for the sensor's own.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fusionnet.arrays import FLOAT, Array, as_array, as_vector
from fusionnet.errors import InputError, suggest
from fusionnet.limits import MAX_VALUE
from fusionnet.models.sightings import Sighting
from fusionnet.models.variances import settle_reading, settle_variances
from fusionnet.records import Input, Reading
from fusionnet.team import Team


def admit(team: Team, name: str, item: Input) -> Input | None:
    """Return an input of agent `name` as filters take it, or None if it is of no use.

    That is one with an absurdly large value, a control that lacks any value, or a reading that
    lacks all. Raises `InputError` for a reading that fits none of the agent's sensors.
    """
    if isinstance(item, Reading):
        item = settled(team, name, item)
    elif not _is_plain(item.value, 1):
        item = item._replace(value=as_vector(item.value, "control", missing=True))
    value = item.value
    if value.ndim > 1 or math.hypot(item.time, *value.tolist()) < MAX_VALUE:
        return item
    known = np.isfinite(value)
    sane = abs(item.time) < MAX_VALUE and (abs(value[known]) < MAX_VALUE).all()
    enough = known.any() if isinstance(item, Reading) else known.all()
    return item._replace(value=np.where(known, value, np.nan)) if sane and enough else None


def settled(team: Team, name: str, reading: Reading) -> Reading:
    """Return a reading in its usual form, or raise `InputError` unless it fits its sensor."""
    sensors, value = team.members[name].sensors, reading.value
    if (sensor := sensors.get(reading.sensor)) is None:
        hint = suggest(reading.sensor, sensors)
        raise InputError(f"agent {name} has no sensor {reading.sensor!r}; {hint}")
    size, scans = len(sensor.noise), team.kind.scans
    if not _is_plain(value, 1 + scans):
        value = as_array(value, "reading") if scans else as_vector(value, "reading", missing=True)
        if scans:
            value = np.atleast_2d(value) if value.size else np.empty((0, size))
        reading = reading._replace(value=value)
    if value.shape[scans:] != (size,):
        raise InputError(
            f"a reading of {reading.sensor!r} has shape {value.shape}, "
            f"but that sensor gives {size} value{'s' * (size != 1)}"
        )
    if reading.noise is None:
        return reading
    value, noise = settle_reading(value, reading.noise, sensor)
    return reading._replace(value=value, noise=None if noise is sensor.noise else noise)


def _is_plain(value: object, dimensions: int) -> bool:
    return type(value) is np.ndarray and value.dtype is FLOAT and value.ndim == dimensions


def in_si_units(values: Array, scale: Array, offset: Array) -> Array:
    """Return `values · scale + offset`, with NaN for what is not finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = values * scale + offset
    return np.where(np.isfinite(values), values, np.nan)


def settled_rows(
    values: Array, stated: Array, scale: Array, deviations: bool = False
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Settle k readings at once, as `settle_variances` does, and bring their noise to SI units.

    A row of `stated` has m variances, or m `deviations`, or m × m entries.
    """
    count, size = values.shape
    matrices = np.zeros((count, size * size))
    with np.errstate(over="ignore"):
        # A negative deviation stays invalid.
        entries = stated * np.abs(stated) if deviations else stated
    matrices[:, :: 1 if stated.shape[1] == size * size else size + 1] = entries
    values, covariances, valid = settle_variances(values, matrices.reshape(-1, size, size))
    return values, covariances * np.outer(scale, scale), valid


def reading_fault(team: Team, robot: str, reading: Reading) -> str:
    """Return the name under which a robot's reading is counted if it makes no sense, or ""."""
    sensor, subject = team.members[robot].sensors.get(reading.sensor), reading.subject
    if sensor is None:
        return "readings of no sensor"
    if not isinstance(sensor, Sighting):
        return "" if subject is None else "readings with a subject that are no sightings"
    return "" if subject != robot and subject in team.members else "sightings of no other robot"
