"""Sensors on a body that has an attitude: the components rx, ry, rz.

`offset` is a sensor's place from the point that the state follows, along the body's axes, and
`mounting` is its roll, pitch and yaw on the body. Jacobians are by the steps of `Space.plus`.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fusionnet.arrays import Array, as_vector
from fusionnet.errors import InputError
from fusionnet.models.base import Sensor
from fusionnet.models.inertial import INERTIAL, Inertial, orientation_matrix
from fusionnet.models.layout import ATTITUDE, AXES, VELOCITY, as_names, check_state, triple
from fusionnet.models.sensing import NoisySensor
from fusionnet.models.sightings import Sighting
from fusionnet.rotations import composed, cross_matrix, from_roll_pitch_yaw, rotation_matrix
from fusionnet.state import with_rotations

_ZERO = (0.0, 0.0, 0.0)
# Nearer than this there is no direction, and gradients are taken as zero.
_NEAR = 1e-12
# An unknown angular rate, in rad/s, and the time between samples until that is known, in seconds.
_UNKNOWN_RATE, _USUAL_INTERVAL = 5.0, 0.005


def _spatial(value: ArrayLike, name: str) -> Array:
    vector = as_vector(value, name)
    if len(vector) != 3:
        raise InputError(f"{name} must have 3 values, along x, y and z, not {vector.tolist()}")
    return vector


def _into(R: Array, vector: Array) -> Array:
    """Return Rᵀ · vector, for one or a stack of each."""
    turned: Array = (vector[..., None, :] @ R)[..., 0, :]
    return turned


class _Frame:
    """Axes that are fixed on a body, whose state begins at component `first`."""

    def __init__(
        self, components: Sequence[str], offset: Array, mounting: ArrayLike = _ZERO, first: int = 0
    ) -> None:
        shifted = ("",) * first + tuple(components)
        self.position, self.attitude = triple(AXES, shifted), triple(ATTITUDE, shifted)
        self._offset, self._axes = offset, orientation_matrix(mounting, "mounting")
        self._mounting = from_roll_pitch_yaw(as_vector(mounting, "mounting"))

    def pose(self, state: Array) -> tuple[Array, Array]:
        """Return the origin, and the matrix that turns these axes into the world's."""
        R = rotation_matrix(state[..., self.attitude])
        return state[..., self.position] + R.dot(self._offset), R.dot(self._axes)

    def rotation(self, state: Array) -> Array:
        return composed(state[..., self.attitude], self._mounting)


class LeverArm:
    """Any `sensor` of the position, such as a fix, a range or a height, placed at `offset`."""

    linear = False

    def __init__(
        self, sensor: Sensor, offset: ArrayLike, components: Sequence[str] = INERTIAL
    ) -> None:
        self.noise, self.dependent_share = sensor.noise, sensor.dependent_share
        self.angles, self.without_arm = sensor.angles, sensor
        self._frame = _Frame(as_names(components, "components"), _spatial(offset, "offset"))
        H = sensor.jacobian(np.linspace(0.1, 0.9, len(components)))
        if np.delete(H, self._frame.position, axis=1).any():
            raise InputError("offset is only for a sensor that depends on the position alone")

    def measure(self, state: Array) -> Array:
        return self.without_arm.measure(self._moved(state))

    def jacobian(self, state: Array) -> Array:
        moved, position = self._moved(state), self._frame.position
        H = np.array(self.without_arm.jacobian(moved))
        H[:, self._frame.attitude] = H[:, position].dot(cross_matrix((state - moved)[position]))
        return H

    def _moved(self, state: Array) -> Array:
        moved = state.copy()
        moved[..., self._frame.position] = self._frame.pose(state)[0]
        return moved


class _Mounted(NoisySensor):
    def _mount(self, components: Sequence[str], offset: ArrayLike, mounting: ArrayLike) -> None:
        self.components = as_names(components, "components")
        self._frame = _Frame(self.components, _spatial(offset, "offset"), mounting)

    def _pose(self, state: Array) -> tuple[Array, Array]:
        check_state(state, self.components)
        return self._frame.pose(state)


class BodyVelocitySensor(_Mounted):
    """The velocity along the sensor's own axes, as a Doppler log, optical flow or wheels read it.

    At an `offset`, a body that turns at the rate ω adds ω × offset. The state has no ω, so the
    sensor then `needs_rate`: `measure` is of a reading that has been through `without_turning`.
    Agents and the smoother do that by themselves, with the samples of the model `imu`.
    """

    def __init__(
        self,
        noise: ArrayLike,
        dependent_share: float = 0.0,
        components: Sequence[str] = INERTIAL,
        mounting: ArrayLike = _ZERO,
        offset: ArrayLike = _ZERO,
        imu: Inertial | None = None,
    ) -> None:
        super().__init__(3, noise, dependent_share)
        self._mount(components, offset, mounting)
        self._velocity, arm = triple(VELOCITY, self.components), _spatial(offset, "offset")
        self.needs_rate = bool(arm.any())
        if self.needs_rate:
            if imu is None:
                raise InputError("offset needs a gyro's rate, so the model must be 'inertial'")
            axes = orientation_matrix(mounting, "mounting")
            # What the gyro's three values add to the reading.
            self.by_rate: Array = axes.T.dot(cross_matrix(-arm)).dot(imu.mounting)
            self._density, self._bias = imu.gyro_sigma**2, triple(INERTIAL[12:], self.components)

    def without_turning(
        self, value: Array, sample: Array | None, interval: float, noise: Array
    ) -> tuple[Array, Array]:
        """Return a reading less what the IMU's `sample` adds, and its noise with the gyro's.

        `interval` is the time between samples. With no sample, the turning counts as noise.
        """
        if sample is None:
            return value, noise + _UNKNOWN_RATE**2 * self.by_rate.dot(self.by_rate.T)
        variance = self._density / (interval if 0 < interval < math.inf else _USUAL_INTERVAL)
        added = variance * self.by_rate.dot(self.by_rate.T)
        return value - self.by_rate.dot(sample[3:]), noise + added

    def measure(self, state: Array) -> Array:
        velocity = _into(self._pose(state)[1], state[..., self._velocity])
        return (
            velocity - state[..., self._bias].dot(self.by_rate.T) if self.needs_rate else velocity
        )

    def jacobian(self, state: Array) -> Array:
        H, R = np.zeros((3, len(state))), self._pose(state)[1]
        H[:, self._velocity] = R.T
        H[:, self._frame.attitude] = R.T.dot(cross_matrix(state[self._velocity]))
        if self.needs_rate:
            H[:, self._bias] = -self.by_rate
        return H


class ZeroVelocitySensor(BodyVelocitySensor):
    """A reading of [0, 0, 0] says that the point at `offset` stands still, as a foot does."""


class Magnetometer(_Mounted):
    """The world's magnetic `field` along the sensor's own axes, in the unit of `field`.

    The field is the same all over the body, so the `offset` changes nothing.
    """

    def __init__(
        self,
        field: ArrayLike,
        noise: ArrayLike,
        dependent_share: float = 0.0,
        components: Sequence[str] = INERTIAL,
        mounting: ArrayLike = _ZERO,
        offset: ArrayLike = _ZERO,
    ) -> None:
        super().__init__(3, noise, dependent_share)
        self._mount(components, offset, mounting)
        self.field = _spatial(field, "field")

    def measure(self, state: Array) -> Array:
        return _into(self._pose(state)[1], self.field)

    def jacobian(self, state: Array) -> Array:
        H = np.zeros((3, len(state)))
        H[:, self._frame.attitude] = self._pose(state)[1].T.dot(cross_matrix(self.field))
        return H


class PoseSensor(_Mounted):
    """The position and the rotation vector of the sensor's frame, as motion capture gives them."""

    def __init__(
        self,
        noise: ArrayLike,
        dependent_share: float = 0.0,
        components: Sequence[str] = INERTIAL,
        offset: ArrayLike = _ZERO,
        mounting: ArrayLike = _ZERO,
    ) -> None:
        super().__init__(6, noise, dependent_share)
        self._mount(components, offset, mounting)
        self.angles = with_rotations((), [3])

    def measure(self, state: Array) -> Array:
        return np.concatenate([self._pose(state)[0], self._frame.rotation(state)], axis=-1)

    def jacobian(self, state: Array) -> Array:
        H, frame = np.zeros((6, len(state))), self._frame
        H[:3, frame.position] = H[3:, frame.attitude] = np.eye(3)
        H[:3, frame.attitude] = cross_matrix(state[frame.position] - self._pose(state)[0])
        return H


class SpatialPositionSighting(Sighting):
    """The point `subject_offset` of the subject, in the axes of the observer's sensor."""

    _size = 3
    _angles: tuple[int, ...] = ()

    def __init__(
        self,
        noise: ArrayLike,
        dependent_share: float = 0.0,
        components: Sequence[str] = INERTIAL,
        offset: ArrayLike = _ZERO,
        mounting: ArrayLike = _ZERO,
        subject_offset: ArrayLike = _ZERO,
    ) -> None:
        super().__init__(self._size, noise, dependent_share, (), components)
        self.angles, names = self._angles, self.components
        self._sensor = _Frame(names, _spatial(offset, "offset"), mounting)
        self._marker = _Frame(names, _spatial(subject_offset, "subject_offset"), first=len(names))

    def measure(self, state: Array) -> Array:
        self._check(state)
        origin, R = self._sensor.pose(state)
        return _into(R, self._marker.pose(state)[0] - origin)

    def jacobian(self, state: Array) -> Array:
        return self._linearised(state)[1]

    def _linearised(self, state: Array) -> tuple[Array, Array]:
        """Return the relative position and its Jacobian."""
        sensor, marker, H = self._sensor, self._marker, np.zeros((3, len(state)))
        (origin, R), point = sensor.pose(state), marker.pose(state)[0]
        H[:, sensor.position], H[:, marker.position] = -R.T, R.T
        H[:, sensor.attitude] = R.T.dot(cross_matrix(point - state[sensor.position]))
        H[:, marker.attitude] = R.T.dot(cross_matrix(state[marker.position] - point))
        return R.T.dot(point - origin), H


class SpatialRangeSighting(SpatialPositionSighting):
    """The distance between the sensor and the subject's point."""

    _size = 1

    def measure(self, state: Array) -> Array:
        distance: Array = np.linalg.norm(super().measure(state), axis=-1, keepdims=True)
        return distance

    def jacobian(self, state: Array) -> Array:
        line, H = self._linearised(state)
        rows: Array = line[None].dot(H) / max(math.hypot(*line.tolist()), _NEAR)
        return rows


class DirectionSighting(SpatialPositionSighting):
    """The subject's azimuth, anticlockwise from the sensor's x axis, and its elevation."""

    _size, _angles = 2, (0, 1)

    def measure(self, state: Array) -> Array:
        x, y, z = super().measure(state).T
        return np.array([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T

    def jacobian(self, state: Array) -> Array:
        line, H = self._linearised(state)
        x, y, z = line.tolist()
        if (level := math.hypot(x, y)) < _NEAR:
            return 0 * H[:2]
        rising = np.array([-z * x, -z * y, level**2]) / (level * (level**2 + z * z))
        rows: Array = np.array([[-y / level**2, x / level**2, 0.0], rising]).dot(H)
        return rows


class SpatialPoseSighting(SpatialPositionSighting):
    """The subject's point, and the rotation vector of its attitude, in the sensor's axes."""

    _size, _angles = 6, with_rotations((), [3])

    def measure(self, state: Array) -> Array:
        position = super().measure(state)
        turn = composed(-self._sensor.rotation(state), self._marker.rotation(state))
        return np.concatenate([position, turn], axis=-1)

    def jacobian(self, state: Array) -> Array:
        H, turn = self._linearised(state)[1], np.zeros((3, len(state)))
        to_sensor = H[:, self._marker.position]
        turn[:, self._sensor.attitude], turn[:, self._marker.attitude] = -to_sensor, to_sensor
        return np.concatenate([H, turn])
