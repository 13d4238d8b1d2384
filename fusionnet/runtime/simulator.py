"""Drives agents in virtual time, deterministically."""

import heapq
import os
from collections.abc import Callable, Iterable
from itertools import count
from time import perf_counter

from fusionnet.limits import TIME_TOLERANCE
from fusionnet.protocols.rules import rounds_of
from fusionnet.records import Frame, Message
from fusionnet.runtime.garbage import collecting_rarely
from fusionnet.runtime.statistics import Observer, RunStatistics
from fusionnet.runtime.supervisor import Supervisor
from fusionnet.scenario.setup import Setup
from fusionnet.transport.wire import WireError, encoded_size, layout_of
from fusionnet.worlds.noise import Noise

# Is told of each message that reaches a running agent, of that agent's name, and how often the
# sender had fused at the instant of sending: 0 for what it publishes first, and most for a reply.
Delivered = Callable[[Message, str, int], None]


@collecting_rarely()
def simulate(
    setup: Setup,
    observe: Observer,
    *,
    noise: Callable[[str], Noise] | None = None,
    delivered: Delivered | None = None,
) -> RunStatistics:
    """Run the whole scenario. `noise` is passed to `World.play`.

    At each instant all who step publish, then everything due is delivered, then they fuse, and so
    on for each round. Replies are delivered before the next instant's steps begin.
    """
    playback = setup.world.play(setup.team.members, noise)
    swarm = {name: Supervisor(setup, name, playback) for name in setup.team.members}
    network = _Network(setup, swarm, delivered)
    rounds, began = rounds_of(setup.team), perf_counter()
    for time, names in setup.steps():
        agents = [agent for name in names if (agent := swarm[name].wake(time)) is not None]
        truth = playback.truth(time)
        if setup.links.radius is not None:
            setup.links.locate(truth)
        network.deliver(time)
        traffic = [network.send(agent.publish(time), time) for agent in agents]
        network.deliver(time)
        for number in range(1, rounds):
            for index, (agent, (sent, size)) in enumerate(zip(agents, traffic, strict=True)):
                more, more_size = network.send(agent.next_round(time), time, number)
                traffic[index] = sent + more, size + more_size
            network.deliver(time)
        steps = []
        for agent, (sent, size) in zip(agents, traffic, strict=True):
            step, replies = agent.fuse(time)
            if replies:
                more, more_size = network.send(replies, time, rounds)
                sent, size = sent + more, size + more_size
            steps.append(step.with_traffic(sent, size))
        observe(Frame(time, tuple(steps), truth))
    counts = {name: own.counts for name, own in swarm.items()}
    parameters = {name: own.parameters for name, own in swarm.items()}
    pids = dict.fromkeys(swarm, os.getpid())
    return RunStatistics(counts, pids, perf_counter() - began, parameters)


class _Network:
    """The messages in flight."""

    def __init__(
        self, setup: Setup, swarm: dict[str, Supervisor], delivered: Delivered | None
    ) -> None:
        self._links = setup.links
        self._layout = layout_of(setup.team)
        self._swarm = swarm
        self._delivered = delivered
        self._due: list[tuple[Message, str, int]] = []
        self._delayed: list[tuple[float, int, Message, str, int]] = []
        self._order = count()

    def send(self, messages: Iterable[Message], time: float, fusions: int = 0) -> tuple[int, int]:
        """Return the copies sent, one to each receiver, and their bytes on the wire."""
        links, copies, size = self._links, 0, 0
        for message in messages:
            receivers = links.receivers(message)
            try:
                size += encoded_size(message, self._layout) * len(receivers)
            except WireError as error:
                self._swarm[message.sender].count(f"unsent: {error.reason}")
                continue
            copies += len(receivers)
            for receiver in receivers:
                if links.perfect:
                    self._due.append((message, receiver, fusions))
                    continue
                for arrival in links.arrivals(message, receiver):
                    if arrival <= time:
                        self._due.append((message, receiver, fusions))
                    else:
                        entry = (arrival, next(self._order), message, receiver, fusions)
                        heapq.heappush(self._delayed, entry)
        return copies, size

    def deliver(self, time: float) -> None:
        due, delayed, self._due = self._due, self._delayed, []
        while delayed and delayed[0][0] <= time + TIME_TOLERANCE:
            due.append(heapq.heappop(delayed)[2:])
        for message, receiver, fusions in due:
            agent = self._swarm[receiver].agent
            if agent is not None:
                agent.receive(message)
                if self._delivered is not None:
                    self._delivered(message, receiver, fusions)
