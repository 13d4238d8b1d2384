"""Sightings between two bodies of which one or both do not know their yaw."""

import math
from collections.abc import Sequence

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, transformed
from fusionnet.filters.arguments import checked_reading
from fusionnet.filters.joint import PartialSensor
from fusionnet.filters.linearisation import first_order
from fusionnet.filters.moments import evidence
from fusionnet.filters.relative import (
    PairReading,
    linearise_together,
    observation,
    pair_estimate,
)
from fusionnet.filters.yaw import YawHypotheses, has_unknown_yaw
from fusionnet.fusion.intersection import split_update
from fusionnet.fusion.operands import Criterion
from fusionnet.state import space_of

# Another body's estimate, and the sightings between the two.
Seen = tuple[Estimate, Sequence[PairReading]]

_TURNS = np.array([-2, -1, 1, 2]) * math.tau / 5
# The other body's error is much the same in sighting after sighting. In choosing between
# hypotheses it counts as this many times its covariance, as an intersection would have it.
_RECURRENCE = 10.0


def without_its_yaw(own: Estimate, other: Estimate, sightings: Sequence[PairReading]) -> Seen:
    """Return the other estimate and the sightings, with its yaw as their noise if that is unknown.

    No line holds over a whole turn. What a turn does to a sighting is the same each time, so that
    noise is dependent. A range thus keeps its worth, and the other's own azimuth loses it.
    """
    if not other.rotations or not has_unknown_yaw(other, yaw := other.rotations[0] + 2):
        return other, sightings
    pair, widened = pair_estimate(own, other), []
    steps = np.outer(_TURNS, np.arange(len(pair.mean)) == len(own.mean) + yaw)
    states = pair.space.plus(pair.mean, steps)
    for sensor, value, noise in sightings:
        space, R = space_of(sensor.angles), checked_reading(value, sensor, noise)[1]
        moves = space.minus(sensor.measure(states), sensor.measure(pair.mean))
        error = moves.T.dot(moves) / len(moves)
        for first in space.rotations:
            error[first : first + 3, first : first + 3] += math.pi**2 * np.eye(3)
        marked = PartialSensor(sensor, list(range(len(pair.mean))), len(pair.mean))
        share = (error.diagonal() / (error + R).diagonal().clip(1e-300)).max()
        marked.dependent_share = max(sensor.dependent_share, float(share))
        widened.append(PairReading(marked, value, R + error))
    kept = np.diag(np.arange(len(other.mean)) != yaw).astype(np.float64)
    return transformed(other.as_dependent(), other.mean, kept, other.angles), widened


def sighted(
    own: YawHypotheses, partners: Sequence[Seen], criterion: Criterion = "det", white: bool = True
) -> Estimate:
    """Return the hypotheses, each intersected with the partners and weighed by how well it fits.

    Unless it is `white`, the noise of the sightings counts as dependent too.
    """
    modes, logs = list(own.modes), np.zeros(len(own.modes))
    # A range bends much alike in every mode, so its error is worked out in the likeliest alone.
    ranges: dict[int, Array | None] = {}
    for index in np.argsort(-own.weights, kind="stable").tolist():
        mode, observations = modes[index].as_dependent(), []
        for number, (other, sightings) in enumerate(partners):
            pair = pair_estimate(mode, other)
            if lines := [line for each in sightings if (line := first_order(*each, pair))]:
                if number in ranges:
                    whole = linearise_together(sightings, lines, pair, lambda *_: True)
                    whole = whole._replace(error=ranges[number])
                else:
                    whole = linearise_together(sightings, lines, pair)
                    if all(len(each.value) == 1 and not each.sensor.angles for each in sightings):
                        ranges[number] = whole.error
                seen = observation(lines, whole, other, "as split" if white else "none", True)
                noise = _RECURRENCE * seen.dependent + seen.independent
                logs[index] += evidence(mode, seen.innovation, seen.H, noise)[1]
                observations.append(seen)
        modes[index] = split_update(mode, observations, criterion)
    return own.reweighted(modes, logs)
