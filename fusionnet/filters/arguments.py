"""The checks that every filter makes of its arguments."""

import math
from typing import Literal, cast

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike, NDArray

from fusionnet.arrays import FLOAT, Array, as_vector, observed_angles
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate
from fusionnet.kernels.kalman import UNUSED_VARIANCE
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.base import Model, Sensor
from fusionnet.models.variances import settle_reading
from fusionnet.state import observed_rotations, sorted_angles, space_of, with_rotations

ProcessNoise = Literal["dependent", "independent"]


def is_dependent(process_noise: str) -> bool:
    """Return whether process noise goes into the dependent part."""
    if process_noise not in ("dependent", "independent"):
        raise InputError(
            f"process_noise must be 'dependent' or 'independent', not {process_noise!r}"
        )
    return process_noise == "dependent"


def check_fits(estimate: Estimate, model: Model) -> None:
    """Refuse anything but an estimate of the model's state."""
    if not isinstance(estimate, Estimate):
        raise InputError(f"the belief must be an Estimate, not {type(estimate).__name__}")
    if len(estimate._mean) != len(model.components):
        raise InputError(
            f"the estimate has {len(estimate.mean)} components, but the model's state is "
            + ", ".join(model.components)
        )


def refuse_rotations(angles: tuple[int, ...]) -> None:
    """Refuse a state with rotations, as a filter of modes or particles must."""
    if space_of(sorted_angles(angles)).rotations:
        raise InputError("a state with rotations needs the kalman, unscented or cubature filter")


def checked_interval(dt: float) -> float:
    """Return `dt` as a float. What is below zero only by rounding becomes zero."""
    try:
        if -TIME_TOLERANCE <= dt < math.inf:
            return float(dt) if dt > 0 else 0.0
    except (TypeError, ValueError):
        pass
    raise InputError(f"dt must be a finite number of seconds, at least 0, not {dt!r}")


def checked_control(control: ArrayLike | None, model: Model) -> Array | None:
    """Return the control as a finite vector, of the length of `model.controls` if it has them."""
    if control is None:
        return None
    # An IMU's samples were checked when they were preintegrated.
    if hasattr(control, "increment"):
        return cast(Array, control)
    vector = as_vector(control, "control")
    names = getattr(model, "controls", None)
    if names is not None and len(vector) != len(names):
        takes = ", ".join(names) or "none"
        raise InputError(f"control has {len(vector)} values, but the model takes {takes}")
    return vector


def checked_step(
    estimate: Estimate, model: Model, dt: float, control: ArrayLike | None
) -> tuple[float, Array | None]:
    """Check the arguments of a prediction, and return its interval and its control."""
    check_fits(estimate, model)
    return checked_interval(dt), checked_control(control, model)


def checked_reading(
    reading: ArrayLike, sensor: Sensor, noise: ArrayLike | None
) -> tuple[Array, Array]:
    """Return a reading's values, shape (m,), and their covariance. Values may be missing."""
    if type(reading) is not ndarray or reading.dtype is not FLOAT or reading.strides != (8,):
        reading = as_vector(reading, "reading", missing=True)
    covariance = sensor.noise
    if len(reading) != len(covariance):
        raise InputError(
            f"reading has {len(reading)} values, but the sensor gives {len(covariance)}"
        )
    return (reading, covariance) if noise is None else settle_reading(reading, noise, sensor)


def reading_angles(sensor: Sensor, mean: Array, angles: tuple[int, ...]) -> tuple[int, ...]:
    """Return the values that are angles: as declared, or else as read from the state's `angles`."""
    if sensor.angles or not angles or not sensor.linear:
        return sensor.angles
    H = np.atleast_2d(sensor.jacobian(mean))
    return with_rotations(observed_angles(H, angles), observed_rotations(H, angles))


def usable_values(values: Array, noise: Array) -> NDArray[np.intp]:
    """Return the indices of the values that are finite and whose variance does not say unused."""
    return np.flatnonzero(np.isfinite(values) & (noise.diagonal() < UNUSED_VARIANCE))
