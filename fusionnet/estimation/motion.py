"""Prediction: under the controls that are known, and over motion that nobody has seen."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.estimation.controls import ControlHistory
from fusionnet.filters.base import Filter
from fusionnet.filters.heading import Baseline, pose_places, with_heading_error
from fusionnet.filters.invariant import with_common_shortfall
from fusionnet.filters.joint import JointFilter
from fusionnet.filters.kalman import KalmanFilter
from fusionnet.filters.yaw import YawHypotheses
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.base import Model, controls_of
from fusionnet.models.linear import is_plain
from fusionnet.models.parameters import unaugmented
from fusionnet.state import sorted_angles, space_of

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
        self._steered = [controls_of(model) > 0 for model in self._models]
        # Modes and particles follow an arc by themselves.
        self._poses = [
            pose_places(model, size * index) if filter.gaussian else []
            for index, model in enumerate(self._models)
        ]
        self._imus = {
            index: _preintegrator(imu, controls[index], size * index)
            for index, imu in enumerate(map(unaugmented, self._models))
            if hasattr(imu, "preintegrate")
        }
        self._timelines = [self._imus.get(index, each) for index, each in enumerate(controls)]
        self._plain = not (self._joint or self._poses[0])
        self.no_baselines: Baselines = (None,) * len(controls)

    def advance(
        self, belief: Any, baselines: Baselines, start: float, end: float
    ) -> tuple[Any, Baselines]:
        """Return a belief for `start` moved on to `end`, and the baselines that go with it."""
        if self._plain and self.controls[0].idle:
            return self._filter.predict(belief, end - start, None), baselines
        changes = [time for each in self._timelines for time in each.changes(start, end)]
        for time in (*sorted(changes), end):
            if time > start + TIME_TOLERANCE:
                belief, baselines = self._step(belief, baselines, start, time)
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
        if len(seconds) > 1 and not estimate.angles and is_plain(self._models[0]):
            reaches = speed * np.array([*seconds.values()])
            return _all_widened(estimate, [*seconds], reaches, self._size)
        for index, span in seconds.items():
            estimate = _widened(estimate, self._models[index], speed * span, index * self._size)
        return estimate

    def _step(
        self, before: Any, baselines: Baselines, start: float, end: float
    ) -> tuple[Any, Baselines]:
        """Predict over a time in which no control changes."""
        local, values, unknown = self._filter, [], {}
        for index, history in enumerate(self.controls):
            _, value, until = history.at(start)
            # An IMU's step spans many samples, which are all known if the first one is.
            if index in self._imus and until > start + TIME_TOLERANCE:
                until = end
            if until < end - TIME_TOLERANCE and self._steered[index]:
                value, unknown[index] = None, end - start
            if value is not None and (imu := self._imus.get(index)):
                value = imu.control(start, end)
                before = imu.aligned(before, value)
            values.append(value)
        control: Any = values if self._joint else values[0]
        if type(before) is YawHypotheses:
            belief = before.moved(partial(local.predict, dt=end - start, control=control))
        else:
            belief = local.predict(before, end - start, control)
        if unknown:
            belief = local.absorb(belief, self.unseen(local.estimate(belief), unknown))
        extended, linear = list(self.no_baselines), belief
        for index, pose in enumerate(self._poses):
            if pose and index not in unknown:
                belief, extended[index] = with_heading_error(before, belief, pose, baselines[index])
        if self._joint and belief is not linear:
            belief = with_common_shortfall(linear, belief, self._poses)
        return belief, tuple(extended)


def _all_widened(estimate: Estimate, robots: list[int], reaches: Array, size: int) -> Estimate:
    """Return what `_widened` does, at once for several robots that have only lengths."""
    count, dependent = len(estimate.mean) // size, estimate.dependent.copy()
    blocks = estimate.covariance.reshape(count, size, count, size)[robots, :, robots, :]
    largest = abs(blocks).sum(axis=2).max(axis=1)
    places = np.add.outer(np.array(robots) * size, np.arange(size))
    dependent[places, places] += (reaches * (2 * np.sqrt(largest) + reaches))[:, None]
    parts = estimate.mean, dependent, estimate.independent
    return trusted_estimate(*parts, estimate.time, estimate.angles)


def _preintegrator(model: Any, history: ControlHistory, first: int) -> Any:
    # Only a run that has an IMU need compile its kernels.
    from fusionnet.estimation.preintegration import Preintegrator

    return Preintegrator(model, history, first)


def over_missed_controls(prior: Estimate, model: Model, until: float, top_speed: float) -> Estimate:
    """Return the prior of a steered target, moved over a time whose controls are not known."""
    gap = until - prior.time
    if gap <= TIME_TOLERANCE or not controls_of(model):
        return prior
    return _widened(KalmanFilter(model).predict(prior, gap), model, top_speed * gap, 0)


def _widened(estimate: Estimate, model: Model, reach: float, first: int) -> Estimate:
    """Return the estimate after a robot has moved unseen, by up to `reach`, and turned any way.

    Unseen moves may all go one way, so the reach adds to the largest standard deviation, which
    the largest row sum bounds (Gershgorin). The robot's state begins at component `first`.
    """
    dependent, covariance = estimate.dependent.copy(), estimate.covariance
    turns = [
        at + axis for at in space_of(sorted_angles(model.angles)).rotations for axis in range(3)
    ]
    # An IMU's biases, which follow its attitude, do not change with the motion.
    moving = range(turns[0] if turns else len(unaugmented(model).components))
    lengths = [first + index for index in moving if index not in model.angles]
    largest = abs(covariance[lengths][:, lengths]).sum(axis=1).max(initial=0.0)
    dependent[lengths, lengths] += reach * (2 * math.sqrt(largest) + reach)
    for place in (first + index for index in model.angles):
        dependent[place, place] += max(math.pi**2 - covariance[place, place], 0.0)
    for place in (first + index for index in turns):
        widest = min(math.sqrt(covariance[place, place]) + _TURN_BY_DISTANCE * reach, _UNKNOWN_TURN)
        dependent[place, place] += max(widest**2 - covariance[place, place], 0.0)
    parts = estimate.mean, dependent, estimate.independent
    return trusted_estimate(*parts, estimate.time, estimate.angles)
