"""Fault detection and isolation: what a run of rejections means, and what is done about it.

While other evidence bears the estimate out, the sensor is set aside until it agrees again.
Otherwise the filter may be lost, so it gives way to the sensor. It then keeps the answer that it
gave up, as an ambiguity: claims cover both, and a reading that fits the old one brings it back.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.estimation.context import Context
from fusionnet.estimation.diagnosis import IN_DOUBT, SET_ASIDE, Condition
from fusionnet.estimation.gate import PATIENCE, SourceId, is_sound
from fusionnet.estimation.suspects import Suspect, distance, gain, ignorance, spread_of, telling
from fusionnet.filters.gate import widen
from fusionnet.filters.linearisation import LinearisedSensor
from fusionnet.models.base import position_indices

# So many readings in a row are no accident: they widen the claim, or take a sensor back.
_SEVERAL = 3
# After so many disagreements, a sensor that the others contradict is set aside.
_STRIKES = 5
# After this many seconds, a silent suspect is no longer followed, and a recovery is over.
_SILENCE = 10.0
# A robot waits for news of a fix that is at most this many sightings away.
_FARTHEST_FIX = 8


class IsolationSettings(NamedTuple):
    """`wait` is how long the neighbours' evidence may take, and `hold` how long doubt lasts.

    A source that disagrees before the time `settled` has no record that could speak against it,
    though the covariance at the `start` may. Nor is there one from the seconds spent `finding` the
    position. The others' sensors are `redundant` if they can show up one of their own.
    """

    gate: float
    wait: float
    hold: float
    settled: float
    redundant: bool = True
    start: Array | None = None
    finding: float = 0.0


def isolation_settings(context: Context, gate: float) -> IsolationSettings:
    """Return an agent's settings. Among robots, a fix may be many sightings away."""
    team, period = context.team, context.member.period
    links = team.graph.pred[context.name].items()
    turns = {name: m.period * m.publish_every for name, _ in links for m in [team.members[name]]}
    hop = max((4 * turns[name] + link["delay"] + link["jitter"] for name, link in links), default=0)
    hops = min(len(team.members) - 1, _FARTHEST_FIX) if team.kind.own_state else 1
    settled = context.prior.time + _STRIKES * period
    others = (m.sensors.values() for name, m in team.members.items() if name != context.name)
    enough = 2 * len(position_indices(context.member.model.components))
    values = sum(len(sensor.noise) for sensor in islice(chain.from_iterable(others), enough))
    redundant = team.kind.own_state or values >= enough
    return IsolationSettings(gate, hops * hop, team.fusion.ambiguity, settled, redundant)


@dataclass(frozen=True)
class Ambiguity:
    """If the source has been off by `offset` ever `since`, the state is the estimate less `shift`.

    So many readings of other sources have spoken `against` that.
    """

    since: float
    until: float
    offset: Array
    shift: Array
    against: int = 0


@dataclass(frozen=True)
class SensorHealth:
    """The sources that are in doubt. Like a belief, it is immutable and can be taken back.

    The estimate last gave way to a sensor at the time `gave_way`, if that was lately.
    """

    suspects: Mapping[SourceId, Suspect] = field(default_factory=dict)
    ambiguities: Mapping[SourceId, Ambiguity] = field(default_factory=dict)
    gave_way: float = -math.inf

    def weigh(
        self,
        source: SourceId,
        line: LinearisedSensor,
        estimate: Estimate,
        passed: bool,
        settings: IsolationSettings,
        backing: float = math.inf,
    ) -> tuple["SensorHealth", Estimate | None]:
        """Judge a reading that has `passed` the gate, or not.

        Return the health after it, and the estimate that it is to update, or None if it is not
        to be used. For a sighting, `backing` is when the other robot last had news of a fix.
        """
        line = telling(line, estimate)
        if not passed and (back := self._reverted(source, line, estimate, settings, backing)):
            return back
        suspect = self.suspects.get(source)
        if suspect is None and passed:
            return self._using(source, line, estimate, settings, backing)
        y, S = line.innovation, spread_of(line, estimate)
        if suspect is None:
            since = self.ambiguities[source].since if source in self.ambiguities else estimate.time
            gross, evidence = distance(y, S) > 2 * settings.gate, ignorance(line, estimate)
            suspect = Suspect(since, estimate.time, y, y, line, evidence, gross, backing > since)
            if since < settings.settled + settings.finding and not _start_rules_out(line, settings):
                suspect = replace(suspect, without={}, redundant=settings.redundant)
            return self._with(source, suspect), None
        if passed and not _nearer(y, suspect.offset, S):
            if suspect.aside and suspect.agreed + 1 < _SEVERAL:
                return self._with(source, replace(suspect, agreed=suspect.agreed + 1)), None
            return self._with(source, None)._using(source, line, estimate, settings, backing)
        if backing > suspect.since and not suspect.backed:
            suspect = replace(suspect, backed=True, evidence=None, votes={})
        suspect = suspect.again(line, estimate, not passed).checked(settings.gate)
        health, start = self._judged(source, suspect, estimate, settings)
        return (
            (health, None)
            if start is None
            else health._using(source, line, start, settings, backing)
        )

    def fused(self, before: Estimate, after: Estimate, gate: float, votes: int) -> "SensorHealth":
        """Return the health after a fusion with so many neighbours."""
        move = before.space.minus(after.mean, before.mean)
        if distance(move, before.covariance) > gate + 4 * len(move):
            return self._without_evidence()
        suspects = {key: one.informed(before, after, votes) for key, one in self.suspects.items()}
        return replace(self, suspects=suspects)

    def moved(self, F: Array, Q: Array, after: Estimate) -> "SensorHealth":
        """Return the health after a prediction that gave the estimate `after`."""
        suspects, variances = dict(self.suspects), after.covariance.diagonal()
        for source, suspect in self.suspects.items():
            if suspect.evidence is not None:
                silent = after.time > suspect.latest + _SILENCE
                suspects[source] = (
                    replace(suspect, evidence=None) if silent else suspect.moved(F, Q, variances)
                )
        ambiguities = {
            source: replace(one, shift=F @ one.shift)
            for source, one in self.ambiguities.items()
            if after.time < one.until
        }
        lately = self.gave_way if after.time < self.gave_way + _SILENCE else -math.inf
        return _health(suspects, ambiguities, lately)

    def is_open(self) -> bool:
        """Return whether there is anything that a prediction has to carry along."""
        followed = any(suspect.evidence is not None for suspect in self.suspects.values())
        return followed or bool(self.ambiguities) or self.gave_way > -math.inf

    def rejects(self, source: SourceId) -> bool:
        """Return whether the latest reading of a source went unused."""
        return (one := self.suspects.get(source)) is not None and (one.aside or one.run > 0)

    def trusts(self, source: SourceId) -> bool:
        """Return whether a source is neither set aside nor in doubt."""
        aside = source in self.suspects and self.suspects[source].aside
        return not aside and source not in self.ambiguities

    def conditions(self, agent: str) -> list[Condition]:
        """Return what an agent is to report of its own sensors."""
        aside = [(SET_ASIDE, source) for source, one in self.suspects.items() if one.aside]
        found = aside + [(IN_DOUBT, source) for source in self.ambiguities]
        return [(kind, source.label) for kind, source in found if source.agent == agent]

    def undecided(self, estimate: Estimate) -> list[Array]:
        """Return how far off the estimate may be, going by rejections that are unexplained."""
        open_ = (suspect for suspect in self.suspects.values() if not suspect.aside)
        return [shift for suspect in open_ for shift in suspect.shifts(estimate)]

    def ambiguous(self, estimate: Estimate) -> dict[str, Array]:
        """Return, by name, the shifts of lasting doubts, which are those of the neighbours too."""
        shifts = {f"{key.agent}: {key.label}": one.shift for key, one in self.ambiguities.items()}
        for key, suspect in self.suspects.items():
            for index, shift in enumerate(suspect.shifts(estimate) if suspect.aside else ()):
                shifts[f"{key.agent}: {key.label}: {index}"] = shift
        return shifts

    def _judged(
        self, source: SourceId, suspect: Suspect, estimate: Estimate, settings: IsolationSettings
    ) -> tuple["SensorHealth", Estimate | None]:
        """Decide on a source that has disagreed once more."""
        time, line, passed = estimate.time, suspect.line, not suspect.run
        if passed and suspect.strikes < _STRIKES and suspect.votes and not suspect.aside:
            # Let in, it would pull the estimate along before the others have shown it wrong.
            return self._with(source, replace(suspect, run=1)), None
        support = suspect.support(settings.gate, time - settings.wait)
        opponents = self._opponents(source, suspect)
        if support >= opponents:
            aside = suspect.aside or suspect.strikes >= _STRIKES
            # One word against another, and neither has a record.
            tied = aside and support == opponents and suspect.since < settings.settled
            first = suspect.offset if aside else suspect.first
            health = self._with(source, replace(suspect, aside=aside, undecided=tied, first=first))
            return health._with_ambiguity(source, None) if aside else health, None
        # The source still reads what it would if it had jumped and the estimate were right.
        S = spread_of(line, estimate)
        bound = max(settings.gate, distance(line.innovation, S) / 4)
        jumped = distance(line.innovation - suspect.first, S) <= bound
        start, lasting = estimate, replace(suspect, aside=False, undecided=suspect.run >= _SEVERAL)
        if passed:
            steady = 3 * distance(suspect.offset - suspect.first, S) < distance(suspect.first, S)
            jumped &= suspect.gross or suspect.aside or (steady and suspect.strikes >= _STRIKES)
            health = self._with(source, None if jumped or suspect.strikes >= _STRIKES else lasting)
        else:
            waited = time >= suspect.since + (0.0 if source.subject else settings.wait)
            if suspect.run >= PATIENCE and waited:
                start = widen(estimate, line.innovation, line)
            if start is estimate or not is_sound(start, estimate):
                return self._with(source, lasting), None
            health = replace(self._with(source, None)._without_evidence(), gave_way=time)
        if jumped and settings.hold:
            known = self.ambiguities.get(source)
            offset, shift = suspect.first, np.zeros(len(estimate.mean))
            if known is not None and known.offset.shape == offset.shape:
                offset, shift = offset + known.offset, known.shift
            ambiguity = Ambiguity(suspect.since, time + settings.hold, offset, shift)
            health = health._with_ambiguity(source, ambiguity)
        return health, start

    def _opponents(self, source: SourceId, suspect: Suspect) -> int:
        """Count the sources that dispute what this one does. Two robots' sightings are one."""
        parties = {
            frozenset((key.agent, key.subject)) if key.subject else key
            for key, other in {**self.suspects, source: suspect}.items()
            if other.backed
            and other.strikes > 1
            and other.evidence is not None
            and suspect.overlaps(other.line.H)
        }
        return max(len(parties), 1)

    def _using(
        self,
        source: SourceId,
        line: LinearisedSensor,
        estimate: Estimate,
        settings: IsolationSettings,
        backing: float,
    ) -> tuple["SensorHealth", Estimate]:
        """Let a reading that is used count as evidence, and carry the ambiguities through it."""
        y, H, R = line.innovation, line.H, line.noise
        suspects, ambiguities = dict(self.suspects), dict(self.ambiguities)
        for key, suspect in self.suspects.items():
            # A robot with no fix behind it, or a source in doubt, can speak only against the like.
            sound = source not in ambiguities and backing > suspect.since
            if key != source and (sound or not suspect.backed):
                suspects[key] = suspect.witnessed(source, H, R)
        for key, one in self.ambiguities.items():
            if key != source and backing <= one.since:
                continue
            own = key == source and one.offset.shape == y.shape
            apart = H @ one.shift - (one.offset if own else 0.0)
            against = one.against + (
                key != source and distance(y + apart, spread_of(line, estimate)) > settings.gate
            )
            shift = one.shift - gain(estimate.covariance, H, R) @ apart
            ambiguities[key] = replace(one, shift=shift, against=against)
            if against >= _SEVERAL:
                del ambiguities[key]
        return _health(suspects, ambiguities, self.gave_way), estimate

    def _reverted(
        self,
        source: SourceId,
        line: LinearisedSensor,
        estimate: Estimate,
        settings: IsolationSettings,
        backing: float,
    ) -> tuple["SensorHealth", Estimate] | None:
        """Go back to an answer that was given up, if a rejected reading fits it."""
        for key, one in self.ambiguities.items():
            if key != source and backing <= one.since:
                continue
            if (
                distance(line.innovation + line.H @ one.shift, spread_of(line, estimate))
                > settings.gate
            ):
                continue
            mean = estimate.space.plus(estimate.mean, -one.shift)
            # The shift was itself measured, so the old answer is less sure than the estimate.
            dependent = estimate.dependent + 2 * estimate.covariance
            old = trusted_estimate(
                mean, dependent, estimate.independent, estimate.time, estimate.angles
            )
            return self._with(source, None)._with_ambiguity(key, None), old
        return None

    def _without_evidence(self) -> "SensorHealth":
        """Forget what bore the estimate out, because the estimate has given way."""
        suspects = {key: replace(s, evidence=None, votes={}) for key, s in self.suspects.items()}
        return replace(self, suspects=suspects)

    def _with(self, source: SourceId, suspect: Suspect | None) -> "SensorHealth":
        others = {key: one for key, one in self.suspects.items() if key != source}
        return replace(self, suspects=others if suspect is None else others | {source: suspect})

    def _with_ambiguity(self, source: SourceId, ambiguity: Ambiguity | None) -> "SensorHealth":
        others = {key: one for key, one in self.ambiguities.items() if key != source}
        return replace(
            self, ambiguities=others if ambiguity is None else others | {source: ambiguity}
        )


HEALTHY = SensorHealth()


def _health(
    suspects: Mapping[SourceId, Suspect], ambiguities: Mapping[SourceId, Ambiguity], gave_way: float
) -> SensorHealth:
    calm = not suspects and not ambiguities and gave_way == -math.inf
    return HEALTHY if calm else SensorHealth(suspects, ambiguities, gave_way)


def _start_rules_out(line: LinearisedSensor, settings: IsolationSettings) -> bool:
    """Return whether a reading is grossly off even for what was known at the start."""
    if settings.start is None:
        return False
    spread = line.H @ settings.start @ line.H.T + line.noise
    return distance(line.innovation, spread) > 2 * settings.gate


def _nearer(innovation: Array, offset: Array, spread: Array) -> bool:
    """Return whether a reading is nearer to the rejected ones than to the prediction."""
    alike = innovation.shape == offset.shape
    return alike and distance(innovation - offset, spread) < distance(innovation, spread)
