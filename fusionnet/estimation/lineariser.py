"""How a filter takes a nonlinear reading: as it is, or as a line that allows for bending."""

import math
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

from fusionnet.estimate import Estimate
from fusionnet.estimation.context import Context
from fusionnet.estimation.fading import Fading
from fusionnet.filters.base import Filter
from fusionnet.filters.curvature import Curvature, less_sure
from fusionnet.filters.kalman import KalmanFilter
from fusionnet.filters.linearisation import LinearisedSensor
from fusionnet.filters.straightness import StraightSensors
from fusionnet.filters.yaw import YawHypotheses, as_hypotheses
from fusionnet.limits import MAX_VALUE
from fusionnet.models.base import Sensor, position_indices
from fusionnet.models.sightings import Sighting
from fusionnet.records import Reading


class Lineariser:
    """Remembers for one estimator which sensors are `straight`, and how the others have bent.

    `first_place` gives the component at which the state of an agent's subject begins.
    """

    def __init__(self, context: Context, first_place: Callable[[str], int]) -> None:
        position = position_indices(context.member.model.components)
        self.straight = StraightSensors()
        self.curvature = Curvature(position, context.prior.time)
        self.fading = Fading(position, context.member.period)
        self._context, self._first_place, self._axes = context, first_place, len(position)

    def line(
        self, agent: str, reading: Reading, sensor: Sensor, estimate: Estimate
    ) -> LinearisedSensor | None:
        """Return the linear sensor that stands for a reading, if it has any usable value."""
        team, (_, label, value, noise, _) = self._context.team, reading
        members = team.members.values() if team.kind.shared_state else [team.members[agent]]
        sensors = (s for m in members for s in m.sensors.values() if not isinstance(s, Sighting))
        # Values, from whichever sensors, are taken to fix as many coordinates and angles.
        model = self._context.member.model
        unknowns = len(position_indices(model.components)) + len(model.angles)
        fixed = sum(len(s.noise) for s in islice(sensors, unknowns)) >= unknowns
        line = self.curvature.line((agent, label), sensor, value, noise, estimate, fixed)
        if fixed and line is not None and line.bent:
            self.fading.begin(self._first_place(agent), estimate)
        return line

    def for_filter(
        self, local: Filter[Any], belief: Any, agent: str, reading: Reading, sensor: Sensor
    ) -> tuple[Reading, Sensor]:
        """Return the reading and the sensor to give a filter with one mode, or one for each yaw."""
        if type(belief) is YawHypotheses:
            return self.for_hypotheses(belief, agent, reading, sensor)
        _, label, value, noise, _ = reading
        estimate = belief if local.gaussian else local.estimate(belief)
        if self.straight.holds((agent, label), sensor, value, noise, estimate):
            self.curvature.settle((agent, label))
        else:
            line = self.line(agent, reading, sensor, estimate)
            # The extended filter would only work the same Jacobian out again.
            if line is not None and (line.bent or type(local) is KalmanFilter):
                return reading._replace(value=line.innovation, noise=None), line
        return reading, sensor

    def for_vague_pair(
        self, agent: str, reading: Reading, sensor: Sensor, pair: Estimate, line: LinearisedSensor
    ) -> LinearisedSensor | None:
        """Return the line for a sighting that bends over a pair's estimate, given the usual one.

        A range or a direction alone leaves a ring or a ray, on which no number of them settles.
        """
        _, label, value, noise, subject = reading
        if len(sensor.noise) >= self._axes:
            return line
        return self.curvature.line((agent, label, subject), sensor, value, noise, pair, False)

    def for_hypotheses(
        self, moments: Estimate, agent: str, reading: Reading, sensor: Sensor
    ) -> tuple[Reading, Sensor]:
        """Return one line for all hypotheses, if a sensor bends over their vague position."""
        bare, key = getattr(sensor, "without_arm", sensor), (agent, reading.sensor)
        if bare.linear or bare.jacobian(moments.mean)[:, moments.rotations[0] :].any():
            return reading, sensor
        if self.straight.holds(key, bare, reading.value, reading.noise, moments):
            self.curvature.settle(key)
        elif (line := self.line(agent, reading, bare, moments)) is not None and line.bent:
            return reading._replace(value=line.innovation, noise=None), line
        return reading, sensor


def updated_belief(filter: Filter[Any], belief: Any, reading: Reading, sensor: Sensor) -> Any:
    """Return the belief given a reading, or `belief` itself if the reading was not used."""
    if type(belief) is YawHypotheses:
        stale = getattr(sensor, "stale", None)
        wider: Any = belief if stale is None else belief.moved(partial(less_sure, moves=stale))
        wider = as_hypotheses(wider, belief.yaw)
        if (updated := wider.updated(filter, reading.value, sensor, reading.noise)) is wider:
            return belief
    elif (stale := getattr(sensor, "stale", None)) is not None:
        wider = filter.absorb(belief, less_sure(filter.estimate(belief), stale))
        if (updated := filter.update(wider, reading.value, sensor, reading.noise)) is wider:
            return belief
    else:
        updated = filter.update(belief, reading.value, sensor, reading.noise)
    absurd = type(updated) is Estimate and not math.hypot(*updated._mean.tolist()) < MAX_VALUE
    return belief if absurd else updated
