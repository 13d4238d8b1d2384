"""Sensor registration: whether two stations put the same targets in the same places.

Stations compare detections, not tracks. Fused tracks all lean towards a biased station, which
hides the bias, and their errors are correlated in time. Those of detections are not.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.tracking.assignment import Pairing, best_pairing
from fusionnet.tracking.base import Tracker
from fusionnet.tracking.detector import Detector
from fusionnet.tracking.gating import Gaussians, gated, stacked
from fusionnet.tracking.scan import usable_detections
from fusionnet.tracking.track import TrackSet

# An offset is judged by this many of the latest differences, and by no fewer than the second.
WINDOW, FEWEST = 64, 10
# An offset is found if chance would give it less often than the first, and lost above the second.
_FOUND, _LOST = 1e-6, 0.02
# A difference that is less likely than this is taken to be between two targets.
_OUTLIER = 1e-3
# Two hits are in the same place unless chance would part them so far less often than this.
_SAME_PLACE = 0.02
# Differences may scatter this many times more, in variance, than the sensors' noise says.
_MOST_SCATTER = 4.0


class Hits(NamedTuple):
    """The detections of one scan that are of known targets, as positions with their noise.

    `tracks` has each target's estimate, where the station is at hand to give it.
    """

    time: float
    places: Gaussians
    tracks: Sequence[Estimate] = ()


class Offset(NamedTuple):
    """What a station reads too high, in the values of `detector` that fix a position.

    `distance` is the squared Mahalanobis distance of `mean` from zero.
    """

    detector: Detector
    mean: Array
    covariance: Array
    distance: float

    def reach(self, state: Array) -> float:
        """Return how far the offset may move a target in this state, allowing for its error."""
        inverse = np.linalg.pinv(_gradient(self.detector, state))
        error = math.sqrt(abs(np.trace(inverse @ self.covariance @ inverse.T)))
        return math.hypot(*inverse.dot(self.mean)) + 2 * error


def hits_of(
    tracker: Tracker, belief: TrackSet, scan: Array, detector: Detector, noise: Array | None
) -> Hits | None:
    """Return the hits of a scan, given the belief after it, or None if it has none."""
    tracks = [t.estimate for t in belief.tracks if tracker.believes(t)]
    scan = np.atleast_2d(scan)
    if not tracks or not scan.size or not len(scan := scan[usable_detections(scan)]):
        return None
    axes, fixing = detector.position, detector.fixing
    positions, inverses = detector.locate(scan)
    R = np.asarray(detector.sensor.noise if noise is None else noise)[fixing][:, fixing]
    spreads = inverses @ R @ inverses.transpose(0, 2, 1)
    means, covariances = stacked(tracks)
    expected = Gaussians(means.take(axes, 1), covariances.take(axes, 1).take(axes, 2))
    distances, _ = gated(expected, Gaussians(positions, spreads), (), tracker.gate)
    if not (pairing := best_pairing(tracker.gate - distances)):
        return None
    found = list(pairing.values())
    return Hits(
        belief.time, Gaussians(positions[found], spreads[found]), [tracks[row] for row in pairing]
    )


class Registration:
    """Estimates the offset of another station's detections from those of a station's `own`.

    A sensor's bias is constant in its own values, such as range and bearing, and either sensor
    may have it. So the offset is estimated in the values of each, and the clearer one is taken.
    Without `either`, it is estimated only in those of the `other`.

    `offset` is None unless the two are out of register. `agrees` says that they are known not
    to be. Both are what the latest targets in common showed, however long ago that was.
    """

    def __init__(
        self, tracker: Tracker, own: Detector, other: Detector, either: bool = True
    ) -> None:
        self.offset: Offset | None = None
        self.agrees = False
        self._filter = tracker.filter
        self._own, self._other = own, other
        self._frames = [other]
        if either and not (own.sensor.linear and other.sensor.linear):
            self._frames.append(own)
        self._samples: list[deque[tuple[Array, Array]]] = [
            deque(maxlen=WINDOW) for _ in self._frames
        ]

    def compare(self, own: Hits, other: Hits) -> None:
        """Take the two stations' hits of about one time. Neither may have been taken before."""
        ours = self._moved(own, other.time)
        rows, columns = self._in_both_views(ours.means), self._in_both_views(other.places.means)
        if not rows or not columns:
            return
        ours = Gaussians(ours.means[rows], ours.covariances[rows])
        theirs = Gaussians(other.places.means[columns], other.places.covariances[columns])
        for row, column in _paired(ours, theirs, self.offset is not None).items():
            difference = theirs.means[column] - ours.means[row]
            noise = ours.covariances[row] + theirs.covariances[column]
            for detector, samples in zip(self._frames, self._samples, strict=True):
                H = _gradient(detector, own.tracks[rows[row]].mean)
                samples.append((H.dot(difference), H.dot(noise).dot(H.T)))
        offsets = filter(None, map(_common_offset, self._frames, self._samples))
        if (best := max(offsets, key=lambda offset: offset.distance, default=None)) is not None:
            found = best.distance > scipy.special.chdtri(
                len(best.mean), _LOST if self.offset else _FOUND
            )
            self.offset, self.agrees = best if found else None, not found

    def _in_both_views(self, positions: Array) -> list[int]:
        depths = np.minimum(self._own.view.depth(positions), self._other.view.depth(positions))
        return [row for row, depth in enumerate(depths.tolist()) if depth >= 0]

    def _moved(self, hits: Hits, time: float) -> Gaussians:
        """Return where the detections would have been a little earlier or later."""
        dt, axes = time - hits.time, self._own.position
        if not dt:
            return hits.places
        before = stacked(hits.tracks)
        after = stacked([self._filter.predict(track, abs(dt)) for track in hits.tracks])
        growth = np.abs((after.covariances - before.covariances)[:, axes, axes])
        return Gaussians(
            hits.places.means + np.sign(dt) * (after.means - before.means)[:, axes],
            hits.places.covariances + growth[:, None] * np.eye(len(axes)),
        )


def widened(estimate: Estimate, offsets: Sequence[Offset]) -> Estimate:
    """Return the estimate with a dependent part that covers each offset, in any direction."""
    dependent = estimate.dependent.copy()
    axes = offsets[0].detector.position
    dependent[axes, axes] += max(offset.reach(estimate.mean) for offset in offsets) ** 2
    parts = dependent, estimate.independent
    return trusted_estimate(estimate.mean, *parts, estimate.time, estimate.angles)


def _paired(ours: Gaussians, theirs: Gaussians, shifted: bool) -> Pairing:
    """Pair hits where they lie if that suits most of them, and otherwise under any common shift.

    The pairing with the least sum of squares is the same under every shift. But where each
    station has missed another target of a formation, it moves a whole row up by one. If the two are
    known to be `shifted`, the hits left over are paired too, or the offset would seem too small.
    """
    gate = float(scipy.special.chdtri(ours.means.shape[1], _SAME_PLACE))
    distances, _ = gated(ours, theirs, (), gate)
    pairing = best_pairing(gate - distances)
    if 2 * len(pairing) < min(distances.shape):
        pairing = {}
    elif not shifted:
        return pairing
    rows = [row for row in range(len(ours.means)) if row not in pairing]
    columns = sorted(set(range(len(theirs.means))) - set(pairing.values()))
    squares = ((theirs.means[columns] - ours.means[rows, None]) ** 2).sum(axis=2)
    rest = zip(*scipy.optimize.linear_sum_assignment(squares), strict=True)
    return pairing | {rows[row]: columns[column] for row, column in rest}


def _gradient(detector: Detector, state: Array) -> Array:
    """Return the derivative of the values that fix a position by that position."""
    return detector.sensor.jacobian(state).take(detector.fixing, 0).take(detector.position, 1)


def _common_offset(detector: Detector, samples: Sequence[tuple[Array, Array]]) -> Offset | None:
    """Return the mean of the differences near their median, or None unless most are near it."""
    if len(samples) < FEWEST:
        return None
    differences, noises = map(np.array, zip(*samples, strict=True))
    count, size = differences.shape
    median = Gaussians(np.sort(differences, axis=0)[count // 2][None], np.zeros((1, size, size)))
    distances = gated(median, Gaussians(differences, noises), (), np.inf)[0][0]
    scatter = min(
        max(np.sort(distances)[count // 2] / scipy.special.chdtri(size, 0.5), 1.0), _MOST_SCATTER
    )
    near = distances <= scatter * scipy.special.chdtri(size, _OUTLIER)
    if (kept := int(near.sum())) < max(FEWEST, 0.6 * count):
        return None
    scatter = max(distances[near].sum() / (kept * size), 1.0)
    mean, covariance = differences[near].sum(0) / kept, scatter * noises[near].sum(0) / kept**2
    distance = gated(
        Gaussians(mean[None], covariance[None]), median._replace(means=0 * median.means), (), np.inf
    )[0].item()
    return Offset(detector, mean, covariance, distance) if np.isfinite(distance) else None
