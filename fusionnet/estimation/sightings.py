"""The fusion of all sightings that involve a robot at one instant.

Each robot shares its estimate for that instant from before this fusion. So a shared estimate
descends only from earlier instants, and the noise of a sighting is in none of the estimates that
it is fused with, by whatever path and in whatever order the messages came.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from fusionnet.estimate import Estimate
from fusionnet.estimation.gate import SourceId
from fusionnet.estimation.isolation import HEALTHY, IsolationSettings, SensorHealth
from fusionnet.filters.linearisation import LinearisedSensor, first_order
from fusionnet.filters.relative import (
    Independence,
    PairReading,
    linearise_together,
    observation,
    of_own_state,
    pair_estimate,
    sighting_distance,
)
from fusionnet.filters.straightness import StraightSensors
from fusionnet.filters.yaw import YawHypotheses
from fusionnet.filters.yaw_sightings import sighted, without_its_yaw
from fusionnet.fusion.intersection import split_update
from fusionnet.fusion.operands import Criterion
from fusionnet.tracing import audited


class Partner(NamedTuple):
    """Another robot's estimate, and the sightings between the two with their sources.

    `backing` is the time of the latest fix, not this robot's own, that has reached the partner.
    """

    name: str
    estimate: Estimate
    sightings: Sequence[tuple[PairReading, SourceId]]
    backing: float


class Accepted(NamedTuple):
    """The sightings of one partner that passed the gate, and their lines about `pair`."""

    name: str
    other: Estimate
    pair: Estimate
    sightings: list[PairReading]
    lines: list[LinearisedSensor]


class SightingUpdate(NamedTuple):
    """How a `robot` fuses sightings. Without `biases` a sensor's dependent share is ignored."""

    robot: str
    independence: Independence
    criterion: Criterion
    isolation: IsolationSettings
    biases: bool
    straight: StraightSensors

    @audited
    def fused(
        self, own: Estimate, partners: Sequence[Partner], health: SensorHealth
    ) -> tuple[Estimate, SensorHealth, int]:
        """Return the estimate given all partners, the sensors' health, and how many were unused."""
        first, observations = own, []
        own, accepted, health, unused = self.accepted(own, partners, health)
        if type(own) is YawHypotheses:
            seen = [(each.other, each.sightings) for each in accepted]
            return sighted(own, seen, self.criterion, self.independence != "none"), health, unused
        for name, other, pair, used, lines in accepted:
            if own is not first:
                # An estimate that has given way needs its sightings linearised again.
                pair = pair_estimate(own, other)
                lines = [line for each in used if (line := first_order(*each, pair))]
            if lines:
                key = name, len(lines)
                whole = linearise_together(used, lines, pair, partial(self.straight.holds, key))
                observations.append(
                    observation(lines, whole, other, self.independence, self.biases)
                )
        return split_update(own, observations, self.criterion), health, unused

    def accepted(
        self, own: Estimate, partners: Sequence[Partner], health: SensorHealth
    ) -> tuple[Estimate, list[Accepted], SensorHealth, int]:
        """Gate the sightings. The estimate comes back wider if it has given way to one."""
        accepted, unused = [], 0
        for name, other, sightings, backing in partners:
            other, readings = without_its_yaw(own, other, [each for each, _ in sightings])
            pair, used, lines = pair_estimate(own, other), [], []
            for sighting, (_, source) in zip(readings, sightings, strict=True):
                if (line := first_order(*sighting, pair)) is None:
                    continue
                judged, passed = self._gated(sighting, line, pair, own, other)
                if health is not HEALTHY or not passed:
                    seen = of_own_state(judged, own, other)
                    health, start = health.weigh(source, seen, own, passed, self.isolation, backing)
                    passed = start is not None
                    if start is not None and start is not own:
                        own, pair = start, pair_estimate(start, other)
                unused += not passed
                if passed:
                    used.append(sighting)
                    lines.append(line)
            accepted.append(Accepted(name, other, pair, used, lines))
        return own, accepted, health, unused

    def _gated(
        self,
        sighting: PairReading,
        line: LinearisedSensor,
        pair: Estimate,
        own: Estimate,
        other: Estimate,
    ) -> tuple[LinearisedSensor, bool]:
        """Return the line by which a sighting is judged, and whether it passes the gate."""
        gate = self.isolation.gate
        if gate == math.inf or sighting_distance(line, own, other) <= gate:
            return line, True
        line = linearise_together([sighting], [line], pair)
        return line, line.bent and sighting_distance(line, own, other) <= gate
