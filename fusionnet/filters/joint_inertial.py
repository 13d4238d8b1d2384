"""The joint filter of bodies with IMUs, which keeps apart those whose yaw is unknown.

Hypotheses on the joint state would multiply from body to body. So each such body has its own, and
takes sightings by covariance intersection. It joins the others once it has found its yaw.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.filters.arguments import checked_reading
from fusionnet.filters.joint import JointFilter, JointModel, PartialSensor, marginal
from fusionnet.filters.kalman import KalmanFilter
from fusionnet.filters.linearisation import first_order
from fusionnet.filters.relative import PairReading, pair_estimate, sighting_distance
from fusionnet.filters.yaw import YawHypotheses, as_hypotheses, extended, has_unknown_yaw
from fusionnet.filters.yaw_sightings import sighted, without_its_yaw
from fusionnet.models.base import Sensor

# A fusion that cuts a body's variance to this share has told it more than its hypotheses knew.
_BETTER = 0.5
# A body joins once its yaw, widened for that, has a standard deviation below this, in radians.
_JOINING = 0.3


class PartlyAligned(Estimate):
    """A joint estimate in which the bodies that are `apart` have the moments of their hypotheses.

    How their errors are correlated with the others' is not known, and is written as zero.
    """

    __slots__ = ("apart",)

    apart: Mapping[int, YawHypotheses]


class InertialJointFilter(JointFilter):
    """The `JointFilter` of a model whose bodies each have an attitude."""

    def __init__(self, model: JointModel, gate: float | None = None) -> None:
        super().__init__(model, gate)
        self._own = [KalmanFilter(each, gate, "independent") for each in model.models]
        self._size = len(model.models[0].components)
        self._yaw = model.models[0].components.index("rz")

    def predict(self, estimate: Estimate, dt: float, control: Any = None) -> Estimate:
        """Return the estimate `dt` seconds later, given a list of the bodies' samples."""
        controls = control or [None] * len(self._own)
        apart = self._apart(estimate, [i for i, each in enumerate(controls) if each is not None])
        moved = {
            index: one.moved(partial(self._own[index].predict, dt=dt, control=controls[index]))
            for index, one in apart.items()
        }
        return self._with(super().predict(estimate, dt, control), moved)

    def update(
        self, estimate: Estimate, reading: ArrayLike, sensor: Sensor, noise: ArrayLike | None = None
    ) -> Estimate:
        """Return the estimate given a reading. One of a body that is apart changes only such."""
        bodies = self._bodies(sensor.places) if isinstance(sensor, PartialSensor) else []
        apart = self._apart(estimate, bodies)
        if not isinstance(sensor, PartialSensor) or apart.keys().isdisjoint(bodies):
            updated = super().update(estimate, reading, sensor, noise)
            return estimate if updated is estimate else self._with(updated, apart)
        taken = PairReading(sensor.whole, *checked_reading(reading, sensor, noise))
        if len(bodies) == 1:
            body = bodies[0]
            new = {
                body: apart[body].updated(self._own[body], taken.value, sensor.whole, taken.noise)
            }
        else:
            new = {
                i: self._sighted(estimate, apart, i, bodies, taken) for i in bodies if i in apart
            }
        unused = all(one is apart[index] for index, one in new.items())
        return estimate if unused else self._with(estimate, {**apart, **new})

    def absorb(self, belief: Estimate, /, fused: Estimate) -> Estimate:
        """Return `fused`, with the hypotheses of each body that it has left much as it was."""
        if type(belief) is not PartlyAligned:
            return fused
        before, after, kept = belief.covariance, fused.covariance, dict[int, Estimate]()
        for body, hypotheses in belief.apart.items():
            own = slice(body * self._size, (body + 1) * self._size)
            added = after[own, own] - before[own, own]
            ratios = after.diagonal()[own] / before.diagonal()[own].clip(1e-300)
            still = np.array_equal(fused.mean[own], belief.mean[own])
            if still and added.any() and ratios.min() >= 1 and not added[self._yaw - 2 :].any():
                # A wider position or velocity is wider in every hypothesis.
                kept[body] = hypotheses.moved(partial(_widened, added=added))
            elif ratios.min() > _BETTER and ratios.max() < 1 + 1e-9:
                kept[body] = hypotheses
        return self._with(fused, kept)

    def keeps_apart(self, estimate: Estimate, places: list[int]) -> bool:
        """Return whether any of these components is of a body whose yaw is unknown."""
        apart = getattr(estimate, "apart", ())
        return any(body in apart or self._is_lost(estimate, body) for body in self._bodies(places))

    def _bodies(self, places: list[int]) -> list[int]:
        return [place // self._size for place in places[:: self._size]]

    def _is_lost(self, estimate: Estimate, body: int) -> bool:
        return has_unknown_yaw(estimate, body * self._size + self._yaw)

    def _apart(self, estimate: Estimate, bodies: list[int]) -> dict[int, Any]:
        """Return the estimate's hypotheses, and new ones for those of `bodies` that need them."""
        apart: dict[int, Any] = dict(getattr(estimate, "apart", {}))
        for body in bodies:
            if body not in apart and self._is_lost(estimate, body):
                apart[body] = as_hypotheses(marginal(estimate, self.model.places(body)), self._yaw)
        return apart

    def _sighted(
        self,
        estimate: Estimate,
        apart: Mapping[int, YawHypotheses],
        body: int,
        pair: list[int],
        reading: PairReading,
    ) -> Estimate:
        """Return a body's hypotheses given a sighting, or as they are if the gate rejects that."""
        own, size, observes = apart[body], self._size, body == pair[0]
        other = marginal(estimate, self.model.places(pair[observes]))
        places = np.roll(np.arange(2 * size), 0 if observes else size).tolist()
        reading = reading._replace(sensor=PartialSensor(reading.sensor, places, 2 * size))
        other, sightings = without_its_yaw(own, other, [reading])
        for mode in own.modes:
            line = first_order(*sightings[0], pair_estimate(mode, other))
            if line is not None and sighting_distance(line, mode, other) <= self.gate:
                return sighted(own, [(other, sightings)])
        return own

    def _with(self, joint: Estimate, bodies: Mapping[int, Estimate]) -> Estimate:
        """Return the joint estimate with these bodies' own in their places.

        Those that have found their yaw join. Dividing each covariance by its share of the bodies
        bounds whatever correlation there is between them and the others.
        """
        if not bodies:
            return joint
        bound = _JOINING**2 / len(self._own)
        apart = {
            index: as_hypotheses(one, self._yaw)
            for index, one in bodies.items()
            if type(one) is YawHypotheses or one.covariance[self._yaw, self._yaw] > bound
        }
        together = len(self._own) - len(apart)
        factor = together / max(len(self._own) - len(bodies), 1)
        mean, Pd, Pi = joint.mean.copy(), factor * joint.dependent, factor * joint.independent
        for index, one in bodies.items():
            block = slice(index * self._size, (index + 1) * self._size)
            Pd[block] = Pd[:, block] = Pi[block] = Pi[:, block] = 0.0
            mean[block] = one.mean
            Pd[block, block] = one.covariance * (1 if index in apart else together)
        plain = trusted_estimate(mean, Pd, Pi, joint.time, joint.angles)
        if not apart:
            return plain
        aligned = extended(plain, PartlyAligned)
        aligned.apart = apart
        return aligned


def _widened(estimate: Estimate, added: Array) -> Estimate:
    parts = estimate.mean, estimate.dependent + added, estimate.independent
    return trusted_estimate(*parts, estimate.time, estimate.angles)
