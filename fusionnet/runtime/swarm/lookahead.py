"""Plays a process's share of the world a little ahead of its agents' steps."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from time import perf_counter

from fusionnet.arrays import Array
from fusionnet.records import Input
from fusionnet.scenario.setup import Setup

# Instants are played until there are this many, or this many seconds have gone on it.
_MOST_INSTANTS = 32
_MOST_SECONDS = 1e-3

# An instant's time, the inputs of the agents that step then, and the truth.
_Played = tuple[float, dict[str, list[Input]], Mapping[str, Array] | None]


class Lookahead:
    """Yields each instant of the agents in `names`, and is their `Playback` for that instant.

    A process that wakes finds the processor's caches cold. Several instants in a row then take
    little longer than one.
    """

    def __init__(self, setup: Setup, names: Sequence[str]) -> None:
        self._playback = setup.world.play(names)
        self._steps = setup.steps(names)
        self._located = setup.links.radius is not None
        self._inputs: dict[str, list[Input]] = {}
        self._truth: Mapping[str, Array] | None = None

    def __iter__(self) -> Iterator[tuple[float, list[str]]]:
        while played := self._play():
            while played:
                time, self._inputs, self._truth = played.popleft()
                yield time, list(self._inputs)

    def inputs(self, name: str, time: float) -> list[Input]:
        """Return an agent's inputs at the present instant."""
        return self._inputs[name]

    def truth(self, time: float) -> Mapping[str, Array] | None:
        """Return the truth at the present instant, if links depend on it."""
        return self._truth

    def _play(self) -> deque[_Played]:
        playback, end = self._playback, perf_counter() + _MOST_SECONDS
        played: deque[_Played] = deque()
        for time, names in self._steps:
            inputs = {name: list(playback.inputs(name, time)) for name in names}
            played.append((time, inputs, playback.truth(time) if self._located else None))
            if len(played) == _MOST_INSTANTS or perf_counter() > end:
                break
        return played
