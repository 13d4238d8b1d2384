"""The mirror image of a target whose only sensors are ranges to anchors in one line or plane.

No reading tells a path from its image. So once the target may have touched the line, from the
start or on its way, it may be on either side for good.
"""

import math
from collections.abc import Collection

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate
from fusionnet.estimation.suspects import distance
from fusionnet.models.base import Model, Sensor, controls_of, position_indices
from fusionnet.models.parameters import unaugmented
from fusionnet.models.ranging import RangeSensor

# Anchors are in line if none is further off than this share of the ranges' standard deviation.
_IN_LINE = 0.25
# A solution is ruled out if it is worse than the estimate by this χ².
UNLIKELY = 12.0
# Short of that, the claim gives it this many times the weight that it is due, up to 1.
_CAUTION = 10.0
# An image that is within this χ² of the estimate is covered as it is.
_WITHIN = 4.0


def reach(against: float) -> float:
    """Return how much of the way to a rival the claim goes, if this χ² speaks against it."""
    return math.exp(min(math.log(_CAUTION) - against / 2, 0.0) / 2) if against < UNLIKELY else 0.0


class MirrorImage:
    """`across` @ state − `level` is the distance from the line, and its rates of change."""

    def __init__(self, across: Array, level: Array) -> None:
        self._across, self._level = across, level
        self._nearest = math.inf

    def shift(self, estimate: Estimate, prior: Estimate) -> Array | None:
        """Follow one step. Return the way to the image, unless it is ruled out or covered.

        `prior` is the start, predicted for the estimate's time.
        """
        if self._nearest == math.inf:
            self._nearest = distance(*self._offset(prior))
        off, doubt = self._offset(estimate)
        clear = distance(off, doubt)
        self._nearest = min(self._nearest, clear)
        if 4 * clear < _WITHIN or self._nearest >= UNLIKELY:
            return None
        expected, spread = self._offset(prior)
        against = distance(-off - expected, spread) - distance(off - expected, spread)
        share = min(reach(against), reach(self._nearest))
        return -2 * share * off @ self._across if share else None

    def _offset(self, estimate: Estimate) -> tuple[Array, Array]:
        across = self._across
        return across @ estimate.mean - self._level, across @ estimate.covariance @ across.T


def mirror_of(model: Model, sensors: Collection[Sensor]) -> MirrorImage | None:
    """Return the mirror that these sensors leave, if any.

    Of a steered target only the position is mirrored, so sensors of anything else do not matter.
    """
    names, steered = model.components, controls_of(model) > 0
    places = list(position_indices(names))
    axes = [names[index] for index in places]
    if steered:
        somewhere = np.ones(len(names))
        sensors = [each for each in sensors if each.jacobian(somewhere)[..., places].any()]
    ranges = [each for each in map(unaugmented, sensors) if type(each) is RangeSensor]
    if len(ranges) < max(len(sensors), len(axes)) or (model.angles and not steered):
        return None
    anchors = np.array([each.anchor[: len(axes)] for each in ranges])
    centre = anchors.mean(axis=0)
    *along, normal = np.linalg.svd(anchors - centre).Vh
    tolerance = _IN_LINE * math.sqrt(min(each.noise.item() for each in ranges))
    widths = [abs((anchors - centre) @ direction).max() for direction in (*along, normal)]
    if widths[-1] > tolerance or min(widths[:-1], default=math.inf) <= tolerance:
        return None
    prefixes = [""] if steered else ["", "v", "a"]
    rates = [rate for rate in prefixes if all(rate + axis in names for axis in axes)]
    across, level = np.zeros((len(rates), len(names))), np.zeros(len(rates))
    for row, rate in enumerate(rates):
        across[row, [names.index(rate + axis) for axis in axes]] = normal
    level[0] = normal @ centre
    return MirrorImage(across, level)
