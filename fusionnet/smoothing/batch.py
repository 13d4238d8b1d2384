"""All that is known of a stretch of time, and its linear form about a trajectory."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fusionnet.arrays import Array
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate
from fusionnet.filters.arguments import reading_angles
from fusionnet.filters.joint import JointModel
from fusionnet.kernels.kalman import UNUSED_VARIANCE
from fusionnet.limits import MAX_SMOOTHED_ENTRIES, TIME_TOLERANCE
from fusionnet.models.base import Model, Sensor
from fusionnet.models.parameters import imu_of, unaugmented
from fusionnet.smoothing.system import LinearSystem, Rows
from fusionnet.state import angle_mask, space_of

# A part of an interval in which the control is constant: its start, its length and the control.
Piece = tuple[float, float, Array | None]


class Subject(NamedTuple):
    """A target or a robot. Each of `controls` holds from its stamp in `steered` until the next.

    Under a control of None the motion is unknown, but no faster than `top_speed`.
    """

    model: Model
    prior: Estimate
    steered: Sequence[float] = ()
    controls: Sequence[Array | None] = ()
    top_speed: float = 0.0


class Measurement(NamedTuple):
    """A reading of some `subjects`, by number. Dependent noise recurs within one `source`."""

    time: float
    value: Array
    noise: Array
    sensor: Sensor
    source: int
    subjects: tuple[int, ...] = (0,)
    gate: float = math.inf


class BatchProblem:
    """Subjects with like states, and their readings from the first to the last of `times`.

    The joint state is estimated at those times and at the stamp of each reading, which together
    are the batch's `times`. A trajectory has a row for each of them. The priors hold at the first.
    """

    def __init__(
        self, subjects: Sequence[Subject], measurements: Sequence[Measurement], times: Array
    ) -> None:
        self.subjects = subjects
        start, end = times[0] - TIME_TOLERANCE, times[-1] + TIME_TOLERANCE
        inside = (
            _without_turning(each, subjects) for each in measurements if start <= each.time <= end
        )
        self.measurements = sorted(inside, key=lambda each: each.time)
        stamps = np.array([each.time for each in self.measurements])
        merged = np.sort(np.concatenate([times, stamps]))
        self.times: Array = merged[np.diff(merged, prepend=-np.inf) > TIME_TOLERANCE]
        self.instants = self.index(stamps)
        self.size = size = len(subjects[0].model.components)
        self.blocks = [slice(size * i, size * (i + 1)) for i in range(len(subjects))]
        self.width = size * len(subjects)
        self.space = space_of(self._angles(range(len(subjects))))
        if len(self.times) * self.width**2 > MAX_SMOOTHED_ENTRIES:
            raise InputError(
                f"{len(self.times):,} instants of {self.width} components are too many to smooth: "
                f"instants × components² may be {MAX_SMOOTHED_ENTRIES:,}. Choose a shorter duration"
            )

    def index(self, times: Array) -> np.ndarray:
        """Return the row of a trajectory for each of these times."""
        rows: np.ndarray = np.searchsorted(self.times[1:], times + TIME_TOLERANCE / 100, "right")
        return rows

    def interpolated(self, trajectory: Array, times: Array) -> Array:
        """Return a trajectory's states at other times."""
        rows = self.index(times).clip(0, len(self.times) - 2)
        share = (times - self.times[rows]) / np.diff(self.times)[rows]
        change = self.space.minus(trajectory[rows + 1], trajectory[rows])
        return self.space.plus(trajectory[rows], share[:, None] * change)

    def linearised(self, trajectory: Array) -> LinearSystem:
        """Return the linear system whose state is the step from `trajectory` to the true state."""
        shape = len(self.times) - 1, self.width, self.width
        F, Q, moved = np.zeros(shape), np.zeros(shape), np.empty(shape[:2])
        for number, block in enumerate(self.blocks if shape[0] else ()):
            model, states = self.subjects[number].model, trajectory[:, block].copy()
            found = [
                _transition(model, *pair) for pair in zip(states, self.pieces[number], strict=False)
            ]
            moved[:, block], F[:, block, block], Q[:, block, block] = zip(*found, strict=True)
        mean = np.concatenate([subject.prior.mean for subject in self.subjects])
        prior = block_diag(*(subject.prior.covariance for subject in self.subjects))
        start, drift = (
            self.space.minus(mean, trajectory[0]),
            self.space.minus(moved, trajectory[1:]),
        )
        if not np.isfinite(drift.sum() + F.sum() + Q.sum()):
            raise InputError("the model must give a finite state, Jacobian and noise")
        return LinearSystem(start, prior, F, drift, Q, self._rows(trajectory), self._unseen())

    @cached_property
    def pieces(self) -> list[list[list[Piece]]]:
        """For each subject and each interval between instants, the pieces of constant control."""
        return [list(self._pieces(subject)) for subject in self.subjects]

    def _unseen(self) -> Array:
        """Return the variances that each interval adds for motion under unknown controls."""
        added = np.zeros((len(self.times) - 1, self.width))
        for (model, _, stamps, controls, speed), block in zip(
            self.subjects, self.blocks, strict=True
        ):
            moving = np.arange(len(unaugmented(model).components))
            angular = angle_mask(model.angles, len(moving))
            if imu_of(model):
                # The biases do not change with the motion.
                moving, angular = moving[:9], angular[:9]
            for start, end, control in zip(
                stamps, [*stamps[1:], self.times[-1]], controls, strict=False
            ):
                if control is None and end > start:
                    shares = np.diff(self.times.clip(start, end))[:, None] / (end - start)
                    reach = np.where(angular, math.pi, speed * (end - start))
                    added[:, block.start + moving] += shares * reach**2
        return added

    def _pieces(self, subject: Subject) -> Iterator[list[Piece]]:
        stamps, controls, held = [*subject.steered, math.inf], [None, *subject.controls], 0
        start, *ends = self.times.tolist()
        for end in ends:
            pieces = []
            while stamps[held] < end - TIME_TOLERANCE:
                if stamps[held] > start + TIME_TOLERANCE:
                    pieces.append((start, stamps[held] - start, controls[held]))
                    start = stamps[held]
                held += 1
            yield [*pieces, (start, end - start, controls[held])]
            start = end

    def _angles(self, subjects: Sequence[int]) -> tuple[int, ...]:
        models = [self.subjects[number].model for number in subjects]
        return (models[0] if len(models) == 1 else JointModel(models)).angles

    def _rows(self, trajectory: Array) -> Rows:
        """Return a row for each value of each reading. A value that is missing has no weight."""
        readings = self.measurements
        sizes = np.array([len(each.value) for each in readings], dtype=np.int64)
        offsets, owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        H = np.zeros((len(owner), self.width))
        residual, expected, variance = np.zeros((3, len(owner)))
        alike = defaultdict(list)
        mixing: list[tuple[np.ndarray, Array]] = []
        for number, each in enumerate(readings):
            alike[id(each.sensor), each.subjects].append(number)
        for (_, subjects), numbers in alike.items():
            sensor, size = readings[numbers[0]].sensor, sizes[numbers[0]]
            places = [self.size * number + i for number in subjects for i in range(self.size)]
            states = np.ascontiguousarray(trajectory[self.instants[numbers]][:, places])
            space = space_of(reading_angles(sensor, states[0], self._angles(subjects)))
            rows = offsets[numbers][:, None] + np.arange(size)
            expected[rows] = np.reshape(sensor.measure(states), rows.shape)
            residual[rows] = space.minus(
                np.array([readings[i].value for i in numbers]), expected[rows]
            )
            slopes = [
                np.atleast_2d(sensor.jacobian(x)) for x in states[: 1 if sensor.linear else None]
            ]
            H[rows[:, :, None], places] = slopes
            noises = np.array([readings[i].noise for i in numbers])
            variance[rows] = noises.diagonal(0, 1, 2)
            correlated = (noises * (1 - np.eye(size))).any(axis=(1, 2))
            mixing += zip(rows[correlated], noises[correlated], strict=True)
        unused = ~np.isfinite(residual + H.sum(axis=1)) | (variance >= UNUSED_VARIANCE)
        H[unused], residual[unused], expected[unused], variance[unused] = 0.0, 0.0, 0.0, np.inf
        source = np.array([each.source for each in readings], dtype=np.int64)[owner]
        labels = self.instants[owner], owner, source, np.arange(len(owner)) - offsets[owner]
        return Rows(*labels, H, residual, expected, variance).decorrelated(mixing)


def _without_turning(reading: Measurement, subjects: Sequence[Subject]) -> Measurement:
    """Return a reading, corrected by the sample that led up to it if its sensor needs the rate."""
    if not getattr(reading.sensor, "needs_rate", False):
        return reading
    _, _, stamps, samples, _ = subjects[reading.subjects[0]]
    last = bisect_left(stamps, reading.time - TIME_TOLERANCE) - 1
    sample = samples[last] if last >= 0 else None
    interval = stamps[last] - stamps[last - 1] if last > 0 else math.inf
    sensor = unaugmented(reading.sensor)
    value, noise = sensor.without_turning(reading.value, sample, interval, reading.noise)
    return reading._replace(value=value, noise=noise)


def _preintegrated(model: Model, state: Array, pieces: Sequence[Piece]) -> Iterator[Any]:
    """Yield the pieces, with each run of an IMU's samples as one."""
    imu = imu_of(model)
    for sampled, group in groupby(pieces, lambda piece: imu is not None and piece[2] is not None):
        if sampled:
            starts, spans, samples = zip(*group, strict=True)
            yield starts[0], sum(spans), imu.preintegrate(samples, spans, state[9:15])
        else:
            yield from group


def _transition(model: Model, state: Array, pieces: Sequence[Piece]) -> tuple[Array, Array, Array]:
    """Return the state after an interval, the Jacobian of that, and the noise that is added."""
    F = Q = np.empty(0)
    for _, dt, control in _preintegrated(model, state, pieces):
        slope, noise = model.jacobian(state, dt, control), model.noise(state, dt, control)
        F, Q = (slope @ F, slope @ Q @ slope.T + noise) if F.size else (slope, noise)
        state = model.step(state, dt, control)
    return state, F, Q
