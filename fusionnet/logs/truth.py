"""The true states of one source."""

from collections.abc import Iterator, Mapping
from itertools import islice
from statistics import mode

import numpy as np

from fusionnet.arrays import Array
from fusionnet.errors import InputError, suggest
from fusionnet.estimation.admission import in_si_units
from fusionnet.logs.alignment import rigid_of, transformed
from fusionnet.logs.cells import Block, Column, Field
from fusionnet.logs.dataset import Dataset, Reader
from fusionnet.logs.geometry import euler_angles, matrices_of, rotation_of, vectors_of
from fusionnet.logs.replay import TargetsCursor, TruthCursor
from fusionnet.logs.series import TimeSeries
from fusionnet.logs.sources import TruthSource
from fusionnet.models.base import Model, heading_index
from fusionnet.models.layout import ATTITUDE
from fusionnet.records import TARGET

_QUATERNION = ("w", "x", "y", "z")


class TruthLog:
    """Rows of the time, the subject's code and its state, with NaN for unknown components.

    `models` has the model of each agent in order, or that of every target under `TARGET`.
    With `many`, the source itself names the targets.
    """

    def __init__(
        self, source: TruthSource, dataset: Dataset, models: Mapping[str, Model], many: bool = False
    ) -> None:
        self.source = source
        self._names = list(models)
        self._code = self._subject_code(many)
        self.model = model = models[self._names[self._code]]
        if source.agent_column is not None and len({m.components for m in models.values()}) > 1:
            raise InputError("agent_column needs robots with one state; give each its own truth")
        heading = heading_index(model.components, model.angles)
        self._heading = None if heading is None else model.components[heading]
        if source.quaternion is not None and len(source.quaternion) != 4:
            raise InputError("quaternion must give the columns of w, x, y and z")
        named: Mapping[str, Column] = {str(k): c for k, c in (source.quaternion or {}).items()}
        self._turn = [named[axis] for axis in _QUATERNION] if named else []
        reader = dataset.open(
            source, [*(source.values or {}).values(), *self._turn, source.target_column]
        )
        self._columns = self._chosen(reader)
        self._codes: set[int] = set()
        labels, targets = [], dict[str, int]()
        if source.agent_column is not None:
            labels = [dataset.agent_field(reader, source.agent_column)]
        elif source.target_column is not None:
            labels = [reader.table.new_label(source.target_column, targets)]
        self.series = TimeSeries(self._blocks(reader, labels), reader.skips)
        self._names = list(targets) or self._names

    def cursors(self) -> Iterator[tuple[str, TruthCursor]]:
        """Yield each subject with a new cursor on its truth."""
        for code in sorted(self._codes):
            rows = self._states(code)
            yield self._names[code], TruthCursor(rows, self.model.angles, self.source.max_gap)

    def targets(self) -> TargetsCursor:
        """Return a new cursor on all subjects, which come and go."""
        rows = ((self._names[int(row.pop(1))], row) for row in self.series.rows())
        return TargetsCursor(rows, self.model.angles, self.pace().max_gap)

    def pace(self) -> TruthCursor:
        """Return a cursor whose `interval` and `max_gap` are usual for this source."""
        head = list(islice(self.series.rows(), 2000))
        code = mode(row[1] for row in head)
        return TruthCursor(self._states(int(code)), self.model.angles, self.source.max_gap)

    def beginnings(self) -> dict[str, float]:
        """Return the time of each subject's first row."""
        return {self._names[code]: next(self._states(code))[0] for code in self._codes}

    def _states(self, code: int) -> Iterator[list[float]]:
        for row in self.series.rows(lambda rows: rows[:, 1] == code):
            del row[1]
            yield row

    def _subject_code(self, many: bool) -> int:
        source = self.source
        if many:
            source.refuse(["agent", "agent_column", "fit"], "there are many targets")
            if source.target_column is None:
                raise InputError("target_column is missing: it says which target a row is of")
            return 0
        source.refuse(["target_column"], 'it is for problem = "multi-target"')
        named = source.agent is not None or source.agent_column is not None
        if self._names == [TARGET] and named:
            raise InputError("agent does not apply: all agents have one target, and one truth")
        if source.agent_column is None and len(source.agent or self._names) > 1:
            raise InputError(
                "agent is missing or names several. Say whose truth this is with one agent, or "
                "agent_column, or {agent} in the file or topic"
            )
        return self._names.index(source.agent[0]) if source.agent else 0

    def _chosen(self, reader: Reader) -> dict[str, Column]:
        """Return the column of each known component, and of `yaw` if the heading is needed."""
        source, change = self.source, self.source.transform
        tilted = change is not None and bool(change.roll or change.pitch)
        extra = ["z", "roll", "pitch"] if tilted else []
        names = list(dict.fromkeys([*self.model.components, *extra]))
        spatial = ATTITUDE[0] in names
        names += ["roll", "pitch"] * (spatial and not tilted)
        turned = source.point is not None or self._heading is not None or spatial
        columns = dict(source.values or {name: name for name in names if reader.has(name)})
        if not columns and isinstance(source.table, np.ndarray) and source.time == [1]:
            # After the time comes the whole state, or the position.
            width = source.table.shape[0 if source.transpose else 1] - 1
            layouts = names, self.model.components, [n for n in "xyz" if n in names]
            fitting = (own for own in layouts if len(own) == width)
            columns = {name: place for place, name in enumerate(next(fitting, ()), 2)}
        for name in columns.keys() - {*names, "yaw"}:
            raise InputError(f"values.{name} is not a component; {suggest(name, [*names, 'yaw'])}")
        if self._heading in columns:
            columns = {"yaw" if name == self._heading else name: c for name, c in columns.items()}
        if turned and not (source.values or self._turn or {"yaw", ATTITUDE[0]} & columns.keys()):
            if reader.has("yaw"):
                columns["yaw"] = "yaw"
            elif all(reader.has(f"q{axis}") for axis in _QUATERNION):
                self._turn = [f"q{axis}" for axis in _QUATERNION]
        if not columns and not self._turn:
            raise InputError(
                f"values is missing, and {reader.skips.source} has nothing named as one of the "
                f"components, {', '.join(self.model.components)}"
            )
        oriented = "yaw" in columns or self._turn or columns.keys() >= set(ATTITUDE)
        if len(source.point or ()) == 3 and not spatial:
            raise InputError("point must be [forward, left], since the model has no attitude")
        if source.point is not None and not (oriented and {"x", "y"} <= columns.keys()):
            raise InputError("point needs x, y, and a quaternion or values.yaw to turn it by")
        if not turned:
            source.refuse(
                ["quaternion", "yaw_offset"], "the model has no heading, nor is there a point"
            )
        elif not oriented:
            source.refuse(["yaw_offset"], "there is no quaternion and no values.yaw")
        if change is not None and not {"x", "y", *extra[:1]} <= columns.keys():
            raise InputError(f"transform needs the columns of x, y{' and z' * tilted}")
        return columns

    def _blocks(self, reader: Reader, labels: list[Field]) -> Iterator[Block]:
        size = len(self._columns)
        scale, offset = self.source.calibration(size)
        for places, raw in reader.blocks([*self._columns.values(), *self._turn], labels):
            values, quaternions = np.hsplit(raw[:, 1 + len(labels) :], [size])
            known = dict(zip(self._columns, in_si_units(values, scale, offset).T, strict=True))
            if self._turn:
                known |= zip(("roll", "pitch", "yaw"), euler_angles(quaternions).T, strict=True)
            states = self._states_of(known, len(raw))
            codes = raw[:, 1] if labels else np.full(len(raw), self._code)
            block = Block(places, np.column_stack([raw[:, 0], codes, states]))
            empty = np.isnan(states).all(axis=1)
            block = block.without(empty, reader.skips, "there is no value", foreign=True)
            self._codes.update(np.unique(block.values[:, 1]).astype(int).tolist())
            yield block

    def _states_of(self, known: dict[str, Array], count: int) -> Array:
        """Return whole states, moved from the tracked body to the point that is estimated."""
        source, unknown = self.source, np.full(count, np.nan)
        if source.transform is not None:
            known = transformed(known, rigid_of(source.transform))
        yaw = known.get("yaw", unknown) + source.yaw_offset
        if self._heading is not None:
            known[self._heading] = yaw
        if ATTITUDE[0] in self.model.components:
            known |= self._in_space(known, unknown)
        elif source.point is not None:
            forward, left = source.point
            known["x"] = known["x"] + forward * np.cos(yaw) - left * np.sin(yaw)
            known["y"] = known["y"] + forward * np.sin(yaw) + left * np.cos(yaw)
        return np.column_stack([known.get(name, unknown) for name in self.model.components])

    def _in_space(self, known: Mapping[str, Array], unknown: Array) -> dict[str, Array]:
        """Return the attitude, turned about the body's z axis, and the place of the `point`."""
        source, given = self.source, ATTITUDE[0] in known
        names = ATTITUDE if given else ("roll", "pitch", "yaw")
        turns = np.column_stack([known.get(name, unknown) for name in names])
        R = matrices_of(turns) if given else rotation_of(turns)
        R = R @ rotation_of(np.array([[0.0, 0.0, source.yaw_offset]]))
        found = dict(zip(ATTITUDE, vectors_of(R).T, strict=True))
        if source.point is not None:
            arms = (R @ np.append(source.point, 0.0)[:3]).T
            found |= {axis: known.get(axis, unknown) + arms[i] for i, axis in enumerate("xyz")}
        return found
