"""What becomes of each message, and who is down when. Every driver asks here."""

import hashlib
import math
import struct
from collections.abc import Iterable, Mapping, Sequence

from fusionnet.arrays import Array
from fusionnet.errors import InputError, suggest
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.base import position_indices
from fusionnet.records import Message
from fusionnet.scenario.schema import LINK_FAULTS, Fault
from fusionnet.team import Team

_FOUR_WORDS = struct.Struct("<4I").unpack


class Links:
    """Injects a scenario's loss, delay, duplicates and scheduled faults.

    A message's fate is a hash of the seed, its link, time and number. So it is the same in the
    simulator and in any process, whatever else has been sent.
    """

    def __init__(self, team: Team, faults: Sequence[Fault], seed: int) -> None:
        for number, fault in enumerate(faults, start=1):
            _check(fault, f"faults[{number}]", team)
        self._team = team
        self._seed = seed
        self._links = {
            (u, v): (link["loss"], link["duplicate"], link["delay"], link["jitter"])
            for u, v, link in team.graph.edges(data=True)
            if any(link.values())
        }
        self._neighbours = {name: tuple(team.graph.succ[name]) for name in team.members}
        self._cuts = [fault for fault in faults if fault.kind in LINK_FAULTS]
        self._crashes: dict[str, list[Fault]] = {}
        for fault in faults:
            if fault.kind == "crash" and fault.agent is not None:
                self._crashes.setdefault(fault.agent, []).append(fault)
        self._positions: dict[str, list[float]] = {}
        self.radius: float | None = team.graph.graph.get("radius")
        # Whether every message arrives once, and at once.
        self.perfect = not (self._links or self._cuts) and self.radius is None

    def receivers(self, message: Message) -> tuple[str, ...]:
        """Return the neighbours to whom a message goes."""
        if message.recipient is None:
            return self._neighbours[message.sender]
        linked = self._team.graph.has_edge(message.sender, message.recipient)
        return (message.recipient,) if linked else ()

    def arrivals(self, message: Message, receiver: str) -> tuple[float, ...]:
        """Return when a message reaches `receiver`: never, once, or twice."""
        sender, time = message.sender, message.time
        if self._cuts and any(self._severs(cut, sender, receiver, time) for cut in self._cuts):
            return ()
        if self.radius is not None and self._distance(sender, receiver) > self.radius:
            return ()
        link = self._links.get((sender, receiver))
        if link is None:
            return (time,)
        loss, duplicate, delay, jitter = link
        draws = self._uniform(sender, receiver, f"{time:.5f}/{message.sequence}")
        if draws[0] < loss:
            return ()
        first = time + delay + jitter * draws[2]
        return (first, time + delay + jitter * draws[3]) if draws[1] < duplicate else (first,)

    def locate(self, truth: Mapping[str, Array] | None) -> None:
        """Move the robots, where links depend on `radius`. One without truth stays where it was."""
        for name, state in (truth or {}).items():
            axes = position_indices(self._team.members[name].model.components)
            position = [float(state[axis]) for axis in axes]
            if math.isfinite(sum(position)):
                self._positions[name] = position

    def life(self, name: str, time: float) -> int | None:
        """Return how often an agent has restarted by `time`, or None while it is down."""
        restarts = 0
        for crash in self._crashes.get(name, ()):
            if crash.lasts(time - self._team.start):
                return None
            restarts += time - self._team.start >= crash.at - TIME_TOLERANCE
        return restarts

    def _severs(self, fault: Fault, u: str, v: str, time: float) -> bool:
        if not fault.lasts(time - self._team.start):
            return False
        if fault.groups is not None:
            return any((u in group) != (v in group) for group in fault.groups)
        if fault.links is not None and (u, v) not in fault.links and (v, u) not in fault.links:
            return False
        if fault.loss is None or fault.length is None:
            return True
        slot = math.floor((time - self._team.start - fault.at + TIME_TOLERANCE) / fault.length)
        return self._uniform(min(u, v), max(u, v), f"burst/{fault.at}/{slot}")[0] < fault.loss

    def _distance(self, u: str, v: str) -> float:
        known = u in self._positions and v in self._positions
        return math.dist(self._positions[u], self._positions[v]) if known else 0.0

    def _uniform(self, u: str, v: str, event: str) -> list[float]:
        digest = hashlib.blake2b(f"{self._seed}/{u}/{v}/{event}".encode(), digest_size=16).digest()
        return [word / 2**32 for word in _FOUR_WORDS(digest)]


def _check(fault: Fault, where: str, team: Team) -> None:
    named: dict[str, Iterable[Iterable[str]]] = {
        "agent": [[fault.agent]] if fault.agent is not None else [],
        "groups": fault.groups or [],
        "links": fault.links or [],
    }
    for key, groups in named.items():
        for name in (name for group in groups for name in group):
            if name not in team.members:
                hint = suggest(name, team.members)
                raise InputError(f"{where}.{key}: there is no agent {name!r}; {hint}")
    for u, v in fault.links or []:
        if not team.graph.has_edge(u, v) and not team.graph.has_edge(v, u):
            raise InputError(f"{where}.links: the topology has no link between {u} and {v}")
