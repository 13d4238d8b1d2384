"""One agent of a swarm, in step with its neighbours over a transport."""

import heapq
from collections.abc import Collection
from enum import Enum, auto
from itertools import count

from fusionnet.limits import TIME_TOLERANCE
from fusionnet.protocols.rules import rounds_of
from fusionnet.records import Message, Step
from fusionnet.runtime.node import ROUND, SwarmNode
from fusionnet.runtime.supervisor import Supervisor
from fusionnet.scenario.setup import Setup
from fusionnet.team import Team
from fusionnet.transport.base import BROKER_LOST, REFUSED, Transport
from fusionnet.worlds.base import Playback

# Messages that are due together go by stamp and sender, so that a run can be repeated.
_Order = tuple[float, str, int]


class _Replies(Enum):
    """To whom an agent may send after it has fused. Each of them needs a second promise."""

    NOBODY = auto()
    # Those who have written to it in the same step.
    ASKERS = auto()
    ANYBODY = auto()


def _replies_in(team: Team) -> _Replies:
    if team.fusion.rule not in ("split-ci", "ci", "naive", "local"):
        return _Replies.ANYBODY
    if not team.kind.own_state:
        return _Replies.NOBODY
    # A robot only ever answers, but a message that takes time is answered in a later step.
    if rounds_of(team) > 1:
        return _Replies.ANYBODY
    rhythms = {(member.period, member.phase) for member in team.members.values()}
    slow = any(link["delay"] or link["jitter"] for *_, link in team.graph.edges(data=True))
    return _Replies.ANYBODY if slow or len(rhythms) > 1 else _Replies.ASKERS


class LockstepAgent:
    """Keeps a message from the agent until the moment at which the simulator would deliver it.

    So a busy machine makes steps late, but does not change what they compute. A step is
    `before`, `publish`, `through` and `fuse`, with `next_round` and `through` for each further
    round.
    """

    def __init__(
        self, setup: Setup, name: str, playback: Playback, layout: int, transport: Transport
    ) -> None:
        team, member = setup.team, setup.team.members[name]
        self.supervisor = Supervisor(setup, name, playback)
        self.node = SwarmNode(name, team, layout, transport, self._hold, self._trouble)
        self.promised = team.start + member.phase + member.period
        self.broker_error: str | None = None
        self._name = name
        self._period = member.period
        self._links = setup.links
        self._order = count()
        self._arrived: list[tuple[float, _Order, Message]] = []
        self._delayed: list[tuple[float, _Order, Message]] = []
        self._replies = _replies_in(team)
        self._asked: Collection[str | None] | None = None
        self._traffic = 0, 0
        self._rounds, self._round = rounds_of(team), 0
        transport.open(self.node)

    async def before(self, time: float) -> None:
        """Wait for all that the neighbours have sent before `time`."""
        await self.node.before(time, self._asked)

    def publish(self, time: float) -> None:
        agent = self.supervisor.wake(time)
        self._deliver(time, time - TIME_TOLERANCE)
        messages = agent.publish(time) if agent else []
        if self._replies is _Replies.ASKERS:
            self._asked = {message.recipient for message in messages}
        self._round = 0
        self._traffic = self._send_round(messages, time)

    async def through(self, time: float) -> None:
        """Wait for all that the neighbours send in the present round."""
        await self.node.through(time + self._round * ROUND)

    def next_round(self, time: float) -> None:
        self._deliver(time, time + self._round * ROUND + TIME_TOLERANCE)
        agent = self.supervisor.agent
        self._round += 1
        copies, size = self._send_round(agent.next_round(time) if agent else [], time)
        self._traffic = self._traffic[0] + copies, self._traffic[1] + size

    def _send_round(self, messages: list[Message], time: float) -> tuple[int, int]:
        # Under a rule that replies, neighbours may now fuse but must not yet take their next step.
        done = self._replies is _Replies.NOBODY and self._round + 1 == self._rounds
        self.promised = time + (self._period if done else (self._round + 1) * ROUND)
        return self.node.send_and_promise(messages, self.promised)

    def fuse(self, time: float) -> Step | None:
        askers = self._deliver(time, time + self._round * ROUND + TIME_TOLERANCE)
        step, replies = self.supervisor.agent.fuse(time) if self.supervisor.agent else (None, [])
        copies, size = self.node.send(replies) if replies else (0, 0)
        self.promised = time + self._period
        if self._replies is _Replies.ANYBODY:
            self.node.promise(self.promised)
        elif self._replies is _Replies.ASKERS:
            for asker in askers:
                self.node.promise(self.promised, asker)
        return step and step.with_traffic(self._traffic[0] + copies, self._traffic[1] + size)

    def _hold(self, message: Message) -> None:
        """Note when the message was sent. A later round, or a reply, is just after its stamp."""
        promised = min(self.node.promises[message.sender], message.time + self._rounds * ROUND)
        sent = max(message.time, promised - TIME_TOLERANCE)
        order = message.time, message.sender, next(self._order)
        heapq.heappush(self._arrived, (sent, order, message))

    def _deliver(self, time: float, sent_by: float) -> list[str]:
        """Give the agent what is due. Return who has sent something, even if it is lost."""
        arrived, delayed, agent = self._arrived, self._delayed, self.supervisor.agent
        senders = []
        while arrived and arrived[0][0] < sent_by:
            _, order, message = heapq.heappop(arrived)
            senders.append(message.sender)
            for arrival in self._links.arrivals(message, self._name):
                heapq.heappush(delayed, (arrival, order, message))
        while delayed and delayed[0][0] <= time + TIME_TOLERANCE:
            message = heapq.heappop(delayed)[2]
            if agent is not None:
                agent.receive(message)
        return senders

    def _trouble(self, kind: str, text: str) -> None:
        self.supervisor.count(kind)
        if kind in (BROKER_LOST, REFUSED):
            self.broker_error = text
