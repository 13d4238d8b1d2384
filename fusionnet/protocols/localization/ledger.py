"""The ledger on the joint state: a robot runs the joint filter on all that it has heard.

Each control is entered with the time up to which it held. So a robot can tell missing odometry
from a steady control, and widens its estimate of whoever it lacks some of.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

from fusionnet.errors import InputError
from fusionnet.estimate import Estimate
from fusionnet.estimation.admission import reading_fault
from fusionnet.estimation.buffer import tick
from fusionnet.estimation.context import Context
from fusionnet.estimation.controls import HeldControl
from fusionnet.estimation.sums import SummedReadings
from fusionnet.estimation.team import TeamEstimator
from fusionnet.filters.arguments import checked_control
from fusionnet.filters.kalman import KalmanFilter
from fusionnet.limits import MAX_STATE_SIZE
from fusionnet.messaging.checks import checked_estimate
from fusionnet.messaging.hops import linked, slowest_hop
from fusionnet.messaging.inbox import Inbox
from fusionnet.models.base import controls_of
from fusionnet.protocols.base import Outcome, Outgoing
from fusionnet.protocols.ledger.book import Book
from fusionnet.protocols.ledger.entries import LedgerEntry
from fusionnet.protocols.ledger.window import review_window, travel_of
from fusionnet.protocols.localization.anchors import AnchorRequests, digest
from fusionnet.protocols.localization.brief import shortened, spelled_out
from fusionnet.protocols.localization.neighbourhood import (
    intersected_in_part,
    kept_by,
    neighbourhood,
)
from fusionnet.protocols.localization.odometry import OdometryEntries
from fusionnet.protocols.localization.relaying import Relaying
from fusionnet.records import Control, Input, Message, Reading
from fusionnet.team import Team

# Fusing an anchor redoes the whole window, so it must promise to cut some variance to this share.
_WORTHWHILE = 0.99
# Seconds for which the others may have driven when a robot starts without knowing of them.
_UNKNOWN_HEAD_START = 600.0
_MANY_ROBOTS = 10


class JointLedger:
    """Shares odometry, readings and sightings by id, and all that is older by CI of anchors."""

    def __new__(cls, context: Context) -> "JointLedger":
        """With `fusion.hops`, give the ledger of a neighbourhood."""
        return super().__new__(NeighbourhoodLedger if context.team.fusion.hops else cls)

    def __init__(self, context: Context) -> None:
        team, prior = neighbourhood(context.team, context.name), context.prior
        self._context, self._kept = context, team.members
        stamp = prior.time - _UNKNOWN_HEAD_START if context.restarted else team.start
        priors = {name: m.prior.at(min(stamp, team.start)) for name, m in team.members.items()}
        priors[context.name] = prior
        self._relaying = Relaying(context)
        self._book = Book(context, self._check, self._relaying.wants)
        memory = self._book.memory
        self._estimator = own = TeamEstimator(replace(context, team=team), priors, memory, True)
        self._readings = SummedReadings(own, team, own.places, own.follows)
        self._like = own.at(prior.time)
        self._inbox = Inbox(context.counts)
        self._odometry = OdometryEntries(context)
        self._requests = AnchorRequests(slowest_hop(context.team, context.name))
        self._takes_brief: dict[str | None, bool] = {}
        self._published = -math.inf

    @staticmethod
    def review(team: Team) -> list[str]:
        names = team.members if team.fusion.hops else list(team.members)[:1]
        most = max(len(kept_by(team, name)) for name in names)
        size = most * len(next(iter(team.members.values())).prior.mean)
        if size > MAX_STATE_SIZE:
            raise InputError(
                f"fusion.rule: ledger runs on the joint state, which has {size} components here; "
                f"the limit is {MAX_STATE_SIZE}. Set fusion.hops, or use split-ci"
            )
        for name, member in team.members.items():
            if type(member.make_filter()) is not KalmanFilter:
                raise InputError(
                    f"fusion.rule: ledger runs the joint extended Kalman filter, but {name} has "
                    "another; change filter.kind, or use split-ci or ci"
                )
        notes = review_window(team)
        if most > _MANY_ROBOTS and team.fusion.hops is None:
            notes.append(
                f"Under ledger each of the {most} robots runs and redoes the filter of the whole "
                "team, which is slow; with fusion.hops it costs the same at any size."
            )
        return notes

    def observe(self, item: Input) -> None:
        context = self._context
        if isinstance(item, Control):
            checked_control(item.value, context.member.model)
            if tick(item.time) < tick(self._odometry.entered):
                # Others have been told of that time, so the control holds only from its end.
                context.counts["inputs too late"] += 1
            if item.time >= self._odometry.steered:
                self._odometry.steer(item, self._estimator.holds_until(item))
        elif item.subject in context.team.members and item.subject not in self._kept:
            context.counts["sightings of a robot beyond fusion.hops"] += 1
        elif self._estimator.admit(item) is not None:
            self._use(self._book.write(item))

    def receive(self, message: Message) -> None:
        message = spelled_out(message)
        if not (digests := AnchorRequests.check(message)) or "anchor" in message.body:
            like = self._anchor_for(message.sender, self._like)
            checked_estimate(message.body.get("anchor"), like, message.time)
        self._relaying.check(message)
        for entry in self._book.read(message):
            self._use(entry)
        for origin in self._relaying.hear(message):
            self._book.offer(message.sender, origin)
        self._inbox.put(message)
        self._takes_brief[message.sender] = digests

    def publish(self, time: float) -> Sequence[Outgoing]:
        self._enter_controls(time)
        self._published = time
        return self._outgoing(time)

    def fuse(self, time: float) -> Outcome:
        self._enter_controls(time)
        messages = self._inbox.take()
        with_anchors = [message for message in messages if "anchor" in message.body]
        with_anchors.sort(key=_anchor_time)
        for _, group in groupby(with_anchors, lambda message: tick(_anchor_time(message))):
            together = list(group)
            if tick(_anchor_time(together[0])) < tick(self._estimator.earliest):
                self._context.counts["anchors too old"] += 1
            else:
                self._intersect(together, _anchor_time(together[0]))
        for message in messages:
            self._requests.compare(message, self._estimator.at)
        eager = self._context.team.fusion.eager and self._published == time
        replies = self._outgoing(time, only_news=True) if eager else ()
        self._book.close(time)
        estimate = self._estimator.of(self._estimator.estimate(time), self._context.name)
        return Outcome(estimate, messages, replies)

    def _outgoing(self, time: float, only_news: bool = False) -> Sequence[Outgoing]:
        outgoing = self._book.outgoing(time, only_news=only_news, **self._relaying.keys(time))
        keys = self._anchor_keys(time, [str(neighbour) for _, neighbour in outgoing])
        messages = []
        for (body, to), more in zip(outgoing, keys, strict=True):
            whole, brief = {**body, **more}, "digest" in more and self._takes_brief.get(to)
            messages.append(Outgoing(shortened(whole) if brief else whole, to))
        return messages

    def _anchor_keys(self, time: float, neighbours: list[str]) -> list[dict[str, Any]]:
        anchor = self._estimator.at(time - self._book.window).as_dependent()
        for neighbour in self._book.given_up():
            self._requests.doubt(anchor.time, neighbour)
        summary = digest(anchor)
        return [self._requests.keys(anchor, summary, neighbour, time) for neighbour in neighbours]

    def _anchor_for(self, neighbour: str, joint: Estimate) -> Estimate:
        return joint

    def _intersect(self, messages: list[Message], time: float) -> None:
        bar = _WORTHWHILE * self._estimator.at(time).covariance.diagonal()
        anchors = (message.body["anchor"] for message in messages)
        if tighter := [anchor for anchor in anchors if (anchor.covariance.diagonal() < bar).any()]:
            self._estimator.intersect(tighter, time)
            self._requests.doubt(time)

    def _enter_controls(self, time: float) -> None:
        for control, until in self._odometry.cut(time):
            self._use(self._book.write(control, until))

    def _check(self, entry: LedgerEntry) -> None:
        team, item = self._context.team, entry.item
        if isinstance(item, Control):
            if len(item.value) != controls_of(model := team.members[entry.origin].model):
                checked_control(item.value, model)
        elif fault := reading_fault(team, entry.origin, item):
            raise InputError(f"the message holds {fault}")

    def _use(self, entry: LedgerEntry) -> None:
        estimator, item, origin = self._estimator, entry.item, entry.origin
        if origin not in self._kept:
            return
        if isinstance(item, Reading):
            if estimator.takes(item.time) and (item.subject or origin) in self._kept:
                self._readings.add(origin, item, entry.rank)
        elif tick(entry.until) >= tick(estimator.earliest):
            held = HeldControl(max(item.time, estimator.earliest), item.value, entry.until)
            estimator.steer(origin, held, entry.rank)


class NeighbourhoodLedger(JointLedger):
    """Keeps the robots within `fusion.hops`. What lies beyond comes by CI, in every period.

    An anchor is of the robots that both ends of its link keep, and only as old as their entries
    take to arrive.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        team = context.team
        self._age = min(travel_of(team), self._book.window)
        self._common = {
            other: [robot for robot in kept_by(team, other) if robot in self._kept]
            for other in linked(team, context.name)
        }

    def _anchor_keys(self, time: float, neighbours: list[str]) -> list[dict[str, Any]]:
        anchor = self._estimator.at(time - self._age)
        return [{"anchor": self._anchor_for(neighbour, anchor)} for neighbour in neighbours]

    def _anchor_for(self, neighbour: str, joint: Estimate) -> Estimate:
        return self._estimator.of(joint, *self._common[neighbour])

    def _intersect(self, messages: list[Message], time: float) -> None:
        estimator, parts = self._estimator, []
        own = estimator.at(time)
        for message in messages:
            anchor, places = message.body["anchor"], estimator.places(*self._common[message.sender])
            if (
                anchor.covariance.diagonal() < _WORTHWHILE * own.covariance.diagonal()[places]
            ).any():
                parts.append((anchor, places))
        if parts:
            estimator.apply(time, partial(intersected_in_part, parts=parts, poses=estimator.poses))


def _anchor_time(message: Message) -> float:
    return float(message.body["anchor"].time)
