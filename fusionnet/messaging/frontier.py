"""Which publications an estimate may descend from, in a size that does not grow with the swarm."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from fusionnet.arrays import as_number
from fusionnet.errors import InputError
from fusionnet.limits import MAX_FRONTIER, MAX_NAME_LENGTH, TIME_TOLERANCE
from fusionnet.records import Body, Message, record

# A clock that stops here stays safe: it then calls every message old.
LAST_STAMP = 2**62
# A name, a slash and an incarnation. Origins are passed on, so a long one would swell messages.
_LONGEST_ORIGIN = MAX_NAME_LENGTH + 17


class Frontier(NamedTuple):
    """The newest stamp that an estimate contains, for each origin. `newest` is never changed.

    A publication's stamp is positive, and exceeds that of every publication it descends from.
    Every stamp at or below `floor` counts as contained, whatever its origin.
    """

    newest: Mapping[str, int]
    floor: int = 0

    @classmethod
    def read(cls, body: Body, stamp: int) -> Frontier:
        """Return the frontier in a publication of this stamp, or raise `InputError`."""
        newest, floor = body.get("frontier"), body.get("floor")
        if type(floor) is not int or not isinstance(newest, dict):
            raise InputError("the message has no frontier")
        if len(newest) > MAX_FRONTIER or not 0 <= floor <= stamp <= LAST_STAMP:
            raise InputError("the message's frontier is too large, or ahead of its stamp")
        stamps = newest.values()
        if newest and not (
            set(map(type, stamps)) == {int}
            and max(stamps) <= stamp
            and max(map(len, newest)) <= _LONGEST_ORIGIN
        ):
            raise InputError("the message's frontier is malformed")
        return record(cls, (newest, floor))

    def written(self) -> dict[str, Any]:
        """Return the keys of a body that `read` takes."""
        return {"floor": self.floor, "frontier": self.newest}

    def holds(self, origin: str, stamp: int) -> bool:
        """Whether the estimate may contain a publication of `origin` at `stamp` or later."""
        return stamp <= self.floor or stamp <= self.newest.get(origin, 0)

    def merged(self, others: Iterable[tuple[Mapping[str, int], int]]) -> Frontier:
        """Return the frontier of an estimate that also contains the others."""
        newest, floor = dict(self.newest), self.floor
        for theirs, their_floor in others:
            floor = max(floor, their_floor)
            for origin, stamp in theirs.items():
                if stamp > newest.get(origin, 0):
                    newest[origin] = stamp
        return record(Frontier, (newest, floor))

    def extended(self, stamps: Mapping[str, int], cap: int) -> Frontier:
        """Return the frontier with these newer stamps, cut down to its `cap` newest entries.

        The floor rises to the highest stamp dropped, so the cap errs towards "dependent".
        """
        newest, floor = {**self.newest, **stamps}, self.floor
        if len(newest) > cap:
            floor = max(floor, sorted(newest.values())[-cap - 1])
            newest = {origin: stamp for origin, stamp in newest.items() if stamp > floor}
        return record(Frontier, (newest, floor))


class Lineage:
    """The frontier of one agent's estimate, stamped by a Lamport clock (Lamport 1978).

    An origin is one incarnation of one agent. A life that resumes from an earlier life's estimate
    lacks that estimate's frontier, and gives its time as `resumed` instead: all that was published
    up to then counts as contained, here and in every estimate that descends from this one.
    """

    def __init__(self, name: str, incarnation: int, cap: int, resumed: float = -math.inf) -> None:
        self._origin = f"{name}/{incarnation}"
        self._cap = cap
        self._clock = 0
        self._frontier = Frontier({})
        self._resumed = resumed

    def stamp(self) -> dict[str, Any]:
        """Return the keys `stamp`, `floor`, `frontier` and maybe `resumed` for a new message."""
        self._clock = min(self._clock + 1, LAST_STAMP)
        keys = {"stamp": self._clock, **self._frontier.written()}
        if self._resumed > -math.inf:
            keys["resumed"] = self._resumed
        return keys

    @staticmethod
    def check(message: Message) -> None:
        """Raise `InputError` unless the body has the keys that `stamp` gives."""
        body = message.body
        stamp = body.get("stamp")
        if type(stamp) is not int:
            raise InputError("the message has no stamp")
        Frontier.read(body, stamp)
        if "resumed" in body:
            as_number(body["resumed"], "resumed", most=message.time + TIME_TOLERANCE)

    def merge(self, messages: Sequence[Message]) -> tuple[bool, list[bool]]:
        """Take in messages that are fused together, one a sender. Return what is news there.

        The first value is about the agent's latest publication, and the list about the
        messages. One is news if no other estimate in the fusion descends from it.
        """
        frontiers = []
        for message in messages:
            body = message.body
            frontiers.append((body["frontier"], body["floor"]))
            if "resumed" in body:
                self._resumed = max(self._resumed, body["resumed"])
        known = self._frontier.merged(frontiers)
        own = not known.holds(self._origin, self._clock)
        news, newer = [], {}
        for message in messages:
            origin, stamp = f"{message.sender}/{message.incarnation}", message.body["stamp"]
            unseen = not known.holds(origin, stamp)
            if unseen:
                newer[origin] = stamp
            news.append(unseen and message.time > self._resumed + TIME_TOLERANCE)
            self._clock = max(self._clock, stamp)
        self._frontier = known.extended(newer, self._cap)
        return own, news
