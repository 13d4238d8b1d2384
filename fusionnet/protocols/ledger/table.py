"""Readings as the rows of an array, so that a large team passes them on in bulk."""

import struct
import zlib
from collections.abc import Container, Hashable
from functools import lru_cache
from typing import Any

import numpy as np

from fusionnet.arrays import Array
from fusionnet.errors import InputError
from fusionnet.estimation.sums import sensors_of
from fusionnet.kernels.compiling import Matrix, MatrixOut, VectorOut, entry_point
from fusionnet.limits import MAX_VALUE, TIME_TOLERANCE
from fusionnet.messaging.delivery import MAX_ITEMS, Dated
from fusionnet.protocols.ledger.entries import MOST_COUNTED, LedgerEntry, id_of
from fusionnet.records import Reading
from fusionnet.team import Team

# The columns of a row. The first two are its id, and its values begin at `VALUES`.
CODE, INCARNATION, TIME, VALUES = range(4)
_ID = struct.Struct("=2d")


class ReadingTable:
    """The row of a reading is [number · S + s, incarnation, time, values], padded with zeros.

    Its sensor is number s of the team's S. Two agents count them alike if their `fingerprint`s
    agree. Outside an array, a row and its id are kept as bytes.
    """

    def __init__(self, team: Team) -> None:
        self._sensors = sensors_of(team)
        self._index = {sensor: index for index, sensor in enumerate(self._sensors)}
        self._sizes = [len(team.members[name].sensors[key].noise) for name, key in self._sensors]
        self._width = VALUES + max(self._sizes, default=0)
        self._row = struct.Struct(f"={self._width}d")
        listed = zip(self._sensors, self._sizes, strict=True)
        text = "".join(f"{name}\0{key}\0{size}\0" for (name, key), size in listed)
        self.fingerprint = zlib.crc32(text.encode())

    def id_of(self, fields: list[Any]) -> Hashable:
        """Return the id of an entry in its plain form, which equals that of its row."""
        plain = origin, incarnation, number = id_of(fields)
        index = self._index.get((origin, fields[5])) if type(fields[5]) is str else None
        if index is None or (code := number * len(self._sensors) + index) >= MOST_COUNTED:
            return plain
        return _ID.pack(code, incarnation)

    def row(self, id: Hashable, entry: LedgerEntry) -> bytes | None:
        """Return the row of an entry, if it is a reading with all its values and nothing more."""
        item = entry.item
        if type(id) is not bytes or not isinstance(item, Reading):
            return None
        numbers = [item.time, *item.value.tolist()]
        if item.noise is not None or item.subject or not sum(map(abs, numbers)) < MAX_VALUE:
            return None
        padding = [0.0] * (self._width - TIME - len(numbers))
        return self._row.pack(*_ID.unpack(id), *numbers, *padding)

    def fields(self, row: bytes) -> list[Any]:
        """Return the entry of a row in its plain form."""
        code, incarnation, time, *values = self._row.unpack(row)
        number, index = divmod(int(code), len(self._sensors))
        (origin, sensor), value = self._sensors[index], np.array(values[: self._sizes[index]])
        return [origin, int(incarnation), number, time, value, sensor, None, None]

    def stacked(self, rows: list[bytes]) -> Array:
        """Return rows as an array."""
        return np.frombuffer(b"".join(rows)).reshape(-1, self._width)

    def readings(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the number of each row's sensor, its time, and its values."""
        return rows[:, CODE] % len(self._sensors), rows[:, TIME], rows[:, VALUES:]

    def read(
        self, rows: object, latest: float, known: Container[Hashable]
    ) -> tuple[set[Hashable], dict[Hashable, Dated]]:
        """Return the ids in a received array, and by id the rows that are not `known`.

        They may be about `latest` or earlier.
        """
        if type(rows) is not np.ndarray or rows.shape[1:] != (self._width,) or not self._sensors:
            raise InputError(f"a table of readings must have {self._width} columns")
        if len(rows) > MAX_ITEMS:
            raise InputError(f"a table may hold at most {MAX_ITEMS} readings")
        rows = np.ascontiguousarray(rows, np.float64)
        ids, ticks = np.empty((len(rows), TIME)), np.empty(len(rows))
        if not read_rows(rows, latest + TIME_TOLERANCE, ids, ticks):
            raise InputError("a row must be two whole numbers, a time that has passed, and values")
        found = zip(keys := _as_bytes(ids), ticks.tolist(), _as_bytes(rows), strict=True)
        return set(keys), {id: (instant, row) for id, instant, row in found if id not in known}


@lru_cache(maxsize=2)
def table_of(team: Team) -> ReadingTable:
    """Return the one table of a team."""
    return ReadingTable(team)


@entry_point
def read_rows(rows: Matrix, latest: float, ids: MatrixOut, ticks: VectorOut) -> bool:
    """Write each row's id and instant. Return whether all rows are sound."""
    sound = True
    for r in range(len(rows)):
        for c in range(TIME):
            # Adding zero turns −0 into 0, whose bytes would make another id.
            ids[r, c] = rows[r, c] + 0.0
            sound &= 0.0 <= rows[r, c] < MOST_COUNTED and rows[r, c] == np.floor(rows[r, c])
        for c in range(TIME, rows.shape[1]):
            sound &= abs(rows[r, c]) < MAX_VALUE
        sound &= rows[r, TIME] <= latest
        ticks[r] = np.rint(rows[r, TIME] / TIME_TOLERANCE)
    return sound


def _as_bytes(rows: Array) -> list[bytes]:
    found: list[bytes] = rows.view(f"V{8 * rows.shape[1]}").ravel().tolist()
    return found
