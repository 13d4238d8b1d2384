"""Prediction: under the controls that are known, and over motion that nobody has seen."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.estimation.controls import ControlHistory, HeldControl, held_throughout
from fusionnet.estimation.stacked_controls import StackedControls
from fusionnet.filters.base import Filter, is_unimodal
from fusionnet.filters.heading import Baseline, is_heading_unknown, pose_places, with_heading_error
from fusionnet.filters.invariant import with_common_shortfall
from fusionnet.filters.joint import JointFilter
from fusionnet.filters.kalman import KalmanFilter
from fusionnet.filters.yaw import YawHypotheses
from fusionnet.kernels.compiling import unchecked
from fusionnet.kernels.kalman import add_reaches
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.base import Model, controls_of
from fusionnet.models.linear import is_plain
from fusionnet.models.parameters import imu_of, unaugmented
from fusionnet.state import sorted_angles, space_of
from fusionnet.tracing import TRACER

Baselines = tuple[Baseline | None, ...]

# An unseen body is taken to turn this many radians a metre, or 5 rad/s at the default top speed,
# until each axis of its attitude has the standard deviation of a uniform angle.
_TURN_BY_DISTANCE = 0.1
_UNKNOWN_TURN = math.pi / math.sqrt(3)


class Motion:
    """Moves a filter's beliefs on. `controls` has a history for each robot of a `JointFilter`.

    Any other filter has one. Where a control is unknown, the covariance grows by all that the
    robot or target can have done at `top_speed`.
    """

    def __init__(
        self, filter: Filter[Any], controls: Sequence[ControlHistory], top_speed: float
    ) -> None:
        self.controls = controls
        self._filter = filter
        self._top_speed = top_speed
        self._joint = isinstance(filter, JointFilter)
        self._models = filter.model.models if isinstance(filter, JointFilter) else [filter.model]
        self._size = size = len(self._models[0].components)
        self._steered = [index for index, model in enumerate(self._models) if controls_of(model)]
        self._with_heading_error = getattr(filter, "with_heading_error", with_heading_error)
        # A Gaussian sum and particles follow an arc by themselves.
        self._poses = [
            pose_places(model, size * index) if is_unimodal(filter) else []
            for index, model in enumerate(self._models)
        ]
        # Sigma points round a whole turn shorten a step, and `with_heading_error` needs all of it.
        self._along_tangent = None
        if isinstance(filter, KalmanFilter) and hasattr(filter, "kappa") and self._poses[0]:
            self._along_tangent = KalmanFilter(filter.model, None, filter.process_noise)
        self._imus = {
            index: _preintegrator(imu, controls[index], size * index)
            for index, imu in enumerate(map(imu_of, self._models))
            if imu is not None
        }
        self._timelines = [self._imus.get(index, each) for index, each in enumerate(controls)]
        self._turning = any(self._poses)
        self._plain = not (self._joint or self._poses[0])
        self._stacked = None
        if self._joint and not self._turning and all(map(is_plain, self._models)):
            self._stacked = StackedControls(controls, [*map(controls_of, self._models)])
        self.no_baselines: Baselines = (None,) * len(controls)

    def advance(
        self, belief: Any, baselines: Baselines, start: float, end: float
    ) -> tuple[Any, Baselines]:
        """Return a belief for `start` moved on to `end`, and the baselines that go with it."""
        if self._plain and self.controls[0].idle:
            return self._filter.predict(belief, end - start, None), baselines
        if end <= start + TIME_TOLERANCE:
            return belief, baselines
        # An audit knows a control by its array, which stacking would not keep.
        if self._stacked and TRACER.get() is None and (found := self._stacked.over(start, end)):
            (values, unknown), span = found, end - start
            belief = self._filter.predict(belief, span, values)
            if unknown:
                belief = self.unseen(belief, dict.fromkeys(unknown, span))
            return belief, baselines
        if not self._imus and (held := held_throughout(self.controls, start, end)):
            return self._step(belief, baselines, held, start, end)
        changes = [time for each in self._timelines for time in each.changes(start, end)]
        for time in (*sorted(changes), end):
            if time > start + TIME_TOLERANCE:
                held = [history.at(start) for history in self.controls]
                belief, baselines = self._step(belief, baselines, held, start, time)
                start = time
        return belief, baselines

    def predicted(self, estimate: Estimate, time: float) -> Estimate:
        """Return an estimate moved on to `time`, and stamped with exactly that time."""
        if time > estimate.time + TIME_TOLERANCE:
            estimate = self.advance(estimate, self.no_baselines, estimate.time, time)[0]
        return estimate if estimate.time == time else estimate.at(time)

    def linearised(self, estimate: Estimate, start: float, end: float) -> tuple[Array, Array]:
        """Return F and Q from `start` to `end`, roughly: under the controls in force at first."""
        values = [history.at(start).value for history in self.controls]
        control: Any = values if self._joint else values[0]
        model, motion = self._filter.model, (estimate.mean, end - start, control)
        return model.jacobian(*motion), model.noise(*motion)

    def unseen(self, estimate: Estimate, seconds: dict[int, float]) -> Estimate:
        """Return the estimate after each of these robots has moved unseen for so long."""
        # When k robots go the same way unseen, it takes k times each one's bound to bound them all.
        speed = math.sqrt(len(seconds)) * self._top_speed
        reaches = {index * self._size: speed * span for index, span in seconds.items()}
        return _widened(estimate, self._models[0], reaches)

    def _step(
        self, before: Any, baselines: Baselines, held: list[HeldControl], start: float, end: float
    ) -> tuple[Any, Baselines]:
        """Predict over a time in which the controls that are `held` do not change."""
        local, late = self._filter, end - TIME_TOLERANCE
        values, unknown = [each.value for each in held], {}
        for index in [index for index in self._steered if held[index].until < late]:
            # An IMU's step spans many samples, which are all known if the first one is.
            if index not in self._imus or held[index].until <= start + TIME_TOLERANCE:
                values[index], unknown[index] = None, end - start
        for index, imu in self._imus.items():
            if values[index] is not None:
                values[index] = imu.control(start, end)
                if not self._joint:
                    before = imu.aligned(before, values[index])
                elif (level := imu.levelled(before, values[index])) is not before:
                    before = local.absorb(before, level)
        control: Any = values if self._joint else values[0]
        if type(before) is YawHypotheses:
            belief = before.moved(partial(local.predict, dt=end - start, control=control))
        elif self._along_tangent and is_heading_unknown(before, self._poses[0]):
            belief = self._along_tangent.predict(before, end - start, control)
        else:
            belief = local.predict(before, end - start, control)
        if unknown:
            belief = local.absorb(belief, self.unseen(local.estimate(belief), unknown))
        if not self._turning:
            return belief, baselines
        extended, linear = list(self.no_baselines), belief
        for index, pose in enumerate(self._poses):
            if pose and index not in unknown:
                belief, extended[index] = self._with_heading_error(
                    before, belief, pose, baselines[index]
                )
        if self._joint and belief is not linear:
            belief = with_common_shortfall(linear, belief, self._poses)
        return belief, tuple(extended)


def _preintegrator(model: Any, history: ControlHistory, first: int) -> Any:
    # Only a run that has an IMU need compile its kernels.
    from fusionnet.estimation.preintegration import Preintegrator

    return Preintegrator(model, history, first)


def over_missed_controls(prior: Estimate, model: Model, until: float, top_speed: float) -> Estimate:
    """Return the prior of a steered target, moved over a time whose controls are not known."""
    gap = until - prior.time
    if gap <= TIME_TOLERANCE or not controls_of(model):
        return prior
    return _widened(KalmanFilter(model).predict(prior, gap), model, {0: top_speed * gap})


@lru_cache(maxsize=32)
def _layout(angles: tuple[int, ...], size: int) -> tuple[tuple[int, ...], Array]:
    """Return where a state's rotations begin, and its components that a move changes by lengths."""
    rotations = space_of(angles).rotations
    # An IMU's biases, which follow its attitude, do not change with the motion.
    moving = range(rotations[0] if rotations else size)
    return rotations, np.array([index for index in moving if index not in angles], np.float64)


def _widened(estimate: Estimate, model: Model, reaches: dict[int, float]) -> Estimate:
    """Return the estimate after robots have moved unseen, and turned any way.

    `reaches` has how far each can have gone, by the component at which its state begins.
    """
    dependent, independent = estimate._dependent.copy(), estimate._independent
    rotations, lengths = _layout(sorted_angles(model.angles), len(unaugmented(model).components))
    firsts, distances = np.fromiter(reaches, float), np.fromiter(reaches.values(), float)
    unchecked(add_reaches)(dependent, independent, firsts, distances, lengths)
    for first, reach in reaches.items() if model.angles or rotations else ():
        for place in (first + index for index in model.angles):
            variance = dependent[place, place] + independent[place, place]
            dependent[place, place] += max(math.pi**2 - variance, 0.0)
        for place in (first + at + axis for at in rotations for axis in range(3)):
            variance = dependent[place, place] + independent[place, place]
            widest = min(math.sqrt(variance) + _TURN_BY_DISTANCE * reach, _UNKNOWN_TURN)
            dependent[place, place] += max(widest**2 - variance, 0.0)
    return trusted_estimate(
        estimate._mean, dependent, independent, estimate._time, estimate._angles
    )
