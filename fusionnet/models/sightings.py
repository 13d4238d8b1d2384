"""Sensors with which one robot sees another.

Their state is that of the observer followed by that of the subject, and `components` names the
state of one robot. `offset` is where the sensor sits on the observer, and `subject_offset` where
the marker or tag sits on the subject, both as (forward, left).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fusionnet.arrays import Array, as_number, as_positive, as_vector, read_only
from fusionnet.errors import InputError
from fusionnet.models.base import position_indices
from fusionnet.models.geometry import Mounting
from fusionnet.models.layout import POSE, as_names, locate
from fusionnet.models.sensing import NoisySensor
from fusionnet.state import space_of

_CENTRE = (0.0, 0.0)


class Sighting(NoisySensor, ABC):
    """The base of all sightings, a user's own included. `size` is the number of values."""

    def __init__(
        self,
        size: int,
        noise: ArrayLike,
        dependent_share: float = 0.0,
        angles: Iterable[int] = (),
        components: Sequence[str] = POSE,
    ) -> None:
        super().__init__(size, noise, dependent_share, angles)
        self.components = as_names(components, "components")

    @abstractmethod
    def measure(self, state: Array) -> Array:
        """Return the noise-free reading of one pair, (2n,) → (m,), or many, (k, 2n) → (k, m)."""

    @abstractmethod
    def jacobian(self, state: Array) -> Array:
        """Return ∂measure/∂state, shape (m, 2n)."""

    def _pickers(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Return the matrices that pick these components of the observer and of the subject."""
        size, places = len(self.components), np.array(locate(names, self.components))
        identity = np.eye(2 * size)
        return identity[places], identity[size + places]

    def _check(self, state: Array) -> None:
        if state.shape[-1] != 2 * len(self.components):
            raise InputError(
                f"the state has {state.shape[-1]} components, but a sighting needs the observer's "
                f"and then the subject's {', '.join(self.components)}"
            )


class _Point:
    """The point at `offset` on one robot of the pair: the observer, 0, or the subject, 1."""

    def __init__(
        self, sighting: Sighting, robot: int, axes: Sequence[str], offset: ArrayLike, name: str
    ) -> None:
        self._offset = as_vector(offset, name).tolist()
        if len(self._offset) != 2:
            raise InputError(f"{name} must be [forward, left], not {self._offset}")
        self._position = sighting._pickers(axes)[robot]
        self._heading = sighting._pickers(POSE)[robot][2] if any(self._offset) else None

    def place(self, state: Array) -> Array:
        point: Array = state.dot(self._position.T)
        if self._heading is not None:
            point[..., :2] += self._arm(state.dot(self._heading)).T
        return point

    def jacobian(self, state: Array) -> Array:
        if self._heading is None:
            return self._position
        rows = self._position.copy()
        rows[:2] += np.outer(self._arm(state.dot(self._heading) + math.pi / 2), self._heading)
        return rows

    def _arm(self, heading: Array) -> Array:
        (forward, left), cos, sin = self._offset, np.cos(heading), np.sin(heading)
        return np.array([cos * forward - sin * left, sin * forward + cos * left])


class RangeBearingSighting(Sighting):
    """The range to the subject, and its bearing anticlockwise from the sensor's axis.

    `Mounting` describes `offset`, which may have a yaw, and the calibration.
    """

    def __init__(
        self,
        noise: ArrayLike,
        dependent_share: float = 0.0,
        components: Sequence[str] = POSE,
        offset: ArrayLike = _CENTRE,
        subject_offset: ArrayLike = _CENTRE,
        range_bias: float = 0.0,
        range_scale: float = 1.0,
        range_curvature: float = 0.0,
        bearing_bias: float = 0.0,
    ) -> None:
        super().__init__(2, noise, dependent_share, (1,), components)
        self.mounting = Mounting(offset, range_bias, range_scale, range_curvature, bearing_bias)
        self._pose = self._pickers(POSE)[0]
        self._marker = _Point(self, 1, POSE[:2], subject_offset, "subject_offset")

    def measure(self, state: Array) -> Array:
        self._check(state)
        return self.mounting.polar(state.dot(self._pose.T), self._marker.place(state))

    def jacobian(self, state: Array) -> Array:
        pose, marker = self._pose.dot(state), self._marker
        by_pose, by_point = self.mounting.polar_jacobians(pose, marker.place(state))
        rows: Array = by_pose.dot(self._pose) + by_point.dot(marker.jacobian(state))
        return rows


class RangeSighting(Sighting):
    """z = range_scale · distance + range_bias, over those of x, y and z that the state has."""

    def __init__(
        self,
        noise: ArrayLike,
        dependent_share: float = 0.0,
        components: Sequence[str] = POSE,
        offset: ArrayLike = _CENTRE,
        subject_offset: ArrayLike = _CENTRE,
        range_bias: float = 0.0,
        range_scale: float = 1.0,
    ) -> None:
        super().__init__(1, noise, dependent_share, (), components)
        self.range_bias = as_number(range_bias, "range_bias")
        self.range_scale = as_positive(range_scale, "range_scale")
        axes = _axes(self.components)
        self._sensor = _Point(self, 0, axes, offset, "offset")
        self._marker = _Point(self, 1, axes, subject_offset, "subject_offset")

    def measure(self, state: Array) -> Array:
        distance: Array = np.linalg.norm(self._line(state), axis=-1, keepdims=True)
        return distance * self.range_scale + self.range_bias

    def jacobian(self, state: Array) -> Array:
        """Two robots at one place have no direction, and the gradient is then taken as zero."""
        line = self._line(state)
        distance = math.hypot(*line.tolist())
        direction = line[None] * (self.range_scale / distance if distance > 1e-12 else 0.0)
        rows: Array = direction.dot(self._marker.jacobian(state) - self._sensor.jacobian(state))
        return rows

    def _line(self, state: Array) -> Array:
        self._check(state)
        return self._marker.place(state) - self._sensor.place(state)


class PositionSighting(Sighting):
    """The subject's position less the observer's.

    In the `frame` "sensor" that is (ahead, left), and `offset` may have a yaw. In the frame
    "world" it has the state's own axes, and without offsets it is linear. The default is
    "sensor" for robots that have a heading.
    """

    def __init__(
        self,
        noise: ArrayLike,
        dependent_share: float = 0.0,
        components: Sequence[str] = POSE,
        frame: Literal["sensor", "world"] | None = None,
        offset: ArrayLike = _CENTRE,
        subject_offset: ArrayLike = _CENTRE,
    ) -> None:
        if frame not in ("sensor", "world", None):
            raise InputError(f"frame must be 'sensor' or 'world', not {frame!r}")
        names = as_names(components, "components")
        self.frame = frame or ("sensor" if "heading" in names else "world")
        axes = POSE[:2] if self.frame == "sensor" else _axes(names)
        super().__init__(len(axes), noise, dependent_share, (), names)
        self._marker = _Point(self, 1, axes, subject_offset, "subject_offset")
        if self.frame == "sensor":
            self._mounting, self._pose = Mounting(offset), self._pickers(POSE)[0]
        else:
            self._sensor = _Point(self, 0, axes, offset, "offset")
            self.linear = not np.any(offset) and not np.any(subject_offset)
        self._matrix: Array | None = None
        if self.linear:
            self._matrix = read_only(self.jacobian(np.zeros(2 * len(names))))

    def measure(self, state: Array) -> Array:
        self._check(state)
        if self._matrix is not None:
            reading: Array = state.dot(self._matrix.T)
            return reading
        if self.frame == "world":
            return self._marker.place(state) - self._sensor.place(state)
        return self._mounting.relative(state.dot(self._pose.T), self._marker.place(state))

    def jacobian(self, state: Array) -> Array:
        marker = self._marker
        if self._matrix is not None:
            return self._matrix
        if self.frame == "world":
            return marker.jacobian(state) - self._sensor.jacobian(state)
        pose = self._pose.dot(state)
        by_pose, by_point = self._mounting.relative_jacobians(pose, marker.place(state))
        rows: Array = by_pose.dot(self._pose) + by_point.dot(marker.jacobian(state))
        return rows


class PoseSighting(Sighting):
    """The subject's pose in the sensor's frame: ahead, left, and the difference of headings."""

    def __init__(
        self,
        noise: ArrayLike,
        dependent_share: float = 0.0,
        components: Sequence[str] = POSE,
        offset: ArrayLike = _CENTRE,
        subject_offset: ArrayLike = _CENTRE,
    ) -> None:
        super().__init__(3, noise, dependent_share, (2,), components)
        self._position = PositionSighting(0.0, 0.0, components, "sensor", offset, subject_offset)
        observer, subject = self._pickers(POSE)
        self._turn = read_only(subject[2:] - observer[2:])
        self._yaw = np.array([Mounting(offset).yaw])

    def measure(self, state: Array) -> Array:
        position = self._position.measure(state)
        turn = space_of((0,)).minus(state.dot(self._turn.T), self._yaw)
        return np.concatenate([position, turn], axis=-1)

    def jacobian(self, state: Array) -> Array:
        return np.concatenate([self._position.jacobian(state), self._turn])


def _axes(components: Sequence[str]) -> list[str]:
    return [components[index] for index in position_indices(components)]
