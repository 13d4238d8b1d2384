"""One process of a swarm: its agents, their sockets, and their share of the world."""

import asyncio
import os
import socket
from collections.abc import Mapping, Sequence
from time import monotonic, sleep
from typing import NamedTuple

import zmq

from fusionnet.errors import RunError
from fusionnet.messaging.hops import has_one_way_link
from fusionnet.protocols.rules import rounds_of
from fusionnet.records import Step
from fusionnet.runtime.swarm.channel import framed, next_record
from fusionnet.runtime.swarm.lockstep import LockstepAgent
from fusionnet.runtime.swarm.lookahead import Lookahead
from fusionnet.scenario.fleet import Address, parse_broker
from fusionnet.scenario.setup import Setup
from fusionnet.team import Team
from fusionnet.transport.base import Route, Transport
from fusionnet.transport.topics import Topics
from fusionnet.transport.wire import layout_of
from fusionnet.transport.zeromq import Publisher, ZeroMQ

# Promises are repeated when nothing has moved for this long, in case a broker has lost one.
_STALL = 2.0
# Agents that step together report so many steps at once, if those take no more than these seconds.
_REPORTED_STEPS = 4
_REPORT_DELAY = 0.5


class Plan(NamedTuple):
    """How a swarm is run. Without a `broker` it uses ZeroMQ."""

    speed: float
    broker: str | None
    fleet: str


def _in_unison(team: Team) -> bool:
    """Return whether all step together, and none can get more than a step ahead of a hearer."""
    rhythms = {(member.period, member.phase) for member in team.members.values()}
    return len(rhythms) == 1 and not has_one_way_link(team)


class Worker:
    """Runs the agents in `names`, as the launcher at the other end of a channel directs."""

    def __init__(self, setup: Setup, names: Sequence[str], plan: Plan) -> None:
        self._setup = setup
        self._names = names
        self._plan = plan
        self._playback = Lookahead(setup, names)
        self._agents: dict[str, LockstepAgent] = {}
        self._moved = -_STALL
        self._rounds = rounds_of(setup.team)

    async def run(self, channel: socket.socket) -> None:
        """Never returns: neighbours may need the sockets until the launcher ends the process."""
        reader, writer = await asyncio.open_connection(sock=channel)
        # A launcher that falls behind holds the agents back, instead of filling their memory.
        writer.transport.set_write_buffer_limits(0)
        setup, layout = self._setup, layout_of(self._setup.team)
        for name, transport in (await self._connect(reader, writer)).items():
            self._agents[name] = LockstepAgent(setup, name, self._playback, layout, transport)
        async with asyncio.TaskGroup() as group:
            group.create_task(self._repeat_promises())
            for agent in self._agents.values():
                await agent.before(self._setup.team.start)
            writer.write(framed("linked"))
            _, epoch = await next_record(reader)
            await self._run_steps(epoch, writer)
            ended = {name: agent.supervisor for name, agent in self._agents.items()}
            writer.write(framed("done", {n: (a.counts, a.parameters) for n, a in ended.items()}))

    async def _connect(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> Mapping[str, Transport]:
        graph, plan = self._setup.team.graph, self._plan
        routes = {n: Route(n, graph.pred[n], graph.succ[n], steady=True) for n in self._names}
        if plan.broker is not None:
            from fusionnet.transport.mqtt import Mqtt
            from fusionnet.transport.session import read_login

            login = read_login(parse_broker(plan.broker), "fusionnet", None)
            writer.write(framed("started", os.getpid(), {}))
            await next_record(reader)
            return {name: Mqtt(route, login, Topics(plan.fleet)) for name, route in routes.items()}
        context = zmq.Context()
        context.set(zmq.MAX_SOCKETS, 16 + sum(1 + len(r.senders) for r in routes.values()))
        anywhere = Address("127.0.0.1", 0)
        bound = {name: Publisher(context, route, anywhere) for name, route in routes.items()}
        writer.write(framed("started", os.getpid(), {n: p.address for n, p in bound.items()}))
        _, found = await next_record(reader)
        addresses = {name: Address(*address) for name, address in found.items()}
        return {n: ZeroMQ(context, route, bound[n], addresses) for n, route in routes.items()}

    async def _run_steps(self, epoch: float, writer: asyncio.StreamWriter) -> None:
        setup, speed, members = self._setup, self._plan.speed, self._setup.team.members
        unison = _in_unison(setup.team)
        blocking = unison and self._block()
        # All processes must wait for the launcher at the same steps, or it could wait for them.
        batch = _REPORTED_STEPS if unison else 1
        unsent: list[list[Step]] = []
        reported = epoch
        for number, (time, names) in enumerate(self._playback, start=1):
            self._moved = due = epoch + (time - setup.team.start) / speed
            if unsent and max(due, monotonic()) > reported + _REPORT_DELAY:
                writer.write(framed("steps", *unsent))
                unsent, reported = [], monotonic()
            if blocking:
                sleep(max(due - monotonic(), 0.0))
            else:
                await asyncio.sleep(due - monotonic())
            self._moved = monotonic()
            steps = await self._step(time, [self._agents[name] for name in names])
            behind = (monotonic() - due) * speed
            for index, step in enumerate(steps):
                if behind > members[step.agent].period:
                    steps[index] = step._replace(late=True)
            unsent.append(steps)
            if not number % batch:
                writer.write(framed("steps", *unsent))
                unsent, reported = [], monotonic()
                await writer.drain()
        if unsent:
            writer.write(framed("steps", *unsent))

    def _block(self) -> bool:
        """Have the agents wait on their sockets if they can, which spares the event loop's time."""
        for agent in self._agents.values():
            if not isinstance(transport := agent.node.transport, ZeroMQ):
                return False
            agent.node.read_next = transport.read_next
        return True

    async def _step(self, time: float, agents: list[LockstepAgent]) -> list[Step]:
        links = self._setup.links
        for agent in agents:
            await agent.before(time)
        for agent in agents:
            agent.publish(time)
        if links.radius is not None:
            # Truth decides only which links exist, as radio range would. No agent is told of it.
            links.locate(self._playback.truth(time))
        for _ in range(1, self._rounds):
            for agent in agents:
                await agent.through(time)
                agent.next_round(time)
        steps = []
        for agent in agents:
            await agent.through(time)
            if (step := agent.fuse(time)) is not None:
                steps.append(step)
        return steps

    async def _repeat_promises(self) -> None:
        """A new link loses what is sent before it is up, so promises also show when it is."""
        pause = 0.02
        while True:
            for agent in self._agents.values() if monotonic() - self._moved > _STALL else ():
                if agent.broker_error is not None and self._moved < 0:
                    raise RunError(agent.broker_error)
                agent.node.promise(agent.promised)
            await asyncio.sleep(pause)
            pause = min(1.3 * pause, _STALL)
