"""The monitor, attached to a running fleet that neither knows of it nor needs it."""

import asyncio
import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from time import monotonic
from time import time as now

from fusionnet.errors import InputError
from fusionnet.estimation.admission import settled
from fusionnet.filters.arguments import check_fits, checked_control
from fusionnet.fleet.deployment import Deployment
from fusionnet.fleet.diagnostics import Diagnostics, printable
from fusionnet.fleet.health import Health, HealthTracker
from fusionnet.fleet.service import MQTT, NONE, WORLD, side_session
from fusionnet.fleet.simulation import RealTimePlayback
from fusionnet.fleet.streams import follow, in_background, require_readable
from fusionnet.fleet.truth import TruthStream
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.messaging.clocks import STEP_THRESHOLD
from fusionnet.monitor import Monitor
from fusionnet.records import Frame, Reading, Step
from fusionnet.runtime.statistics import Observer, RunStatistics
from fusionnet.runtime.summary import Summary, Traffic, summarise
from fusionnet.scenario.conditions import deployed
from fusionnet.transport.base import MONITOR
from fusionnet.transport.steps import step_from
from fusionnet.transport.wire import WireError, layout_text, unpack

# Steps and truth get this many seconds to arrive before their frame is judged.
DELAY = 1.0

_TICK = 0.1
_EARLIEST = 5.0
_MOST_WAITING = 10_000


class FleetMonitor:
    """Puts the agents' steps together as frames, and follows their health.

    `truth` is where ground truth comes from: "none", "world", "mqtt", "-" or a path. Each of
    `observers` sees every frame after `monitor` has; more may be added before `run`.
    """

    def __init__(
        self, deployment: Deployment, truth: str = NONE, observers: Iterable[Observer] = ()
    ) -> None:
        scenario, members = deployment.setup.scenario, deployment.setup.team.members.values()
        # With no common start, the agents may have run for any time, and the monitor must see so.
        long_before = now() - DELAY - 2 * max(member.phase + member.period for member in members)
        start = long_before if deployment.fleet.start is None else deployment.fleet.start
        self.team = team = deployment.team_from(start)
        self.monitor = Monitor(
            team, warmup=scenario.warmup, false_alarm=scenario.monitor.false_alarm
        )
        self.observers = list(observers)
        self.diagnostics = Diagnostics(MONITOR)
        self.trouble = self.diagnostics.trouble
        self._deployment = deployment
        self._source = truth
        self._stream = TruthStream(team)
        self._world = RealTimePlayback(deployment, (), now()) if truth == WORLD else None
        if truth not in (NONE, WORLD, MQTT):
            require_readable(truth)
        self._layout = layout_text(team)
        self._robots = {name: HealthTracker(member) for name, member in team.members.items()}
        self._waiting: dict[str, dict[float, Step]] = {name: {} for name in team.members}
        self._judged = -math.inf
        self._traffic = Traffic()
        self._began = monotonic()
        self._left: float | None = None

    async def run(self) -> None:
        """Watch until cancelled."""
        try:
            await self._watch()
        except* Exception as errors:
            raise errors.exceptions[0] from None

    async def _watch(self) -> None:
        deployment = self._deployment
        async with contextlib.AsyncExitStack() as stack:
            connected, group = asyncio.Event(), await stack.enter_async_context(asyncio.TaskGroup())
            group.create_task(self._stay_connected(connected))
            await connected.wait()
            if self._source == MQTT:
                handlers = {deployment.topics.truth(): self._take_truth}
                connection = side_session(deployment, MONITOR, handlers, self.trouble)
                await stack.enter_async_context(connection)
            elif self._source not in (NONE, WORLD):
                in_background(partial(follow, self._source, self._take_truth))
            try:
                while True:
                    # Read first: if the monitor itself stalls, what came meanwhile is not late.
                    until = now() + _TICK - DELAY
                    await asyncio.sleep(_TICK)
                    self._judge(until)
            finally:
                self._left = monotonic()

    async def _stay_connected(self, connected: asyncio.Event) -> None:
        """Take up revoked and renewed keys. The verdict is about one team, so that stays."""
        first = self._deployment
        while True:
            async with self._deployment.connected(MONITOR) as transport:
                transport.open(self)
                connected.set()
                changed = await self._deployment.changed(MONITOR, self.diagnostics.warn)
            self._deployment = changed
            if added := changed.setup.team.members.keys() - first.setup.team.members.keys():
                self.diagnostics.warn(f"start the monitor again to see {', '.join(sorted(added))}")

    def health(self) -> dict[str, Health]:
        """Return each agent's state: now, or when the monitor left."""
        moment = self._left or monotonic()
        members = self._deployment.members
        return {
            name: robot.health(moment)._replace(revoked=name not in members)
            for name, robot in self._robots.items()
        }

    def summary(self) -> Summary:
        """Return the findings since the monitor attached, as for a run."""
        counts = {name: robot.counts for name, robot in self._robots.items()}
        watched = (self._left or monotonic()) - self._began
        statistics = RunStatistics(counts | {MONITOR: self.diagnostics.counts}, {}, watched)
        setup, transport = self._deployment.setup, self._deployment.transport
        summary = summarise(
            setup,
            transport,
            self.monitor.assessment(counts=counts),
            self._traffic,
            statistics,
            None,
        )
        conditions = deployed(setup.conditions)
        return replace(summary, duration=statistics.wall_seconds, conditions=conditions)

    def receive(self, sender: str, data: bytes) -> None:
        if sender not in self._robots:
            return
        try:
            tree = unpack(data)
            if isinstance(tree, dict):
                self._robots[sender].read(tree)
                if isinstance(layout := tree.get("layout"), str) and layout != self._layout:
                    self.diagnostics.warn(
                        f"{sender} runs '{printable(layout)}', not '{self._layout}'"
                    )
            else:
                self._keep(sender, step_from(tree))
        except InputError as error:
            self.trouble("reports refused", f"a report of {sender} is dropped: {printable(error)}")

    def gone(self, sender: str) -> None:
        if sender in self._robots:
            self._robots[sender].heard = -math.inf

    def _keep(self, sender: str, step: Step) -> None:
        team, waiting = self.team, self._waiting[sender]
        known = self._deployment.setup.team
        if step.agent != sender or any(name not in known.members for name, _ in step.fused):
            raise WireError("forged sender", "it names an agent that it should not")
        if known.members.keys() - team.members.keys():
            # Robots that were added since the monitor began are left out of what it judges.
            fused = tuple(source for source in step.fused if source[0] in team.members)
            inputs = (
                i for i in step.inputs if getattr(i, "subject", None) in (None, *team.members)
            )
            step = step._replace(fused=fused, inputs=tuple(inputs))
        model = team.members[sender].model
        for estimate in (step.estimate, step.published, *step.tracks.values()):
            if estimate is not None:
                check_fits(estimate, model)
        for item in step.inputs:
            if isinstance(item, Reading):
                settled(team, sender, item)
            else:
                checked_control(item.value, model)
        self._robots[sender].note_step(step)
        time = step.time + self._behind(sender)
        if self._judged < time < now() + _EARLIEST and len(waiting) < _MOST_WAITING:
            waiting[time] = step
        else:
            text = f"steps of {sender} are not judged: its link is slow, or the clocks differ"
            self.trouble("steps not judged", text)

    def _behind(self, name: str) -> float:
        """Return how far an agent's clock is behind the monitor's, by way of the fleet's time.

        The monitor hears only one way, so it takes the agent nearest to its own clock as right.
        """
        timed = [robot for robot in self._robots.values() if robot.samples]
        nearest = min(timed, key=lambda robot: abs(max(robot.samples)), default=None)
        ahead = nearest.behind_fleet if nearest else 0.0
        return self._robots[name].behind_fleet - (ahead if abs(ahead) > STEP_THRESHOLD else 0.0)

    def _judge(self, until: float) -> None:
        due = [
            (time, waiting.pop(time))
            for waiting in self._waiting.values()
            for time in [time for time in waiting if time <= until]
        ]
        instants: list[tuple[float, list[Step]]] = []
        for time, step in sorted(due, key=lambda entry: entry[0]):
            if not instants or time - instants[-1][0] > TIME_TOLERANCE:
                instants.append((time, []))
            instants[-1][1].append(step)
        for time, steps in instants:
            frame = Frame(time, tuple(steps), (self._world or self._stream).truth(time))
            try:
                self.monitor.observe(frame)
            except InputError as error:
                self.trouble("reports refused", f"a frame cannot be judged: {printable(error)}")
                continue
            for observer in (self._traffic.observe, *self.observers):
                observer(frame)
        self._judged = until

    def _take_truth(self, line: bytes) -> None:
        try:
            if line.strip():
                self._stream.take(line)
        except InputError as error:
            self.trouble("truth malformed", f"a line of truth is skipped: {printable(error)}")
