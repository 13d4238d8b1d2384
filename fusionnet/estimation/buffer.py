"""Out-of-sequence measurements: a late action is put in its place, and what follows is redone."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, Generic, TypeVar

from fusionnet.limits import TIME_TOLERANCE

State = TypeVar("State")
Rank = tuple[Any, ...]

# Comes after every rank that begins with a finite number. Equal ranks keep their order.
LAST: Rank = (math.inf,)


@lru_cache(maxsize=256)
def tick(time: float) -> int:
    """Return the instant that a time belongs to.

    Unlike a comparison within a tolerance this is transitive, so all agents agree on whether a
    reading comes before or after an estimate.
    """
    return round(time / TIME_TOLERANCE)


class _Instant(Generic[State]):
    """The actions of one instant. If it is up to date, `state` follows the first `done`."""

    __slots__ = ("actions", "done", "ranks", "state", "time")

    state: State

    def __init__(self, time: float) -> None:
        self.time = time
        self.ranks: list[Rank] = []
        self.actions: list[Callable[[State], State]] = []
        self.done = 0


class OutOfSequenceBuffer(Generic[State]):
    """Gives the state at any recent time, from `start` at `time` and the actions since.

    States are immutable. `advance(state, time)` moves one on, and an action changes one that
    has been moved to its time. Both are called again whenever something earlier changes,
    but only once a state is asked for, so many late actions cost one pass.

    If actions are promised to come `in_order`, each is done at once and no past is kept.
    """

    def __init__(
        self,
        start: State,
        time: float,
        advance: Callable[[State, float], State],
        in_order: bool = False,
    ) -> None:
        self.earliest = time
        self._in_order = in_order
        self.start = start
        self._advance = advance
        self._ticks: list[int] = []
        self._instants: list[_Instant[State]] = []
        # So many instants have a state that follows from the one before.
        self._current = 0

    def reaches(self, time: float) -> bool:
        """Return whether `time` is recent enough for `insert` and `at`."""
        return time >= self.earliest or tick(time) >= tick(self.earliest)

    def insert(self, time: float, rank: Rank, action: Callable[[State], State]) -> None:
        """Add an action. Those of one instant are done in order of rank."""
        if self._in_order:
            self.start = action(self.at(time))
            return
        index = self._find(time)
        instant = self._instants[index]
        place = bisect_right(instant.ranks, rank)
        instant.ranks.insert(place, rank)
        instant.actions.insert(place, action)
        self._current = min(self._current, index + (place >= instant.done))

    def at(self, time: float) -> State:
        """Return the state at `time`, after the actions of that instant."""
        if self._in_order:
            if time > self.earliest:
                self.start, self.earliest = self._advance(self.start, time), time
            return self.start
        ticks, now = self._ticks, tick(time)
        count = self._find(time) + 1 if not ticks or now > ticks[-1] else bisect_right(ticks, now)
        state = self._after(count)
        return state if count and ticks[count - 1] == now else self._advance(state, time)

    def trial(self, extra: Iterable[tuple[float, Callable[[State], State]]], time: float) -> State:
        """Return what `at(time)` would be with these further actions, which are not kept."""
        steps = [(tick(stamp), 1, stamp, [action]) for stamp, action in extra]
        first = bisect_right(self._ticks, min(steps, key=_order)[0])
        state = self._after(first)
        for index in range(first, bisect_right(self._ticks, tick(time))):
            instant = self._instants[index]
            steps.append((self._ticks[index], 0, instant.time, instant.actions))
        for _, _, stamp, actions in sorted(steps, key=_order):
            state = self._advance(state, stamp)
            for action in actions:
                state = action(state)
        return self._advance(state, time)

    def redo(self, time: float) -> None:
        """Note that `advance` gives other results from `time` on."""
        self._current = bisect_right(self._ticks, tick(time), 0, self._current)

    def forget(self, time: float) -> None:
        """Make all that was done before `time` final."""
        if time > self.earliest:
            self.earliest = time
            if count := bisect_left(self._ticks, tick(time)):
                self.start = self._after(count)
                del self._ticks[:count], self._instants[:count]
                self._current -= count

    def _find(self, time: float) -> int:
        """Return the index of the instant at `time`, which is made if there is none."""
        ticks, now = self._ticks, tick(time)
        index = bisect_left(ticks, now)
        if index == len(ticks) or ticks[index] != now:
            ticks.insert(index, now)
            self._instants.insert(index, _Instant(time))
            self._current = min(self._current, index)
        return index

    def _after(self, count: int) -> State:
        """Return the state after the first `count` instants."""
        state = self.start
        for index in range(max(min(self._current, count) - 1, 0), count):
            instant = self._instants[index]
            if index < self._current:
                state, done = instant.state, instant.done
            else:
                state, done = self._advance(state, instant.time), 0
            for action in instant.actions[done:]:
                state = action(state)
            instant.state, instant.done = state, len(instant.actions)
        self._current = max(self._current, count)
        return state


def _order(step: tuple[int, int, float, object]) -> tuple[int, int]:
    return step[:2]
