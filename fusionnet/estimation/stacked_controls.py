"""The controls of all robots over an interval, as one vector that is kept up to date."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimation.buffer import tick
from fusionnet.estimation.controls import ControlHistory, held_throughout
from fusionnet.limits import TIME_TOLERANCE

# With more changes than this on record, everything is worked out anew.
_MOST_CHANGES = 8192
_MOST_INTERVALS = 1024


class _Interval:
    """The `values` and the `unknown` robots, as they were after so many changes."""

    __slots__ = ("changes", "unknown", "values")

    def __init__(self, size: int) -> None:
        self.values = np.zeros(size)
        self.unknown: set[int] = set()
        self.changes = 0


class StackedControls:
    """Serves a joint filter that redoes its window often, each time for few new controls.

    A robot's control has one of the `sizes`, and is 0 where it is not known. From now on the
    `histories` report their changes here.
    """

    def __init__(self, histories: Sequence[ControlHistory], sizes: Sequence[int]) -> None:
        self._histories = histories
        self._ends = [0, *accumulate(sizes)]
        self._intervals: dict[tuple[float, float], _Interval] = {}
        # A robot, and the instant and the time between which its control is no longer what it was.
        self._changes: list[tuple[int, float, float]] = []
        for robot, history in enumerate(histories):
            history.on_change = partial(self._note, robot)

    def over(self, start: float, end: float) -> tuple[Array, set[int]] | None:
        """Return the controls, and the robots that lack one. None says that some change between.

        Both results are to be used at once, and left as they are.
        """
        robots: Sequence[int] = range(len(self._histories))
        if (interval := self._intervals.pop((start, end), None)) is None:
            interval = _Interval(self._ends[-1])
        else:
            news = self._changes[interval.changes :]
            last, first = tick(end), min(start + TIME_TOLERANCE, end - TIME_TOLERANCE)
            robots = [robot for robot, since, until in news if since < last and until >= first]
        held = held_throughout([self._histories[robot] for robot in robots], start, end)
        if held is None:
            return None
        for robot, (_, value, until) in zip(robots, held, strict=True):
            if (low := self._ends[robot]) < (high := self._ends[robot + 1]):
                known = until >= end - TIME_TOLERANCE
                interval.values[low:high] = value if known and value is not None else 0.0
                (interval.unknown.discard if known else interval.unknown.add)(robot)
        if len(self._intervals) >= _MOST_INTERVALS:
            del self._intervals[next(iter(self._intervals))]
        interval.changes, self._intervals[start, end] = len(self._changes), interval
        return interval.values, interval.unknown

    def _note(self, robot: int, since: float, until: float) -> None:
        if len(self._changes) >= _MOST_CHANGES:
            self._changes, self._intervals = [], {}
        self._changes.append((robot, tick(since), until))
