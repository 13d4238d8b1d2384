"""Which control was in force at each recent time, and when that is not known."""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

from fusionnet.arrays import Array
from fusionnet.estimation.buffer import LAST, Rank, tick
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.base import Model
from fusionnet.models.parameters import imu_of

# So many are kept at least, for moving on the late estimates of neighbours.
_KEPT = 4096
# So many results that were derived from them are kept at most.
_DERIVED = 1024
# A regular stream has timed out after this many of its intervals, and at least this many seconds.
_TIMEOUT_INTERVALS = 4
_SHORTEST_TIMEOUT = 1.0
# An IMU's sample says little of a later time, so that stream times out sooner, and always does.
_SHORTEST_FOR_SAMPLES = 0.1
# Its regularity is judged by this many intervals, and by no fewer than that many.
_JUDGED, _FEWEST = 16, 4


class HeldControl(NamedTuple):
    """A control that holds from `time` until the next one, but is not known to beyond `until`."""

    time: float
    value: Array | None
    until: float = math.inf


class ControlTimeout:
    """Says how long each control of one stream is known to hold.

    `setting` is a number of seconds, False for ever, or None to go by the stream's own rhythm. A
    stream without one, such as commands that are sent only when they change, never times out,
    unless the `model` is that of an IMU.
    """

    def __init__(self, setting: float | Literal[False] | None, model: Model | None = None) -> None:
        sampled = imu_of(model) is not None
        self._shortest = _SHORTEST_FOR_SAMPLES if sampled else _SHORTEST_TIMEOUT
        self._without_rhythm = _SHORTEST_TIMEOUT if sampled else math.inf
        self._fixed = None if setting is None else setting or math.inf
        self._intervals: deque[float] = deque(maxlen=_JUDGED)
        self.latest = -math.inf

    def until(self, time: float, delay: float = 0.0) -> float:
        """Note a control that came `delay` seconds after its stamp. Return when it times out."""
        if time > self.latest + TIME_TOLERANCE:
            if self.latest > -math.inf:
                self._intervals.append(time - self.latest)
            self.latest = time
        if self._fixed is not None:
            return time + self._fixed
        if len(self._intervals) < _FEWEST:
            return time + delay + self._without_rhythm
        # The longest interval may be an earlier gap.
        ordered = sorted(self._intervals)
        usual = ordered[-2]
        if usual > max(3 * ordered[(len(ordered) - 1) // 2], _SHORTEST_TIMEOUT / 2):
            return time + delay + max(self._without_rhythm, _TIMEOUT_INTERVALS * usual)
        return time + delay + max(_TIMEOUT_INTERVALS * usual, self._shortest)


class ControlHistory:
    """The latest controls of one robot or target, in order of their stamps.

    `complete` says that none came before these. Before the first one the motion is that of the
    model without a control; if `missed`, it is unknown instead.
    """

    def __init__(self, complete: bool = True, missed: bool = False) -> None:
        self._complete = complete
        self._keys: list[tuple[int, Rank]] = []
        # The keys' instants alone, which are quicker to search, and then one that never comes.
        self._ticks: list[float] = [math.inf]
        self._held = [HeldControl(-math.inf, None, -math.inf if missed else math.inf)]
        # Whether there is nothing to tell, which lets a prediction take a shortcut.
        self.idle = not missed
        # What has been worked out from the controls, by keys that end in the last instant used.
        self.derived: dict[tuple[Any, ...], Any] = {}
        self._derived_until = -math.inf
        # Is told the times between which the controls may no longer be what they were.
        self.on_change: Callable[[float, float], None] | None = None

    def add(self, control: HeldControl, rank: Rank = LAST) -> None:
        """Keep a control. Of those with one stamp, the highest rank holds, and then the latest."""
        key = tick(control.time), rank
        first = last = len(self._keys)
        if last and key[0] <= self._ticks[last - 1]:
            first, last = bisect_left(self._keys, key), bisect_right(self._keys, key)
        if self.on_change is not None:
            self.on_change(control.time, max(control.time, control.until, self._held[last].until))
        self._keys[first:last], self._held[first + 1 : last + 1] = [key], [control]
        self._ticks[first:last] = [key[0]]
        self.idle = False
        if key[0] < self._derived_until:
            self.derived = {k: value for k, value in self.derived.items() if k[-1] <= key[0]}
            self._derived_until = key[0]

    def remember(self, key: tuple[Any, ...], value: Any) -> None:
        """Keep something in `derived`, until a control comes that changes it."""
        if len(self.derived) >= _DERIVED:
            del self.derived[next(iter(self.derived))]
        self.derived[key], self._derived_until = value, max(self._derived_until, key[-1])

    def between(self, start: float, end: float) -> list[HeldControl]:
        """Return the control in force at `start`, and those that begin before `end`."""
        first = bisect_right(self._keys, (tick(start), LAST))
        return self._held[first : bisect_left(self._keys, (tick(end), ()), first) + 1]

    def at(self, time: float, rank: Rank = LAST) -> HeldControl:
        """Return the control in force at `time`, once the inputs up to `rank` have been used."""
        index = bisect_right(self._ticks, now := tick(time))
        while index and self._ticks[index - 1] == now and self._keys[index - 1][1] > rank:
            index -= 1
        return self._held[index]

    def changes(self, start: float, end: float) -> list[float]:
        """Return when, between two times, a control begins or ceases to be known."""
        first = bisect_right(self._keys, (tick(start), LAST))
        last = bisect_left(self._keys, (tick(end), ()), first)
        found: list[float] = []
        until = self._held[first].until
        for time, _, following in (*self._held[first + 1 : last + 1], (end, None, end)):
            if start < until < time - TIME_TOLERANCE:
                found.append(until)
            found.append(time)
            until = following
        return found[:-1]

    def known_since(self) -> float:
        """Return the earliest time from which an estimate can be predicted."""
        whole = self._complete or not self._keys
        return -math.inf if whole else self._held[1].time - TIME_TOLERANCE

    def forget(self, time: float) -> None:
        """Let go of controls that had ended by `time`, if there are many."""
        if len(self._keys) > 2 * _KEPT:
            count = min(bisect_left(self._keys, (tick(time), ())) - 1, _KEPT)
            if count > 0:
                forgotten = self._held[1].time
                del self._keys[:count], self._ticks[:count], self._held[1 : count + 1]
                self._complete = False
                if self.on_change is not None:
                    self.on_change(forgotten, time)


def held_throughout(
    histories: Sequence[ControlHistory], start: float, end: float
) -> list[HeldControl] | None:
    """Return each history's control from `start` to `end`, or None if any has `changes` then."""
    first, last = tick(start), tick(end)
    early, late = start + TIME_TOLERANCE, end - TIME_TOLERANCE
    found = []
    for history in histories:
        held = history._held[index := bisect_right(history._ticks, first)]
        if early < held.until < late or history._ticks[index] < last:
            return None
        found.append(held)
    return found
