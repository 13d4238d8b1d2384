"""A ledger's entries, and their form in a message."""

import math
from typing import Any, NamedTuple

import numpy as np

from fusionnet.arrays import Array, as_number, as_vector
from fusionnet.errors import InputError
from fusionnet.estimation.buffer import Rank
from fusionnet.kernels.validation import MAX_MAGNITUDE
from fusionnet.limits import MAX_STATE_SIZE, MAX_VALUE, TIME_TOLERANCE
from fusionnet.models.sensing import as_noise
from fusionnet.records import Control, Input, Reading, record
from fusionnet.team import Team

Id = tuple[str, int, int]
MOST_COUNTED = 2**53


class LedgerEntry(NamedTuple):
    """An input of the agent `origin`, numbered from 1 in each of its lives.

    `until` is the time up to which a control is known to hold; for a reading, its stamp.
    """

    origin: str
    incarnation: int
    number: int
    item: Input
    until: float

    @property
    def rank(self) -> Rank:
        """Orders the entries of one instant in the same way in every agent."""
        return 0, self.origin, self.incarnation, self.number


def packed(entry: LedgerEntry) -> list[Any]:
    """Return [origin, incarnation, number, time, value], and then the rest.

    That is [until] for a control, and [sensor, noise, subject] for a reading. Neither NaN nor a
    variance that says "unused" can be sent, so a value that is missing goes as None in a list.
    """
    item = entry.item
    head = [entry.origin, entry.incarnation, entry.number, float(item.time)]
    if isinstance(item, Control):
        return [*head, item.value, float(entry.until)]
    value, noise = item.value, item.noise
    if noise is None and math.hypot(*value.tolist()) < MAX_MAGNITUDE:
        return [*head, value, item.sensor, None, item.subject]
    usable = [abs(number) < MAX_MAGNITUDE for number in value.tolist()]
    if noise is not None:
        noise = as_noise(noise, len(value))
        used = noise.diagonal() < MAX_MAGNITUDE
        noise = np.where(np.outer(used, used), noise, np.eye(len(value)))
        usable = (used & usable).tolist()
    if all(usable):
        return [*head, value, item.sensor, noise, item.subject]
    listed = [number if use else None for number, use in zip(value.tolist(), usable, strict=True)]
    return [*head, listed, item.sensor, noise, item.subject]


def id_of(fields: object) -> Id:
    """Return the id of a received entry, without looking at the rest."""
    if not isinstance(fields, list) or len(fields) not in (6, 8):
        raise InputError("an entry must be a list of 6 or 8 fields")
    origin, incarnation, number = fields[0], fields[1], fields[2]
    whole = type(incarnation) is type(number) is int and 0 <= incarnation | number < MOST_COUNTED
    if type(origin) is not str or not whole:
        raise InputError("an entry's id must be a name and two whole numbers")
    return origin, incarnation, number


def unpacked(fields: list[Any], team: Team, latest: float) -> LedgerEntry:
    """Return the entry in fields that have passed `id_of`. It may be about `latest` or earlier."""
    origin, incarnation, number, time, value, *rest = fields
    if origin not in team.members:
        raise InputError("an entry comes from an agent that is not in the team")
    time = _stamp(time, latest)
    if len(rest) == 1:
        control = record(Control, (time, _values(value, missing=False)))
        if not math.hypot(*control.value.tolist()) < MAX_VALUE:
            raise InputError("a control is absurdly large")
        return record(LedgerEntry, (origin, incarnation, number, control, _stamp(rest[0], latest)))
    name, noise, subject = rest
    sensors, value = team.members[origin].sensors, _values(value, missing=True)
    if type(name) is not str or name not in sensors or len(value) != len(sensors[name].noise):
        raise InputError(f"a reading fits no sensor of {origin}")
    if subject is not None and (type(subject) is not str or subject not in team.members):
        raise InputError("a reading is of an agent that is not in the team")
    noise = None if noise is None else as_noise(noise, len(value))
    reading = record(Reading, (time, name, value, noise, subject))
    return record(LedgerEntry, (origin, incarnation, number, reading, time))


def _stamp(value: object, latest: float) -> float:
    if type(value) is float and -MAX_MAGNITUDE <= value <= latest:
        return value
    return as_number(value, "an entry's time", least=-MAX_MAGNITUDE, most=latest + TIME_TOLERANCE)


def _values(value: Any, missing: bool) -> Array:
    """Return a received vector. An array stays itself, since that is how the audit knows it."""
    if isinstance(value, list) and len(value) <= MAX_STATE_SIZE:
        numbers = [math.nan if one is None else as_number(one, "a value") for one in value]
        return as_vector(numbers, "an entry's value", missing=missing)
    if not isinstance(value, np.ndarray) or value.ndim != 1 or len(value) > MAX_STATE_SIZE:
        raise InputError("an entry's value must be a vector")
    return value
