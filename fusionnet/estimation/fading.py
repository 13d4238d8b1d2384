"""Fading memory, for a while after the position has been found from a vague start.

Until then readings were linearised far from the truth. What they seemed to say would hold the
estimate on a wrong tangent for long, and with a narrow claim. So it is forgotten by degrees.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.filters.base import Filter
from fusionnet.filters.yaw import YawHypotheses

# In each period the variance grows by this factor, for so many periods.
_GROWTH = 1.2
_PERIODS = 30


class Fading:
    """Widens each robot's `position`, but never beyond the variance that it last had when vague.

    There is nothing to do from the time `until` on.
    """

    def __init__(self, position: Sequence[int], period: float) -> None:
        self.until = -math.inf
        self._position = list(position)
        self._period = period
        self._vague: dict[int, tuple[float, float]] = {}

    def begin(self, first: int, estimate: Estimate) -> None:
        """Note a vague estimate of the robot or target whose components start at `first`."""
        time = estimate.time
        if time >= self._vague.get(first, (time,))[0]:
            self._vague[first] = time, estimate.covariance.diagonal()[self._position].sum()
            self.until = max(self.until, time + _PERIODS * self._period)

    def faded(self, filter: Filter[Any], belief: Any, seconds: float) -> Any:
        """Return a belief that has just been predicted over so many seconds, made less sure."""
        if type(belief) is YawHypotheses:
            return belief
        estimate = filter.estimate(belief)
        P, added = estimate.covariance, np.zeros_like(estimate.dependent)
        growth = _GROWTH ** min(seconds / self._period, _PERIODS)
        for first, (time, most) in self._vague.items():
            block = np.ix_(*[np.add(self._position, first)] * 2)
            variance = P[block].trace()
            if 0 < estimate.time - time <= _PERIODS * self._period and 0 < variance < most:
                added[block] = (min(growth, most / variance) - 1) * P[block]
        if not added.any():
            return belief
        parts = estimate.mean, estimate.dependent + added, estimate.independent
        return filter.absorb(belief, trusted_estimate(*parts, estimate.time, estimate.angles))
