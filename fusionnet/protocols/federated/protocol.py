"""The federated filter: local filters on shares of what is common, added up by a master.

Reports travel up a tree, and each agent adds its own filter to those of its branch. The master's
broadcast spreads over all links, with its estimate and the latest reset.

A reset starts a new federation. The one before it keeps running, and gives the master's estimate
until every branch has reported on the new one. So a reset that is lost or late costs little, and
cannot make a reading count twice.
"""

import math
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

from fusionnet.errors import InputError
from fusionnet.estimate import Estimate
from fusionnet.estimation.buffer import tick
from fusionnet.estimation.context import Context
from fusionnet.estimation.estimator import Estimator
from fusionnet.estimation.gate import PATIENCE
from fusionnet.messaging.checks import checked_estimate
from fusionnet.messaging.inbox import Inbox
from fusionnet.models.base import Sensor
from fusionnet.protocols.base import Outcome, Outgoing, require_gaussian
from fusionnet.protocols.federated.body import (
    FIRST,
    Broadcast,
    Key,
    Report,
    Reset,
    checked_broadcast,
    checked_reports,
)
from fusionnet.protocols.federated.federation import Federation
from fusionnet.protocols.federated.hierarchy import hierarchy_of, review_hierarchy
from fusionnet.protocols.federated.shares import LocalSensor
from fusionnet.records import Body, Control, Input, Message, Reading
from fusionnet.team import Team

# However far the master is, readings are kept for no more than this many periods beyond the lag.
_MOST_PERIODS = 256


class Federated:
    """A local filter, a relay or the master, by the agent's place in the graph.

    Every agent's estimate is the master's latest, with its own readings since then.
    """

    def __init__(self, context: Context) -> None:
        team = context.team
        hierarchy = hierarchy_of(team)
        self._context = context
        self._master = hierarchy.master
        self._place = hierarchy.places.get(context.name)
        self._filter = context.member.make_filter(gate=None)
        # A reset's base is at most one wait old when it is made, and lasts for one more.
        waits = 2 * hierarchy.places[self._master].patience
        self._memory = team.fusion.lag + min(waits, _MOST_PERIODS * context.member.period)
        self._estimator = Estimator(context, memory=self._memory, sharing=True)
        self._strain: Counter[str] = Counter()
        self._prior = self._estimator.at(context.prior.time)
        self._readings: deque[tuple[Reading, LocalSensor]] = deque()
        self._lateness = 0.0
        self._stepped = self._finished = self._gave_way = -math.inf
        self._inbox = Inbox(context.counts)
        self._used: list[Message] = []
        self._broadcast: Broadcast | None = None
        self._fresh: Message | None = None
        self._source = self._master
        self._resets = 0
        self._speaks = False
        self._federations: dict[Key, Federation] = {}
        # The prior of a later life may hold readings that are still in others' local filters.
        if not context.restarted:
            master = team.members[self._master]
            due = team.start + master.phase + master.period if team.fusion.reset else None
            self._join(Reset(FIRST, self._prior, due))

    @staticmethod
    def review(team: Team) -> list[str]:
        require_gaussian(team)
        return review_hierarchy(team)

    def observe(self, item: Input) -> None:
        reading = self._estimator.admit(item)
        if isinstance(item, Control):
            for federation in self._federations.values():
                federation.local.redo(item.time)
        elif reading is not None:
            taken, sensor = self._linearised(reading)
            self._estimator.add(self._context.name, reading)
            passed = self._estimator.passed(reading)
            if self._place is not None and self._admissible(reading, passed):
                self._share_out(taken, sensor, self._place.share)

    def receive(self, message: Message) -> None:
        body = message.body
        checked_estimate(body.get("estimate"), self._prior, message.time)
        broadcast = None
        if "bulletin" in body:
            broadcast = checked_broadcast(body["bulletin"], self._prior, message.time)
        if "reports" in body:
            self._checked_reports(message)
            self._inbox.put(message)
        if broadcast is None or self._context.name == self._master:
            return
        if self._broadcast is None or broadcast.estimate.time > self._broadcast.estimate.time:
            self._broadcast, self._fresh, self._source = broadcast, message, message.sender

    def publish(self, time: float) -> Sequence[Outgoing]:
        name, place = self._context.name, self._place
        if name == self._master:
            self._speaks = True
            return ()
        self._catch_up(time)
        bodies: dict[str, dict[str, Any]] = {}
        if self._broadcast is not None:
            broadcast, informed = self._broadcast.packed(), (self._master, self._source)
            listeners = self._context.team.graph.succ[name]
            bodies = {
                other: {"bulletin": broadcast} for other in listeners if other not in informed
            }
        if place is not None and place.parent is not None:
            reports = [self._report(federation, time) for federation in self._federations.values()]
            bodies.setdefault(place.parent, {})["reports"] = reports
        own = {"estimate": self._estimator.at(time).as_dependent()}
        return [Outgoing(own | body, other) for other, body in bodies.items()]

    def fuse(self, time: float) -> Outcome:
        context = self._context
        self._catch_up(time)
        body = self._master_step(time) if context.name == self._master else None
        estimate = self._estimator.estimate(time).as_dependent()
        for federation in self._federations.values():
            federation.move_on(time, context.team.fusion.lag)
        while self._readings and self._readings[0][0].time < time - self._memory:
            self._readings.popleft()
        replies = [Outgoing(body)] if body is not None and self._speaks else []
        used, self._used, self._stepped, self._speaks = self._used, [], time, False
        return Outcome(estimate, used, replies)

    def _admissible(self, reading: Reading, passed: bool) -> bool:
        """Return whether the local filters, which have no gate, are to have a reading.

        The agent's own estimate is the best judge. But when that rejects nearly everything, the
        master may be wrong, and only the local filters can set it right: so they get the readings
        of a sensor to which the agent has given way, unless the others go on to contradict it.
        """
        sensor, health = reading.sensor, self._estimator.state(reading.time).health
        suspect = health.suspects.get(self._estimator.source(reading))
        if suspect is not None and suspect.aside:
            self._strain[sensor] = 0
            return False
        strain = self._strain[sensor] + (-3 if passed else 1)
        self._strain[sensor] = min(max(strain, 0), 2 * PATIENCE)
        return passed or strain >= PATIENCE

    def _linearised(self, reading: Reading) -> tuple[Reading, Sensor]:
        """Return a reading with a linear sensor, whose noise has what that leaves out."""
        sensor = self._context.member.sensors[reading.sensor]
        if not sensor.linear:
            best = self._estimator.at(reading.time)
            if (
                line := self._estimator.lineariser.line(self._context.name, reading, sensor, best)
            ) is not None:
                return reading._replace(value=line.innovation, noise=None), line
        return reading, sensor

    def _share_out(self, reading: Reading, real: Sensor, share: float) -> None:
        """Give a reading to the local filters, and keep it for those that are yet to start."""
        member, time = self._context.member, reading.time
        if time <= self._stepped:
            self._lateness = max(self._lateness, self._stepped - time + member.period)
        if tick(time) <= self._finished:
            self._context.counts["readings too late for a reset"] += 1
        sensor = LocalSensor(real, reading.noise, share, self._prior.space)
        reading = reading._replace(noise=None)
        self._readings.append((reading, sensor))
        for federation in self._federations.values():
            federation.observe(reading, sensor)

    def _catch_up(self, time: float) -> None:
        """Use the newest broadcast, then the children's reports."""
        if self._fresh is not None and self._broadcast is not None:
            estimate, settled, reset = self._broadcast
            self._estimator.intersect([estimate], estimate.time)
            self._keep(settled, reset.key)
            predictable = reset.base.time >= self._estimator.controls.known_since()
            if reset.key not in self._federations and predictable:
                self._join(reset)
            self._used.append(self._fresh)
            self._fresh = None
        outsiders = []
        for message in self._inbox.take():
            reports = [r for r in self._checked_reports(message) if r.key in self._federations]
            for report in reports:
                self._federations[report.key].take(message.sender, report)
            if not reports:
                outsiders.append(message.body["estimate"])
            self._used.append(message)
        if outsiders:
            self._context.counts["fell back to CI"] += len(outsiders)
            self._estimator.intersect(outsiders, time)

    def _master_step(self, time: float) -> Body | None:
        """Do the master's part of a step, and return the message that spreads the result."""
        gave_way = self._estimator.state(time).health.gave_way
        lost, self._gave_way = gave_way > self._gave_way, max(gave_way, self._gave_way)
        if lost:
            # The local filters have no gate, so they would take long to leave a wrong answer.
            self._keep()
        if not self._federations:
            if not self._used and not lost:
                return None
            self._reset(self._estimator.at(time).as_dependent(), time)
        *_, newest = self._federations.values()
        if (final := self._final(newest, time)) is not None:
            self._keep(newest.reset.key)
            self._reset(final, time)
        federations = list(self._federations.values())
        settled, reset = federations[0], federations[-1].reset
        self._estimator.intersect([settled.latest(time)], time)
        if reset.due is None:
            reset = reset._replace(base=settled.base)
        estimate = self._estimator.at(time).as_dependent()
        broadcast = Broadcast(estimate, settled.reset.key, reset)
        return {"estimate": estimate, "bulletin": broadcast.packed()}

    def _reset(self, base: Estimate, time: float) -> None:
        context = self._context
        self._resets += 1
        due = time + context.member.period if context.team.fusion.reset else None
        self._join(Reset((context.incarnation, self._resets), base, due))

    def _join(self, reset: Reset) -> None:
        if self._place is not None:
            federation = Federation(
                self._context, self._place, self._filter, self._estimator, reset
            )
            for reading, sensor in self._readings:
                federation.observe(reading, sensor)
            self._federations[reset.key] = federation

    def _keep(self, *keys: Key) -> None:
        self._federations = {key: kept for key, kept in self._federations.items() if key in keys}

    def _final(self, federation: Federation, time: float) -> Estimate | None:
        final = federation.final(time, self._lateness)
        if final is not None:
            self._finished = max(self._finished, tick(final.time))
        return final

    def _report(self, federation: Federation, time: float) -> list[Any]:
        """Return a `Report` as it is sent. A settled federation has had its final result."""
        key = federation.reset.key
        settled = self._broadcast is not None and key != self._broadcast.reset.key
        final = None if settled else self._final(federation, time)
        return Report(key, federation.latest(time), final).packed()

    def _checked_reports(self, message: Message) -> list[Report]:
        if self._place is None or message.sender not in self._place.children:
            raise InputError("the sender does not report to this agent")
        return checked_reports(message.body["reports"], self._prior, message.time)
