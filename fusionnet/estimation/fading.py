"""Fading memory, for a while after the position has been found from a vague start.

Until then readings were linearised far from the truth. What they seemed to say would hold the
estimate on a wrong tangent for long, and with a narrow claim. So it is forgotten by degrees.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fusionnet.arrays import Array, square_root
from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.filters.base import Filter
from fusionnet.filters.yaw import YawHypotheses
from fusionnet.fusion.operands import whitening

# In each period the variance grows by this factor, for so many periods.
_GROWTH = 1.2
_PERIODS = 30
# A heading with this variance, in rad², bends what a sighting says of it.
VAGUE_HEADING = 0.1


class Fading:
    """Widens each robot's `position`, but never beyond the variance that it last had when vague.

    There is nothing to do from the time `until` on.
    """

    def __init__(self, position: Sequence[int], period: float) -> None:
        self.until = -math.inf
        self._position = list(position)
        self._period = period
        self._vague: dict[int, tuple[float, float]] = {}
        self._turning: dict[tuple[int, ...], tuple[float, float]] = {}

    def begin(self, first: int, estimate: Estimate) -> None:
        """Note a vague estimate of the robot or target whose components start at `first`."""
        time = estimate.time
        if time >= self._vague.get(first, (time,))[0]:
            self._vague[first] = time, estimate.covariance.diagonal()[self._position].sum()
            self.until = max(self.until, time + _PERIODS * self._period)

    def begin_turn(self, pose: Sequence[int], joint: Estimate) -> None:
        """Note a sighting that involves the robot at `pose`, in case its heading is still vague."""
        key, time, heading = tuple(pose), joint.time, pose[2]
        variance = joint.dependent.item(heading, heading) + joint.independent.item(heading, heading)
        if variance > VAGUE_HEADING and time >= self._turning.get(key, (time,))[0]:
            self._turning[key] = time, joint.covariance.diagonal()[list(pose[:2])].sum()
            self.until = max(self.until, time + _PERIODS * self._period)

    def faded(self, filter: Filter[Any], belief: Any, seconds: float) -> Any:
        """Return a belief that has just been predicted over so many seconds, made less sure."""
        if type(belief) is YawHypotheses:
            return belief.moved(lambda mode: self.faded(filter, mode, seconds))
        estimate = filter.estimate(belief)
        P, added = estimate.covariance, np.zeros_like(estimate.dependent)
        growth = _GROWTH ** min(seconds / self._period, _PERIODS)
        for first, (time, most) in self._vague.items():
            block = np.ix_(*[np.add(self._position, first)] * 2)
            variance = P[block].trace()
            if 0 < estimate.time - time <= _PERIODS * self._period and 0 < variance < most:
                added[block] = (min(growth, most / variance) - 1) * P[block]
        for pose, (time, most) in self._turning.items():
            block, (x, y, heading) = np.ix_(pose, pose), P.diagonal()[list(pose)]
            found = heading < VAGUE_HEADING and x + y < most
            if found and 0 < estimate.time - time <= _PERIODS * self._period:
                # Sightings gave only the pose relative to the others, so no more is forgotten.
                added[block] += min(growth - 1, 1.0) * _given_the_rest(P, list(pose))
        if not added.any():
            return belief
        parts = estimate.mean, estimate.dependent + added, estimate.independent
        return filter.absorb(belief, trusted_estimate(*parts, estimate.time, estimate.angles))


def _given_the_rest(P: Array, places: list[int]) -> Array:
    """Return the covariance of some components if all the others were known."""
    rest = [index for index in range(len(P)) if index not in places]
    others = P[np.ix_(rest, rest)]
    explained = whitening(others, others.diagonal().copy()) @ P[np.ix_(rest, places)]
    root = square_root(P[np.ix_(places, places)] - explained.T @ explained)
    return np.asarray(root @ root.T)
