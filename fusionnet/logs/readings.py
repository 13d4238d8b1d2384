"""The readings, sightings or scans of one source."""

import heapq
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from fusionnet.errors import InputError, suggest
from fusionnet.estimation.admission import settled_rows
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.logs.cells import Block, Column, Field
from fusionnet.logs.dataset import Dataset, Reader
from fusionnet.logs.geometry import euler_angles, rotation_of, vectors_of
from fusionnet.logs.inputs import AGENT, NOBODY, SENSOR, SUBJECT, VALUES, InputLog
from fusionnet.logs.series import Row
from fusionnet.logs.skips import SkipReport
from fusionnet.logs.sources import ReadingSource
from fusionnet.models.sightings import Sighting
from fusionnet.models.variances import noise_in_use
from fusionnet.records import Input, Reading
from fusionnet.state import space_of


class ReadingLog(InputLog):
    """Readings and sightings, with the noise that the log states for each.

    With `scans`, a row is a detection, and one with no values says that nothing was detected.
    """

    def __init__(self, source: ReadingSource, dataset: Dataset, scans: bool = False) -> None:
        super().__init__(source, dataset)
        self._scans, self._scan_period = scans, source.scan_period
        self._routes: set[tuple[int, int]] = set()
        if scans:
            source.refuse(
                ["sigma", "covariance"], "the detections of a scan share the sensor's noise"
            )
        else:
            source.refuse(["scan_period"], 'it is for problem = "multi-target"')
        columns = self._columns(("range",) if source.topic else ())
        # Agents that were given one reading would each take it for news.
        if len({tuple(own) for own in columns.values()}) < len(columns):
            raise InputError(
                "agent is missing or names several, but a reading belongs to one. Give one agent, "
                "or agent_column, or columns by agent in values, or {agent} in a name"
            )
        self._size = len(next(iter(columns.values())))
        self._scale = source.calibration(self._size + 4 * bool(source.quaternion))[0]
        self._turn = self._rotation_columns(source, columns)
        self._sensors = sorted({label for m in self._members.values() for label in m.sensors})
        noise = self._noise_columns(source, wide=len(columns) > 1)
        named = [source.sensor_column, source.subject_column, *noise]
        reader = dataset.open(
            source, [*(c for own in columns.values() for c in own), *named], scans
        )
        stated = (
            not noise
            and source.topic is not None
            and source.covariance is True
            and not scans
            and len(columns) == 1
            and not source.quaternion
        )
        skips = reader.skips
        rows = self._rows(reader, columns, self._labels(source, reader), noise, stated, scans)
        rows = map(self._with_rotation_vector, rows) if self._turn else rows
        blocks = (self._with_noise(self._addressed(b, source, skips), source, skips) for b in rows)
        self.series = self._stored(blocks, reader.skips)

    def play(self, names: Collection[str], start: float) -> Iterator[tuple[str, Input]]:
        """Yield the readings of some agents from `start` on."""
        if not self._scans:
            return self._readings(names, start)
        routes = sorted(r for r in self._routes if self._names[r[0]] in names and r[1] != NOBODY)
        streams = [self._scans_of(*route, start) for route in routes]
        return heapq.merge(*streams, key=lambda pair: pair[1].time)

    def _scans_of(self, agent: int, code: int, start: float) -> Iterator[tuple[str, Input]]:
        rows = self.series.rows(lambda rows: (rows[:, AGENT] == agent) & (rows[:, SENSOR] == code))
        name, sensor, slot = self._names[agent], self._sensors[code], None
        for time, detections in _grouped(rows, self._scan_period):
            if self._every and slot == (slot := self._slot(time)):
                continue
            if time >= start:
                scan = np.array(detections).reshape(-1, self._size)
                yield name, Reading(time, sensor, scan[~np.isnan(scan).all(axis=1)])

    def _readings(self, names: Collection[str], start: float) -> Iterator[tuple[str, Input]]:
        size = self._size
        for row in self._played(names):
            if row[0] < start:
                continue
            name, sensor = self._names[int(row[AGENT])], self._sensors[int(row[SENSOR])]
            subject = None if row[SUBJECT] == NOBODY else self._names[int(row[SUBJECT])]
            value, noise = np.array(row[VALUES : VALUES + size]), None
            if any(stated := row[VALUES + size :]):
                own = self._members[name].sensors[sensor]
                noise = noise_in_use(np.array(stated).reshape(size, size), own)
            yield name, Reading(row[0], sensor, value, noise, subject)

    def _rotation_columns(self, source: ReadingSource, columns: dict[int, list[Column]]) -> int:
        """Return how many of the last columns are to become a rotation vector, if any.

        A quaternion's are added to `columns` here.
        """
        if source.quaternion is not None:
            if len(source.quaternion) != 4 or len(columns) > 1:
                raise InputError(
                    "quaternion must give the columns of w, x, y and z, of one reading"
                )
            named = {str(axis): column for axis, column in source.quaternion.items()}
            for code, own in columns.items():
                columns[code] = [*own, *(named[axis] for axis in "wxyz")]
            self._size, self._scale = self._size + 3, np.append(self._scale[:-4], np.ones(3))
            return 4
        names = [str(name).rpartition(".")[2] for name in next(iter(columns.values()))[-3:]]
        turning = (
            self._size - 3 in space_of(sensor.angles).rotations
            for member in self._members.values()
            for label, sensor in member.sensors.items()
            if source.sensor in (None, label)
        )
        return 3 * (names == ["roll", "pitch", "yaw"] and any(turning))

    def _with_rotation_vector(self, block: Block) -> Block:
        first = VALUES + self._size - 3
        heads, turns, rest = np.hsplit(block.values, [first, first + self._turn])
        angles = euler_angles(turns) if self._turn == 4 else turns
        return Block(block.places, np.hstack([heads, vectors_of(rotation_of(angles)), rest]))

    def _noise_columns(self, source: ReadingSource, wide: bool) -> list[Column]:
        key = "sigma" if source.sigma else "covariance"
        columns = source.sigma or source.covariance
        if isinstance(columns, bool):
            if columns and source.topic is None:
                source.refuse(["covariance"], "only messages state their own; name its columns")
            return []
        if wide:
            raise InputError(f"{key} can name columns only in a table with one reading to a row")
        if len(columns) not in (self._size, self._size if source.sigma else self._size**2):
            raise InputError(f"{key} has {len(columns)} columns, but there are {self._size} values")
        return columns

    def _labels(self, source: ReadingSource, reader: Reader) -> dict[int, Field]:
        labels = {}
        if (column := source.sensor_column) is not None:
            codes = {label: code for code, label in enumerate(self._sensors)}
            labels[SENSOR] = reader.table.label(column, codes, f"column {column!r} names no sensor")
        if source.subject_column is not None:
            labels[SUBJECT] = self._dataset.agent_field(reader, source.subject_column)
        return labels

    def _addressed(self, block: Block, source: ReadingSource, skips: SkipReport) -> Block:
        """Fill in the sensor and the subject where no column gave them, and check both."""
        rows = block.values
        if source.subject is not None:
            if source.subject not in self._members:
                raise InputError(f"subject is not an agent; {suggest(source.subject, self._names)}")
            rows[:, SUBJECT] = self._names.index(source.subject)
        routes, route_of = np.unique(rows[:, AGENT:SUBJECT], axis=0, return_inverse=True)
        codes = [self._sensor(self._names[int(agent)], int(code), source) for agent, code in routes]
        rows[:, SENSOR] = np.array(codes)[route_of.ravel()]
        cause = "the agent has no such sensor, or it gives other values"
        block = block.without(rows[:, SENSOR] == NOBODY, skips, cause, foreign=True)
        self._routes.update((int(a), code) for (a, _), code in zip(routes, codes, strict=True))
        itself = block.values[:, AGENT] == block.values[:, SUBJECT]
        return block.without(itself, skips, "the agent is its own subject")

    def _sensor(self, name: str, code: int, source: ReadingSource) -> int:
        """Return the code of the sensor of an agent's rows, or `NOBODY` if it cannot be theirs."""
        sensors = self._members[name].sensors
        sighted = source.subject is not None or source.subject_column is not None
        if code != NOBODY:
            sensor = sensors.get(self._sensors[code])
            sized = sensor is not None and len(sensor.noise) == self._size
            return code if sized and isinstance(sensor, Sighting) == sighted else NOBODY
        label = source.sensor or (next(iter(sensors)) if len(sensors) == 1 else "")
        if label not in sensors:
            raise InputError(f"sensor must name one of {name}'s sensors; {suggest(label, sensors)}")
        if len(sensors[label].noise) != self._size:
            raise InputError(
                f"values has {self._size} columns, but {name}'s sensor {label!r} gives "
                f"{len(sensors[label].noise)}"
            )
        if sighted and not isinstance(sensors[label], Sighting):
            raise InputError(f"subject does not apply: {label!r} sights no other robot")
        if not sighted and isinstance(sensors[label], Sighting):
            raise InputError(
                f"subject is missing: give it or subject_column, to say whom {label!r} saw"
            )
        return self._sensors.index(label)

    def _with_noise(self, block: Block, source: ReadingSource, skips: SkipReport) -> Block:
        """Turn the stated noise into covariances, with zeros where the sensor's own applies."""
        size, rows = self._size, block.values
        heads, values, stated = np.hsplit(rows, [VALUES, VALUES + size])
        if not stated.shape[1]:
            return block
        values, noise, valid = settled_rows(
            values, stated, self._scale, deviations=bool(source.sigma)
        )
        block = Block(block.places, np.hstack([heads, values, noise.reshape(-1, size * size)]))
        block = block.without(~valid, skips, "the noise is not a valid covariance")
        empty = np.isnan(values[valid]).all(axis=1)
        return block.without(empty, skips, "its variance marks every value as unused")


def _grouped(rows: Iterable[Row], period: float | None) -> Iterator[tuple[float, list[Row]]]:
    """Yield the time and the detections of each scan: the rows that have one stamp.

    With a `period`, rows within half of it are one scan, and a scan that has no row is empty.
    """
    reach = period / 2 if period else TIME_TOLERANCE
    time, detections = 0.0, list[Row]()
    for row in rows:
        if detections and row[0] > time + reach:
            yield time, detections
            detections = []
            while period and row[0] > time + period + reach:
                yield (time := time + period), []
        if not detections:
            time = row[0]
        detections.append(row[VALUES:])
    if detections:
        yield time, detections
