"""The controls of one source, and whole controls put together from several."""

import heapq
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import groupby, islice, pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from fusionnet.errors import InputError, suggest
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.logs import odometry
from fusionnet.logs.cells import Block, Column
from fusionnet.logs.dataset import Dataset
from fusionnet.logs.inputs import AGENT, NOBODY, VALUES, InputLog
from fusionnet.logs.message_types import ACCELERATION, ANGULAR
from fusionnet.logs.odometry import Sample
from fusionnet.logs.series import TimeSeries
from fusionnet.logs.skips import SkipReport
from fusionnet.logs.sources import ControlSource
from fusionnet.models.parameters import imu_of
from fusionnet.records import Control, Input

_BLOCK = 4096
# A regular log has fallen silent after this many of its intervals, and at least these seconds.
_SILENT_INTERVALS, _SILENT_SECONDS = 10, 0.5


class ControlLog(InputLog):
    """Controls. Those that name no agent go to all, as suits the input of a shared target.

    `part` names the controls that it gives, if these are not the whole of a model's.
    """

    def __init__(self, source: ControlSource, dataset: Dataset) -> None:
        super().__init__(source, dataset)
        self.part = source.controls
        columns = self._columns(_default_values(source, dataset))
        self._size = size = len(next(iter(columns.values())))
        self._motion = _motion_names(source, size)
        reader = dataset.open(source, [column for own in columns.values() for column in own])
        blocks = (block.complete(reader.skips) for block in self._rows(reader, columns, {}))
        self.series = self._stored(blocks, reader.skips)
        for name in sorted(self.agents):
            self._check(name, size)
        if source.kind != "rates" or self._motion:
            self._derive(source, reader.skips)

    def _derive(self, source: ControlSource, skips: SkipReport) -> None:
        self.series = TimeSeries(self._derived(source, skips), SkipReport(skips.source, "interval"))
        self._every = None

    def _check(self, name: str, size: int) -> None:
        model = self._members[name].model
        taken = getattr(model, "controls", None)
        for control in self.part or ():
            if control not in (taken or ()):
                hint = suggest(control, taken or ())
                raise InputError(f"controls: {name}'s model does not take {control!r}; {hint}")
        wanted = self.part or taken
        if self._motion:
            known = _named_rates(model, self._motion, [0.0] * len(self._motion))
            if not wanted or not {*wanted} <= known.keys():
                raise InputError(
                    f"these values give {' and '.join(self._motion)}, but {name}'s model takes "
                    f"{', '.join(taken or ()) or 'no named control'}; see the key `controls`"
                )
        elif wanted is not None and len(wanted) != size:
            whose = "controls names" if self.part else f"{name}'s model takes"
            listed = ", ".join(wanted) or "no control"
            raise InputError(f"values has {size} columns, but {whose} {listed}")

    def _derived(self, source: ControlSource, skips: SkipReport) -> Iterator[Block]:
        """Yield rows of rates, agent by agent."""
        jumps: list[float] = []
        for code in sorted(map(self._names.index, self.agents)):
            samples = self._rates(source, code, jumps)
            while chunk := list(islice(samples, _BLOCK)):
                rows = [[time, code, NOBODY, NOBODY, *values] for time, values in chunk]
                yield Block(np.zeros(len(rows)), np.array(rows))
        if times := sorted(set(jumps)):
            shown = ", ".join(f"{time:.3f}" for time in times[:5]) + ", …" * (len(times) > 5)
            skips.remarks.append(f"the pose jumps at {shown} s, which is not taken for motion")

    def _rates(self, source: ControlSource, code: int, jumps: list[float]) -> Iterator[Sample]:
        rows = self.series.rows(lambda rows: rows[:, AGENT] == code)
        samples: Iterator[Sample] = ((row[0], row[VALUES:]) for row in rows)
        if source.kind == "increments":
            samples = odometry.running_totals(samples)
        # Thinned after the increments are summed, so that none is lost.
        if self._every:
            samples = (next(same) for _, same in groupby(samples, lambda s: self._slot(s[0])))
        if source.kind == "pose":
            return odometry.rates_of_poses(samples, jumps)
        if source.kind != "rates":
            samples = odometry.rates_of_totals(samples)
        if source.wheel_separation:
            return odometry.rates_of_wheels(samples, source.wheel_separation)
        return samples

    def play(self, names: Collection[str]) -> Iterator[tuple[float, str, list[float]]]:
        """Yield the time, the agent and the values of each control of some agents."""
        for row in self._played(names):
            name, values = self._names[int(row[AGENT])], row[VALUES:]
            if self._motion:
                model = self._members[name].model
                known = _named_rates(model, self._motion, values)
                taken: Sequence[str] = getattr(model, "controls", ())
                values = [known[control] for control in self.part or taken]
            yield row[0], name, values

    def lifetime(self, name: str) -> float:
        """Return how long one of an agent's rows holds: for ever, unless they come regularly."""
        times = [time for time, _, _ in islice(self.play([name]), 100)]
        return lifetime_of([b - a for a, b in pairwise(times) if b > a])


def lifetime_of(intervals: Sequence[float]) -> float:
    """Return how long a row holds, in a log whose rows come at these intervals."""
    if len(intervals) < 10:
        return math.inf
    usual, long = np.quantile(intervals, [0.5, 0.9]).tolist()
    return max(_SILENT_INTERVALS * usual, _SILENT_SECONDS) if long < 3 * usual else math.inf


def _default_values(source: ControlSource, dataset: Dataset) -> Sequence[Column]:
    if source.kind == "pose":
        return "x", "y", "yaw"
    if source.topic is None or source.kind != "rates" or source.wheel_separation:
        return ()
    if not source.controls and all(imu_of(member.model) for member in dataset.members.values()):
        return *ACCELERATION, *ANGULAR
    twist = {"speed": "linear.x", "turn_rate": "angular.z"}
    wanted = source.controls or twist
    return [twist[control] for control in wanted] if {*wanted} <= twist.keys() else ()


def _motion_names(source: ControlSource, size: int) -> tuple[str, ...]:
    """Return what a pose or a pair of wheels gives, or nothing for other sources."""
    if source.kind == "pose":
        source.refuse(["wheel_separation"], "a pose has no wheels")
        if size not in (1, 3):
            raise InputError(f"values has {size} columns, but a pose is x, y and yaw, or yaw alone")
        return ("speed", "turn_rate") if size == 3 else ("turn_rate",)
    if source.wheel_separation and size != 2:
        raise InputError(f"values has {size} columns, but must have the left and the right wheel")
    return ("speed", "turn_rate") if source.wheel_separation else ()


def _named_rates(model: Any, names: Sequence[str], values: Sequence[float]) -> dict[str, float]:
    """Return a speed and turn rate by name, with the steering or the wheels that they imply."""
    known = dict(zip(names, values, strict=True))
    if len(values) == 2 and hasattr(model, "wheelbase"):
        speed, turn_rate = values
        known["steering"] = math.atan(turn_rate * model.wheelbase / speed) if speed else 0.0
    elif len(values) == 2 and hasattr(model, "wheels"):
        known |= zip(model.controls, model.wheels(*values), strict=True)
    return known


class ControlLogs:
    """All control logs of a world. `taken` has the names of each agent's controls."""

    def __init__(self, logs: Sequence[ControlLog], taken: dict[str, Sequence[str]]) -> None:
        self._logs = logs
        self._taken = taken
        self._pieced = sorted({name for log in logs if log.part for name in log.agents})
        for name in self._pieced:
            parts = [log.part for log in logs if name in log.agents]
            if None in parts:
                raise InputError(
                    f"controls: {name} has a table with the key `controls` and one without; "
                    "say in each which controls it gives"
                )
            for control in sorted({*taken[name]} - {c for part in parts for c in part or ()}):
                raise InputError(f"controls: no table gives the {control} of {name}")

    def play(self, names: Collection[str], start: float) -> list[Iterator[tuple[str, Input]]]:
        """Return streams of the controls of some agents."""
        whole = [log.play(names) for log in self._logs if not log.part and log.agents & {*names}]
        pieced = [self._joined(name) for name in self._pieced if name in names]
        return [_held_from(start, stream) for stream in (*whole, *pieced)]

    def _joined(self, name: str) -> Iterator[tuple[float, str, list[float]]]:
        """Yield the latest of every part whenever one changes, but nothing while one is silent."""
        taken = self._taken[name]

        def changes(log: ControlLog) -> Iterator[tuple[float, int, float, float]]:
            places, lifetime = (
                [taken.index(control) for control in log.part or ()],
                log.lifetime(name),
            )
            for time, _, values in log.play([name]):
                for place, value in zip(places, values, strict=True):
                    yield time, place, value, time + lifetime

        latest, expiry = [0.0] * len(taken), [-math.inf] * len(taken)
        streams = [changes(log) for log in self._logs if name in log.agents]
        for time, group in groupby(heapq.merge(*streams, key=itemgetter(0)), itemgetter(0)):
            for _, place, value, until in group:
                latest[place], expiry[place] = value, until
            if time <= min(expiry) + TIME_TOLERANCE:
                yield time, name, list(latest)


def _held_from(
    start: float, controls: Iterable[tuple[float, str, list[float]]]
) -> Iterator[tuple[str, Input]]:
    """Yield controls from `start` on. The last one before it holds from `start`."""
    earlier: dict[str, Input] = {}
    for time, name, values in controls:
        if time < start:
            earlier[name] = Control(start, np.array(values))
            continue
        while earlier:
            yield earlier.popitem()
        yield name, Control(time, np.array(values))
    yield from earlier.items()
