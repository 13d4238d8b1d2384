"""What one scan says about each track, and the tracks that it may start."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from fusionnet.arrays import Array, as_array
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.filters.kalman import KalmanFilter
from fusionnet.filters.moments import evidence as gaussian_evidence
from fusionnet.models.variances import settle_reading
from fusionnet.state import space_of
from fusionnet.tracking.assignment import LARGEST_ODDS
from fusionnet.tracking.detector import Detector
from fusionnet.tracking.gating import Gaussians, gated, stacked
from fusionnet.tracking.track import Track

MAX_DETECTIONS = 2000
# A target that is certain to be detected may still be missed this often.
_LEAST_MISS = 1e-9
_LEAST_DENSITY = 1e-100


class Evidence(NamedTuple):
    """For T tracks and k detections, if each track's target exists.

    `seen`, shape (T,), is the probability that it gave a detection within its gate. `ratios`,
    shape (T, k), is Pd · N(z; h(x), S) over the density of clutter and new targets at z.
    """

    weights: Array
    seen: Array
    ratios: Array

    def missed(self) -> tuple[Array, Array]:
        """Return the probability of a miss, 1 − r·seen, and what then becomes of existence r."""
        chances = 1 - self.weights * self.seen
        return chances, self.weights * (1 - self.seen) / chances

    def odds(self) -> Array:
        """Return how much likelier each pair is than a miss and a detection of something else."""
        odds: Array = self.ratios * (self.weights / (1 - self.weights * self.seen))[:, None]
        largest = odds.max(initial=0.0)
        return odds if largest <= LARGEST_ODDS else odds * (0.5 * LARGEST_ODDS / largest)


class Scan:
    """The detections of one detector at one instant. `birth` new targets are expected in it.

    `novelty` is the probability that a detection of no known target is of a new one. Values
    beyond the position are taken to be spread, in clutter and in new targets, as `prior` has them.
    """

    def __init__(
        self,
        detections: ArrayLike,
        detector: Detector,
        noise: ArrayLike | None,
        filter: KalmanFilter,
        birth: float,
        prior: Estimate | None = None,
    ) -> None:
        size = len(detector.sensor.noise)
        self.detections, self._own_noise = _checked(detections, size), None
        if noise is not None:
            values, self._own_noise = settle_reading(self.detections, noise, detector.sensor)
            self.detections = _checked(values, size)
        self.novelty = birth / (birth + detector.clutter) if birth else 0.0
        self._detector = detector
        self._filter = filter
        self._block = np.ix_(detector.position, detector.fixing)
        self._noise = detector.sensor.noise if self._own_noise is None else self._own_noise
        self._positions, self._inverses = detector.locate(self.detections)
        # Even over the view, and so denser where a step in the reading spans more of the view.
        density = (birth + detector.clutter) / detector.view.volume
        densities = density * np.abs(np.linalg.det(self._inverses))
        if detector.further and prior is not None:
            densities *= [self._further_density(index, prior) for index in range(len(self))]
        self._densities = densities + _LEAST_DENSITY

    def __len__(self) -> int:
        return len(self.detections)

    def evidence(self, tracks: Sequence[Track], gate: float) -> Evidence:
        """Weigh each track against each detection whose squared distance is within `gate`."""
        sensor, size = self._detector.sensor, len(self._noise)
        if not tracks:
            return Evidence(np.empty(0), np.empty(0), np.empty((0, len(self))))
        means, covariances = stacked([track.estimate for track in tracks])
        H = np.array([sensor.jacobian(mean) for mean in (means[:1] if sensor.linear else means)])
        expected = Gaussians(sensor.measure(means), H @ covariances @ H.transpose(0, 2, 1))
        observed = Gaussians(self.detections, self._noise[None].repeat(len(self), axis=0))
        distances, log_determinants = gated(expected, observed, sensor.angles, gate)
        exponents = -0.5 * (distances + log_determinants + size * math.log(math.tau))
        chances = self._detector.chances(means, covariances)
        return Evidence(
            np.array([track.weight for track in tracks]),
            chances * min(scipy.special.gammainc(size / 2, gate / 2), 1 - _LEAST_MISS),
            np.exp(np.minimum(exponents, 300.0)) * chances[:, None] / self._densities,
        )

    def corrected(self, track: Track, index: int) -> Estimate:
        """Return a track's estimate given that detection `index` is of its target."""
        sensor = self._detector.sensor
        return self._filter.update(track.estimate, self.detections[index], sensor, self._own_noise)

    def newborn(self, index: int, prior: Estimate, time: float) -> Estimate:
        """Return the estimate of a target seen only in detection `index`.

        `prior` gives all but its position. It is common to all agents, and so is dependent.
        """
        located = self._located(index, prior, time)
        if not self._detector.further:
            return located
        values = self.detections[index].copy()
        values[self._detector.fixing] = np.nan
        return self._filter.update(located, values, self._detector.sensor, self._separate_noise)

    @cached_property
    def _separate_noise(self) -> Array:
        """A bound on the noise in which the values that fix the position are independent."""
        further = np.isin(np.arange(len(self._noise)), self._detector.further)
        across = further != further[:, None]
        return np.where(across, 0.0, 2 * self._noise) if self._noise[across].any() else self._noise

    def _further_density(self, index: int, prior: Estimate) -> float:
        """Return the density of a detection's further values, given its position."""
        sensor, further = self._detector.sensor, self._detector.further
        located = self._located(index, prior, prior.time)
        H = sensor.jacobian(located.mean)[further]
        y = space_of(sensor.angles).minus(self.detections[index], sensor.measure(located.mean))
        R = self._noise[np.ix_(further, further)]
        likelihood = gaussian_evidence(located.as_dependent(), y[further], H, R)[1]
        return math.exp(min(likelihood, 300.0) - len(further) / 2 * math.log(math.tau))

    def _located(self, index: int, prior: Estimate, time: float) -> Estimate:
        """Return `prior` with the position that a detection gives."""
        position, share = self._detector.position, self._detector.sensor.dependent_share
        mean, dependent = prior.mean.copy(), prior.covariance
        mean[position] = self._positions[index]
        dependent[position] = dependent[:, position] = 0.0
        spread = np.zeros((len(mean), len(self._noise)))
        spread[self._block] = self._inverses[index]
        noise = spread.dot(self._separate_noise if self._detector.further else self._noise).dot(
            spread.T
        )
        noise = (noise + noise.T) / 2
        parts = dependent + share * noise, (1 - share) * noise
        return trusted_estimate(prior.space.normalised(mean), *parts, time, prior.angles)


def _checked(detections: ArrayLike, size: int) -> Array:
    """Return the detections that are wholly known, one to a row."""
    array = as_array(detections, "scan")
    if array.size == 0:
        return np.empty((0, size))
    if array.ndim > 2 or array.shape[-1:] != (size,):
        raise InputError(f"scan has shape {array.shape}, but needs rows of {size} values")
    array = array.reshape(-1, size)
    if len(array) > MAX_DETECTIONS:
        raise InputError(f"scan has {len(array)} detections; the limit is {MAX_DETECTIONS}")
    return array[usable_detections(array)]


def usable_detections(detections: Array) -> NDArray[np.bool_]:
    """Return which rows have no value that is missing, or too large to square."""
    return np.asarray((np.abs(detections) < 1e100).all(axis=1))
