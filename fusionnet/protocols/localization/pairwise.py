"""Rules under which the two robots of a sighting swap their estimates for its instant.

The observer sends its estimate with the sighting, and again until the subject answers with its own.
Nothing is sent otherwise: whatever is published turns dependent, and would gain nobody anything.
The bookkeeping of split form reads as follows here.

1. What others share is dependent: a sensor's bias, and the prior after a restart.
2. Sent or received means no longer private: after a sighting the whole estimate is dependent.
3. News only once: an independent part counts only if no other estimate descends from its noise.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

from fusionnet.estimate import Estimate, leading
from fusionnet.estimation.buffer import tick
from fusionnet.estimation.context import Context
from fusionnet.estimation.estimator import Estimator
from fusionnet.estimation.factors import Factors
from fusionnet.estimation.filter_state import FilterState
from fusionnet.estimation.gate import SourceId, is_sound
from fusionnet.estimation.private import ParameterPrior
from fusionnet.estimation.sightings import Partner, SightingUpdate
from fusionnet.filters.joint import PartialSensor
from fusionnet.filters.relative import Independence, PairReading
from fusionnet.filters.straightness import StraightSensors
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.messaging.frontier import Frontier
from fusionnet.messaging.hops import has_one_way_link, usual_hop
from fusionnet.protocols.base import Outcome, Outgoing
from fusionnet.protocols.exchange import Local
from fusionnet.protocols.localization.body import (
    MAX_NOTICES,
    MAX_SIGHTINGS,
    SharedEstimate,
    SightingNotice,
    read_notices,
    stamp,
    written,
)
from fusionnet.protocols.localization.fixes import LatestFixes
from fusionnet.protocols.split_ci import SplitCI
from fusionnet.records import Input, Message, Reading, record
from fusionnet.team import Team

# A robot's own readings come before the sightings of their instant.
_OWN_READING = (0,)
# The most instants whose sightings neighbours can have waiting at a time.
MAX_INSTANTS = 4096


@dataclass(eq=False)
class InstantSightings:
    """One instant's sightings `made` by this robot and notices `heard`, each by partner.

    `shared`, `gated` and `factors` are left behind by the latest time that their update was done.
    """

    time: float
    made: dict[str, list[Reading]] = field(default_factory=dict)
    heard: dict[str, SightingNotice] = field(default_factory=dict)
    shared: SharedEstimate | None = None
    gated: int = 0
    factors: Factors = field(default_factory=dict)


def _robot_estimator(
    context: Context, memory: float, make: type[Estimator] = Estimator
) -> Estimator:
    """Return a robot's own filter, whose prior and odometry noise nobody else shares at first."""
    prior = context.prior.as_dependent() if context.restarted else context.prior.as_independent()
    local = context.member.make_filter(process_noise="independent")
    return make(replace(context, prior=prior), local, memory=memory)


def local(context: Context) -> Local:
    """Runs on odometry and the robot's own sensors, and ignores sightings."""
    return Local(context, _robot_estimator(context, context.team.fusion.lag))


class Pairwise:
    """Keeps the sightings of the recent past, and writes and answers the notices about them."""

    _independence: ClassVar[Independence]
    _estimator_class: ClassVar[type[Estimator]] = Estimator

    def __init__(self, context: Context) -> None:
        settings = context.team.fusion
        self._context = context
        self._size = len(context.shared.prior.mean)
        self._sensors: dict[tuple[str, str, str], tuple[PartialSensor, SourceId]] = {}
        self._rules = settings.bookkeeping if self._independence == "as split" else (1,)
        self._estimator = _robot_estimator(
            context, _memory(context.team, context.name), self._estimator_class
        )
        self._parameters = ParameterPrior(context.member)
        isolation, born = self._estimator.isolation, stamp(context.prior.time)
        self._fusion = SightingUpdate(
            context.name,
            self._independence,
            settings.criterion,
            isolation,
            1 in self._rules,
            StraightSensors(),
        )
        # After a jump of the clock, the prior may descend from anything before it.
        self._first = Frontier({}, born if context.restarted else 0), born
        self._instants: dict[int, InstantSightings] = {}
        # When to ask each subject about an instant again.
        self._unanswered: dict[tuple[str, InstantSightings], float] = {}
        self._owed: dict[tuple[str, InstantSightings], None] = {}
        self._fused: dict[str, Message] = {}
        self._fixes = LatestFixes(context, self._estimator)

    @staticmethod
    def review(team: Team) -> list[str]:
        if not has_one_way_link(team):
            return []
        return ["Over a one-way link, a sighting improves the subject but not the observer."]

    def observe(self, item: Input) -> None:
        context = self._context
        if self._estimator.admit(item) is None or not isinstance(item, Reading):
            return
        if item.subject is None:
            self._estimator.add(context.name, item, _OWN_READING)
            self._fixes.observe(item)
            return
        if not context.team.graph.has_edge(context.name, item.subject):
            context.counts["sightings of a robot with no link"] += 1
            return
        instant = self._instant(item.time)
        made = instant.made.setdefault(item.subject, [])
        if len(made) == MAX_SIGHTINGS:
            context.counts["sightings beyond the limit"] += 1
            return
        made.append(item)
        self._unanswered[item.subject, instant] = item.time - TIME_TOLERANCE
        self._estimator.redo(instant.time - 2 * TIME_TOLERANCE)

    def receive(self, message: Message) -> None:
        sender = message.sender
        notices = read_notices(message, self._context)
        self._fixes.hear(message)
        for notice in notices:
            if (instant := self._instant_for(notice)) is None:
                continue
            if notice.asks:
                self._owed[sender, instant] = None
            if notice.holds >= len(instant.made.get(sender, ())):
                self._unanswered.pop((sender, instant), None)
            known = instant.heard.get(sender)
            awaited = known is None and sender in instant.made
            if awaited or len(notice.sightings) > (len(known.sightings) if known else 0):
                instant.heard[sender] = notice
                self._estimator.redo(instant.time - 2 * TIME_TOLERANCE)
                self._fused[sender] = message

    def publish(self, time: float) -> Sequence[Outgoing]:
        due = [key for key, again in self._unanswered.items() if again <= time + TIME_TOLERANCE]
        for subject, instant in due:
            patience = _patience(self._context.team, self._context.name, subject)
            self._unanswered[subject, instant] = time + patience
        return self._notices(due, asks=True)

    def fuse(self, time: float) -> Outcome:
        estimator, context = self._estimator, self._context
        estimator.state(time)
        owed = [key for key in self._owed if context.team.graph.has_edge(context.name, key[0])]
        replies, fused = self._notices(owed, asks=False), list(self._fused.values())
        self._owed, self._fused = {}, {}
        estimate = estimator.estimate(time)
        first = estimator.first_instant
        for key in [key for key in self._instants if key < first]:
            self._close(self._instants.pop(key))
        return Outcome(estimate, fused, replies)

    def _instant(self, time: float) -> InstantSightings:
        instant = self._instants.get(tick(time))
        if instant is None:
            instant = self._instants[tick(time)] = InstantSightings(time)
            self._estimator.revise(time, partial(self._update, instant))
        return instant

    def _instant_for(self, notice: SightingNotice) -> InstantSightings | None:
        time = notice.shared.estimate.time
        if tick(time) in self._instants or not notice.sightings:
            return self._instants.get(tick(time))
        if not self._estimator.takes(time):
            self._context.counts["sightings too late"] += 1
        elif len(self._instants) >= MAX_INSTANTS:
            self._context.counts["sightings beyond the limit"] += 1
        else:
            return self._instant(time)
        return None

    def _close(self, instant: InstantSightings) -> None:
        counts = self._context.counts
        if instant.gated:
            counts["sightings gated"] += instant.gated
        for subject, made in instant.made.items():
            self._unanswered.pop((subject, instant), None)
            if subject not in instant.heard:
                counts["sightings unanswered"] += len(made)

    def _notices(
        self, topics: Iterable[tuple[str, InstantSightings]], asks: bool
    ) -> list[Outgoing]:
        """Return one message for each partner, with a notice for each instant."""
        bundles: defaultdict[str, list[dict[str, object]]] = defaultdict(list)
        latest = -math.inf
        for partner, instant in topics:
            self._estimator.state(instant.time)
            latest = max(latest, instant.time)
            assert instant.shared is not None
            heard = instant.heard.get(partner)
            holds = len(heard.sightings) if heard else 0
            made, factors = instant.made.get(partner, ()), instant.factors.get(partner, {})
            notice = SightingNotice(instant.shared, made, holds, asks, factors)
            bundles[partner].append(written(notice, self._context))
        return [
            Outgoing({"letters": sent[-MAX_NOTICES:], **self._fixes.written(to, latest)}, to)
            for to, sent in bundles.items()
        ]

    def _update(self, instant: InstantSightings, state: FilterState) -> FilterState:
        """Return the robot's state after the relative-measurement update of an instant."""
        context, time, local = self._context, instant.time, self._estimator.filter
        before, health = local.estimate(state.belief), state.health
        estimate, (frontier, fresh) = self._trusted(before).at(time), state.pedigree or self._first
        mine = SharedEstimate(estimate, frontier, fresh)
        public = leading(estimate, self._size)
        instant.shared = mine if public is estimate else SharedEstimate(public, frontier, fresh)
        heard = {name: instant.heard[name].shared for name in sorted(instant.heard)}
        if heard:
            estimates = {context.name: mine, **heard}
            news = _news(estimates) if 3 in self._rules else estimates.keys()
            own, *others = (
                self._trusted(shared.estimate if name in news else shared.estimate.as_dependent())
                for name, shared in estimates.items()
            )
            partners = [
                Partner(name, other, self._sightings(instant, name), self._fixes.backing(name))
                for name, other in zip(heard, others, strict=True)
            ]
            estimate, health, instant.gated = self._fusion.fused(own, partners, health)
            estimate = self._parameters.bounded(estimate)
            if self._independence == "as split":
                frontier = frontier.merged(shared.frontier for shared in heard.values()).extended(
                    dict.fromkeys(heard, stamp(time)), context.team.fusion.frontier
                )
        if not is_sound(estimate, before):
            context.counts["results not finite"] += 1
            estimate = before.as_dependent()
        belief = state.belief
        if local.gaussian or estimate.mean is not before.mean:
            belief = local.absorb(belief, estimate.as_dependent() if 2 in self._rules else estimate)
        pedigree = frontier, stamp(time, later=1)
        return record(FilterState, (belief, *state[1:3], health, state.gated, pedigree))

    def _sightings(
        self, instant: InstantSightings, partner: str
    ) -> list[tuple[PairReading, SourceId]]:
        name, sightings = self._context.name, []
        made, heard = instant.made.get(partner, ()), instant.heard[partner].sightings
        for observer, subject, readings in (name, partner, made), (partner, name, heard):
            for _, label, value, noise, _ in readings:
                key = observer, label, subject
                sensor, source = self._sensors.get(key) or self._sensor_of_pair(*key)
                sightings.append((PairReading(sensor, value, noise), source))
        return sightings

    def _sensor_of_pair(
        self, observer: str, label: str, subject: str
    ) -> tuple[PartialSensor, SourceId]:
        """Return, and keep, a sensor as one of this robot's whole state and then a partner's."""
        context, size = self._context, self._size
        whole, own = len(context.prior.mean), observer == context.name
        mine, theirs = list(range(size)), list(range(whole, whole + size))
        sensor = (context.shared if own else context.team.members[observer]).sensors[label]
        seen = PartialSensor(sensor, mine + theirs if own else theirs + mine, whole + size)
        found = self._sensors[observer, label, subject] = seen, SourceId(observer, label, subject)
        return found

    def _trusted(self, estimate: Estimate) -> Estimate:
        if self._independence == "as split":
            return estimate
        return (
            estimate.as_dependent() if self._independence == "none" else estimate.as_independent()
        )


class PairwiseSplitCI(Pairwise):
    """Split covariance intersection under the three bookkeeping rules."""

    _independence = "as split"

    @staticmethod
    def review(team: Team) -> list[str]:
        return [*SplitCI.review(team), *Pairwise.review(team)]


class PairwiseCI(Pairwise):
    """Covariance intersection: nothing counts as independent, not even the sighting's noise."""

    _independence = "none"


class PairwiseNaive(Pairwise):
    """Fusion as if the robots' errors were independent, however often they have met."""

    _independence = "all"


def _news(estimates: dict[str, SharedEstimate]) -> set[str]:
    """Return the robots whose independent parts no other of these estimates can contain."""
    return {
        name
        for name, shared in estimates.items()
        if not any(o.frontier.holds(name, shared.fresh) for n, o in estimates.items() if n != name)
    }


def _memory(team: Team, name: str) -> float:
    """Return the lag of a late sighting, plus the slowest way there and back."""
    graph = team.graph
    there = (usual_hop(team, *link) for link in graph.out_edges(name))
    back = (usual_hop(team, *link) for link in graph.in_edges(name))
    return team.fusion.lag + max(there, default=0.0) + max(back, default=0.0)


def _patience(team: Team, observer: str, subject: str) -> float:
    """Return how long to wait for an answer: no time on a link that is declared lossy."""
    there, back = team.graph[observer][subject], team.graph.get_edge_data(subject, observer)
    if there["loss"] or (back is not None and back["loss"]):
        return 0.0
    if back is None:
        return float("inf")
    travel = there["delay"] + there["jitter"] + back["delay"] + back["jitter"]
    return float(travel + team.members[subject].period)
