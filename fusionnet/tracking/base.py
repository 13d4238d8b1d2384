"""What all trackers share: prediction, and the birth, confirmation and deletion of tracks."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from importlib import import_module
from typing import ClassVar

from numpy.typing import ArrayLike

from fusionnet.arrays import as_count, as_number, as_positive
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate
from fusionnet.filters.arguments import checked_interval
from fusionnet.filters.kalman import KalmanFilter
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.base import Model
from fusionnet.tracking.detector import Detector
from fusionnet.tracking.scan import Scan
from fusionnet.tracking.track import Hypothesis, Track, TrackSet

MAX_TRACKS = 1000


@dataclass(frozen=True, eq=False)
class Tracker(ABC):
    """Takes an immutable belief about many targets and returns one; it holds none itself.

    A detection that no track explains starts a tentative track, which knows of all but its
    position what `prior` says. `birth` new targets are expected in each scan, and a target lasts
    through a second with probability `survival`. `gate` bounds squared Mahalanobis distances.

    A track is confirmed when a detection raises its weight to `confirm`, and is then reported
    while its weight is at least `doubt`. A tentative track is deleted below the weight `prune`.
    Every track is deleted `timeout` seconds after the last detection that supported it.
    Beyond `max_tracks`, tentative tracks go first, and the lightest first.
    """

    model: Model
    prior: Estimate
    _: KW_ONLY
    gate: float = 16.0
    birth: float = 0.02
    survival: float = 0.95
    confirm: float = 0.95
    doubt: float = 0.5
    prune: float = 1e-3
    timeout: float = 5.0
    max_tracks: int = 500

    # Whether weights are expected numbers of targets, rather than probabilities.
    intensity: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.prior, Estimate):
            raise InputError(f"prior must be an Estimate, not {type(self.prior).__name__}")
        self.filter.start(self.prior)
        # SciPy would load this slow module on first use, in a scan that may have a deadline.
        import_module("scipy.optimize")
        as_positive(self.gate, "gate")
        as_positive(self.timeout, "timeout")
        as_number(self.birth, "birth", least=0, most=MAX_TRACKS)
        as_count(self.max_tracks, "max_tracks", least=1, most=MAX_TRACKS)
        for name in ("survival", "confirm", "doubt", "prune"):
            as_number(getattr(self, name), name, least=0, most=1)

    @cached_property
    def filter(self) -> KalmanFilter:
        """The filter of each single track."""
        return KalmanFilter(self.model)

    def start(
        self, known: Mapping[str, Estimate] | None = None, time: float = 0.0, origin: str = ""
    ) -> TrackSet:
        """Return the belief at `time` in the `known` targets. New labels open with `origin`."""
        time, tracks = as_number(time, "time"), []
        for label, estimate in (known or {}).items():
            if abs(estimate.time - time) > TIME_TOLERANCE:
                raise InputError(f"track {label!r} is for time {estimate.time}, not {time}")
            tracks.append(Track(label, self.filter.start(estimate), 1.0, time, time))
        return TrackSet(time, (Hypothesis(tuple(tracks)),), origin)

    def predict(self, belief: TrackSet, dt: float) -> TrackSet:
        """Return the belief `dt` seconds later."""
        time = belief.time + checked_interval(dt)
        return belief.changed(lambda track: self.moved(track, time))._replace(time=time)

    def moved(self, track: Track, time: float) -> Track | None:
        """Return one track predicted to `time`, or None if it has timed out by then."""
        if time - track.detected > self.timeout + TIME_TOLERANCE:
            return None
        dt = time - track.estimate.time
        if dt <= TIME_TOLERANCE:
            return track
        estimate = self.filter.predict(track.estimate, dt)
        return track.with_state(estimate, track.weight * self.survival**dt)

    def update(
        self, belief: TrackSet, scan: ArrayLike, detector: Detector, noise: ArrayLike | None = None
    ) -> TrackSet:
        """Return the belief given a scan, shape (k, m); `noise` replaces the sensor's for it.

        An empty scan is evidence too. A detection with a missing value is left out.
        """
        detections = Scan(scan, detector, noise, self.filter, self.birth, self.prior)
        hypotheses = self._explain(belief, detections)
        return TrackSet(belief.time, hypotheses, belief.origin, belief.serial + 1)

    def estimates(self, belief: TrackSet) -> dict[str, Estimate]:
        """Return the targets that are believed in, by label."""
        return {track.label: track.estimate for track in belief.tracks if self.believes(track)}

    def believes(self, track: Track) -> bool:
        """Whether a track is confirmed, and not in doubt."""
        return track.confirmed is not None and track.weight >= self.doubt

    def capped(self, tracks: Iterable[Track]) -> tuple[Track, ...]:
        """Return no more than `max_tracks` of the tracks."""
        kept = tuple(tracks)
        if len(kept) <= self.max_tracks:
            return kept
        ranked = sorted(kept, key=lambda track: (not self.believes(track), -track.weight))
        return tuple(ranked[: self.max_tracks])

    @abstractmethod
    def _explain(self, belief: TrackSet, scan: Scan) -> tuple[Hypothesis, ...]:
        """Return the hypotheses after the scan, the best first."""

    def _lightest(self, scan: Scan) -> float:
        """Return the least weight that is kept. No clutter is so dense that no track can start."""
        return max(min(self.prune, scan.novelty / 2) if scan.novelty else self.prune, 1e-300)

    def _survivors(self, tracks: Iterable[Track], scan: Scan) -> tuple[Track, ...]:
        # A confirmed track stays until its timeout, however light: it carries the bad news to
        # neighbours, whose older copies would otherwise bring it back.
        lightest = self._lightest(scan)
        return self.capped(t for t in tracks if t.confirmed is not None or t.weight >= lightest)

    def _newborn(
        self, belief: TrackSet, scan: Scan, weights: Iterable[float]
    ) -> list[Track | None]:
        """Return a tentative track for each detection, or None where it would be too light."""
        lightest, time = self._lightest(scan), belief.time
        prior = self.filter.start(self.prior)
        return [
            Track(label, scan.newborn(index, prior, time), weight, time)
            if weight >= lightest
            else None
            for (index, weight), label in zip(enumerate(weights), belief.new_labels(), strict=False)
        ]

    def _detected(self, track: Track, time: float, weight: float) -> Track:
        """Return a track that was detected at `time`, and whose target then had this `weight`.

        A detection that leaves a confirmed track in question does not put off its timeout.
        """
        if weight >= self.confirm:
            confirmed = time if track.confirmed is None else track.confirmed
            return Track(track.label, track.estimate, track.weight, time, confirmed)
        return track._replace(detected=time) if track.confirmed is None else track
