"""The Kalman filter in split form, extended for nonlinear models and sensors."""

import math
from functools import cache
from types import SimpleNamespace

import numpy as np
from numpy import empty
from numpy.typing import ArrayLike

from fusionnet.arrays import Array
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate, trusted_estimate, updated_estimate
from fusionnet.filters.arguments import (
    ProcessNoise,
    check_fits,
    checked_reading,
    checked_step,
    is_dependent,
    reading_angles,
    usable_values,
)
from fusionnet.filters.base import KeepsArguments
from fusionnet.filters.gate import as_gate
from fusionnet.fusion.intersection import Observation, split_update
from fusionnet.kernels import kalman as kernels
from fusionnet.kernels.compiling import unchecked
from fusionnet.models.base import Model, Sensor
from fusionnet.models.custom import resolved
from fusionnet.models.linear import is_plain
from fusionnet.state import sorted_angles, space_of
from fusionnet.tracing import audited


@cache
def _direct() -> SimpleNamespace:
    """Return the kernels for the linear shortcuts, whose arrays have all been checked before.

    A shortcut takes the usual case alone; whatever it declines goes the general way.
    """
    return SimpleNamespace(
        propagate=unchecked(kernels.propagate), correct=unchecked(kernels.correct)
    )


class KalmanFilter(KeepsArguments):
    """Predicts and updates estimates, linearised at their mean where that is needed.

    `gate` bounds an innovation's squared Mahalanobis distance. `process_noise` is "dependent"
    for a target that others track too, and "independent" for a robot's own odometry.
    """

    gaussian = True

    def __init__(
        self, model: Model, gate: float | None = None, process_noise: ProcessNoise = "dependent"
    ) -> None:
        if isinstance(model, type) or not hasattr(model, "step"):
            raise InputError(
                f"model must be a motion model such as ConstantVelocity(), not {model!r}"
            )
        self.model = model
        self.gate = as_gate(gate)
        self.process_noise = process_noise
        self._shared = is_dependent(process_noise)
        self._angles = sorted_angles(model.angles)
        self._transition = model.transition if is_plain(model) and not self._angles else None

    def start(self, prior: Estimate) -> Estimate:
        """Return `prior`, with the model's angles marked."""
        check_fits(prior, self.model)
        angles = self._angles or prior.angles
        return trusted_estimate(prior.mean, prior.dependent, prior.independent, prior.time, angles)

    @audited
    def predict(self, estimate: Estimate, dt: float, control: ArrayLike | None = None) -> Estimate:
        """Return the estimate `dt` seconds later: each part becomes F P Fᵀ, and one gains Q."""
        timely = type(dt) is float and 0.0 < dt < math.inf
        if self._transition and control is None and timely and type(estimate) is Estimate:
            F, _, Q = self._transition(dt)
            old, Pd, Pi, shape = estimate._mean, estimate._dependent, estimate._independent, F.shape
            mean, new_Pd, new_Pi = empty(len(old)), empty(shape), empty(shape)
            done = _direct().propagate(old, Pd, Pi, F, Q, self._shared, True, mean, new_Pd, new_Pi)
            if done and not estimate._angles:
                return trusted_estimate(mean, new_Pd, new_Pi, estimate._time + dt, ())
        model = self.model
        dt, u = checked_step(estimate, model, dt, control)
        if not dt:
            return estimate
        old = estimate._mean
        mean, F, Q = model.step(old, dt, u), model.jacobian(old, dt, u), model.noise(old, dt, u)
        return propagate(estimate, resolved(mean, "step"), F, Q, dt, self._shared, self._angles)

    @audited
    def update(
        self, estimate: Estimate, reading: ArrayLike, sensor: Sensor, noise: ArrayLike | None = None
    ) -> Estimate:
        """Return the estimate given a reading; `noise` replaces the sensor's for this reading.

        Values that are NaN or masked, or whose variance in `noise` is 1e38 or more, are left out.
        Where that variance is 0 or NaN, the sensor's applies. If no value is left, or the gate
        rejects the reading, the result is `estimate` itself.
        """
        check_fits(estimate, self.model)
        values, R = checked_reading(reading, sensor, noise)
        old, Pd, Pi = estimate._mean, estimate._dependent, estimate._independent
        H, share, gate = sensor.jacobian(old), sensor.dependent_share, self.gate
        angles, plain = estimate._angles or self._angles, getattr(sensor, "plain_arrays", None)
        if plain and H is plain[0] and R is plain[1] and not (share or angles):
            shape = Pd.shape
            mean, new_Pd, new_Pi = empty(shape[0]), empty(shape), empty(shape)
            length = _direct().correct(old, Pd, Pi, values, H, R, gate, True, mean, new_Pd, new_Pi)
            if 0.0 <= length <= gate:
                return trusted_estimate(mean, new_Pd, new_Pi, estimate._time, ())
        space = space_of(reading_angles(sensor, old, angles))
        innovation = space.minus(values, resolved(sensor.measure(old), "measure"))
        if share:
            return correct(estimate, innovation, H, R * (1 - share), R * share, gate)
        return correct(estimate, innovation, H, R, None, gate)

    def _reading_angles(self, estimate: Estimate, sensor: Sensor) -> tuple[int, ...]:
        return reading_angles(sensor, estimate._mean, estimate._angles or self._angles)

    def estimate(self, belief: Estimate, /) -> Estimate:
        """Return `belief`, which is an estimate already."""
        return belief

    def absorb(self, belief: Estimate, /, fused: Estimate) -> Estimate:
        """Return `fused`, which replaces the belief."""
        return fused


def propagate(
    estimate: Estimate,
    mean: Array,
    F: Array,
    Q: Array,
    dt: float,
    shared: bool,
    angles: tuple[int, ...] = (),
) -> Estimate:
    """Return the prediction with this new `mean`, adding Q to the dependent part if `shared`."""
    Pd, Pi, shape = estimate._dependent, estimate._independent, estimate._dependent.shape
    new_mean, dependent, independent = empty(shape[0]), empty(shape), empty(shape)
    if not kernels.propagate(mean, Pd, Pi, F, Q, shared, False, new_mean, dependent, independent):
        raise InputError(
            f"the model must give a finite state of {shape[0]} components, and a finite Jacobian "
            f"and noise of {shape[0]}×{shape[0]}; from {estimate.mean.tolist()} over {dt} s "
            f"it gave {np.asarray(mean).tolist()}, with shapes {np.shape(F)} and {np.shape(Q)}"
        )
    if angles := angles or estimate._angles:
        new_mean = space_of(angles).normalised(new_mean)
    return trusted_estimate(new_mean, dependent, independent, estimate._time + dt, angles)


def correct(
    estimate: Estimate,
    innovation: Array,
    H: Array,
    independent: Array,
    dependent: Array | None = None,
    gate: float = math.inf,
) -> Estimate:
    """Return the update by an innovation whose noise has these two parts, or `estimate` itself.

    With no dependent noise this is the Kalman update in Joseph form, and otherwise a step of
    split covariance intersection. The gate takes the innovation's covariance as H P Hᵀ + R.
    """
    shape = estimate._dependent.shape
    old, Pd, Pi = estimate._mean, estimate._dependent, estimate._independent
    mean, new_Pd, new_Pi = empty(shape[0]), empty(shape), empty(shape)
    noise = independent if dependent is None else independent + dependent
    distance = kernels.correct(old, Pd, Pi, innovation, H, noise, gate, False, mean, new_Pd, new_Pi)
    if not 0.0 <= distance <= gate:
        if distance == kernels.WRONG_SHAPE:
            raise InputError(
                f"the sensor's Jacobian has shape {np.shape(H)}, but must be "
                f"{len(innovation)}×{shape[0]}: values by components"
            )
        return estimate
    if dependent is not None:
        if len(used := usable_values(innovation, noise)) < len(innovation):
            block = np.ix_(used, used)
            innovation, H = innovation[used], H[used]
            dependent, independent = dependent[block], independent[block]
        return split_update(estimate, [Observation(innovation, H, dependent, independent)])
    return updated_estimate(estimate, mean, new_Pd, new_Pi, H)
