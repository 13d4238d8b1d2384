"""Rotations as angles, and satellite fixes as local metres.

Angles are roll, pitch and yaw, of the rotation Rz Ry Rx. What is not known is NaN throughout.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymap3d
from numpy.typing import NDArray

from fusionnet.arrays import Array


def _converted(
    rows: Array, known: Any, shape: tuple[int, ...], convert: Callable[..., Any]
) -> Array:
    from scipy.spatial.transform import Rotation

    result = np.full((len(rows), *shape), np.nan)
    if known.any():
        with warnings.catch_warnings(action="ignore"):  # of gimbal lock, where any roll is right
            result[known] = convert(Rotation, rows[known])
    return result


def euler_angles(quaternions: Array) -> Array:
    """Return the angles, (k, 3), of quaternions w, x, y, z, (k, 4), which may have any length.

    One of zeros was never set, and gives NaN.
    """
    with np.errstate(over="ignore"):
        length = np.linalg.norm(quaternions, axis=1)
    given, last = (length > 0) & np.isfinite(length), quaternions[:, [1, 2, 3, 0]]
    return _converted(last, given, (3,), lambda kind, q: kind.from_quat(q).as_euler("xyz"))


def quaternions_of(angles: Array) -> Array:
    """Return the quaternions x, y, z, w, (k, 4), of angles, (k, 3)."""
    known = np.isfinite(angles).all(axis=1)
    return _converted(angles, known, (4,), lambda kind, a: kind.from_euler("xyz", a).as_quat())


def rotation_of(angles: Array) -> Array:
    """Return the matrices, (k, 3, 3), of angles, (k, 3)."""
    known = np.isfinite(angles).all(axis=1)
    return _converted(angles, known, (3, 3), lambda kind, a: kind.from_euler("xyz", a).as_matrix())


def angles_of(rotations: Array) -> Array:
    """Return the angles, (k, 3), of matrices, (k, 3, 3)."""
    known = np.isfinite(rotations).all(axis=(1, 2))
    return _converted(rotations, known, (3,), lambda kind, r: kind.from_matrix(r).as_euler("xyz"))


def matrices_of(vectors: Array) -> Array:
    """Return the matrices, (k, 3, 3), of rotation vectors, (k, 3)."""
    known = np.isfinite(vectors).all(axis=1)
    return _converted(vectors, known, (3, 3), lambda kind, v: kind.from_rotvec(v).as_matrix())


def vectors_of(rotations: Array) -> Array:
    """Return the rotation vectors, (k, 3), of matrices, (k, 3, 3)."""
    known = np.isfinite(rotations).all(axis=(1, 2))
    return _converted(rotations, known, (3,), lambda kind, r: kind.from_matrix(r).as_rotvec())


def are_fixes(fixes: Array) -> NDArray[np.bool_]:
    """Return which rows of latitude and longitude are a place. Receivers give zeros for none."""
    latitude, longitude = np.abs(fixes[:, :2].T)
    return np.asarray((latitude <= 90) & (longitude <= 360) & (latitude + longitude > 0))


class LocalFrame:
    """East, north and up from an origin, which is the first fix unless one is given."""

    def __init__(self, origin: Sequence[float] | None = None) -> None:
        self.origin = origin
        self.used = False

    def place(self, latitude: float, longitude: float, altitude: float) -> list[float]:
        """Return the metres of one fix."""
        return list(self.places(np.array([[latitude, longitude, altitude]]))[0].tolist())

    def places(self, fixes: Array) -> Array:
        """Return the metres, (k, 3), of fixes in degrees. Without an altitude, up is NaN."""
        if not len(fixes):
            return fixes
        latitude, longitude, altitude = fixes.T
        known, self.used = np.isfinite(altitude), True
        if self.origin is None:
            self.origin = [*fixes[0, :2].tolist(), altitude.item(0) if known[0] else 0.0]
        height = np.where(known, altitude, self.origin[2])
        east, north, up = pymap3d.geodetic2enu(latitude, longitude, height, *self.origin)
        return np.column_stack([east, north, np.where(known, up, np.nan)])
