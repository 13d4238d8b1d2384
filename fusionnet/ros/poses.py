"""Between an agent's state and ROS's poses and twists, in the frames of REP 103 and 105."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from fusionnet.arrays import Array
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate
from fusionnet.logs.frames import Rigid

# The variance that is given for what the agent does not estimate.
UNKNOWN = 1e6
# The noise of one sample of a gyro is given as at this rate, in Hz, which few exceed.
_SAMPLE_RATE = 1000.0

# The components that each of the six values of a pose, and of a twist in the map's axes, may be.
_POSE = (("x",), ("y",), ("z",), ("roll", "rx"), ("pitch", "ry"), ("heading", "yaw", "rz"))
_TWIST = (("vx",), ("vy",), ("vz",), (), (), ("turn_rate",))
_ROTATION_VECTOR = ("rx", "ry", "rz")


class Kinematics(NamedTuple):
    """A body's pose in the map, its twist in its own axes, and their 6 × 6 covariances."""

    pose: Rigid
    pose_covariance: Array
    twist: Array
    twist_covariance: Array


def kinematics(
    estimate: Estimate, components: Sequence[str], control: Mapping[str, float], imu: Any = None
) -> Kinematics:
    """Return what `nav_msgs/Odometry` holds. A speed or turn rate may come from the `control`.

    With the model of an `imu`, the control is its latest sample.
    """
    pose, pose_covariance = _six(estimate, components, _POSE)
    rotation = _rotation(pose[3:], components).as_matrix()
    twist, covariance = _six(estimate, components, _TWIST)
    to_body = block_diag(rotation.T, np.eye(3))
    twist, covariance = to_body @ twist, to_body @ covariance @ to_body.T
    if imu is not None:
        _add_inertial(twist, covariance, estimate, rotation, control, imu)
    for place, name in ((0, "speed"), (5, "turn_rate")):
        if name in components:
            index = components.index(name)
            twist[place], covariance[place, place] = (
                estimate.mean[index],
                estimate.covariance[index, index],
            )
        elif name in control:
            twist[place] = control[name]
    return Kinematics(Rigid(rotation, pose[:3]), pose_covariance, twist, covariance)


def _add_inertial(
    twist: Array,
    covariance: Array,
    estimate: Estimate,
    R: Array,
    sample: Mapping[str, float],
    imu: Any,
) -> None:
    """Put the attitude's error into that of the velocity, and fill in the gyro's rate."""
    P = estimate.covariance
    H = np.hstack([R.T, R.T @ np.cross(np.eye(3), estimate.mean[3:6])])
    covariance[:3, :3] = H @ P[3:9, 3:9] @ H.T
    if sample:
        rate = np.array([sample[name] for name in imu.controls[3:]])
        twist[3:] = imu.mounting @ (rate - estimate.mean[12:15])
        noise = imu.gyro_sigma**2 * _SAMPLE_RATE * np.eye(3)
        covariance[3:, 3:] = imu.mounting @ P[12:15, 12:15] @ imu.mounting.T + noise


def reset_to(message: Any, prior: Estimate, components: Sequence[str]) -> Estimate:
    """Return the estimate of a `PoseWithCovariance`. What it does not state is the prior's."""
    pose = rigid_of(message.pose.position, message.pose.orientation)
    turn = Rotation.from_matrix(pose.rotation)
    angles = turn.as_rotvec() if _ROTATION_VECTOR[0] in components else turn.as_euler("xyz")
    values = np.concatenate([pose.translation, angles])
    stated = np.reshape(np.asarray(message.covariance, dtype=np.float64), (6, 6))
    mean, covariance = prior.mean.copy(), prior.covariance.copy()
    places = _places(components, _POSE)
    mean[list(places.values())] = values[list(places)]
    rows = [row for row in places if stated[row, row] != 0]
    own = [places[row] for row in rows]
    covariance[own, :] = covariance[:, own] = 0.0
    covariance[np.ix_(own, own)] = stated[np.ix_(rows, rows)]
    return Estimate(mean, covariance, angles=prior.angles)


def rigid_of(position: Any, orientation: Any) -> Rigid:
    """Return the pose of a point or vector and a quaternion."""
    place = np.array([position.x, position.y, position.z])
    quaternion = np.array([orientation.x, orientation.y, orientation.z, orientation.w])
    if not (np.isfinite([*place, *quaternion]).all() and quaternion.any()):
        raise InputError("its position or its orientation is not valid")
    return Rigid(Rotation.from_quat(quaternion).as_matrix(), place)


def fill(position: Any, orientation: Any, pose: Rigid) -> None:
    """Write a pose into a point or vector and a quaternion."""
    position.x, position.y, position.z = pose.translation.tolist()
    quaternion = Rotation.from_matrix(pose.rotation).as_quat().tolist()
    orientation.x, orientation.y, orientation.z, orientation.w = quaternion


def map_to_odom(in_map: Rigid, in_odom: Rigid, components: Sequence[str]) -> Rigid:
    """Return the pose of `odom` in `map`, given the body's in each.

    What the state lacks is left as the odometry has it, so that the map is not tilted or turned.
    """
    known = _places(components, _POSE)
    translation = np.where(
        [axis in known for axis in range(3)], in_map.translation, in_odom.translation
    )
    rotation = in_map.rotation
    if not known.keys() >= {3, 4, 5}:
        own, theirs = (Rotation.from_matrix(p.rotation).as_euler("xyz") for p in (in_map, in_odom))
        angles = np.where([axis in known for axis in (3, 4, 5)], own, theirs)
        rotation = Rotation.from_euler("xyz", angles).as_matrix()
    return Rigid(rotation, translation).then(in_odom.inverse())


def _rotation(angles: Array, components: Sequence[str]) -> Rotation:
    vector = _ROTATION_VECTOR[0] in components
    return Rotation.from_rotvec(angles) if vector else Rotation.from_euler("xyz", angles)


def _places(components: Sequence[str], six: Sequence[Sequence[str]]) -> dict[int, int]:
    """Return where the state has each of six values, if it does."""
    return {
        row: components.index(name)
        for row, names in enumerate(six)
        for name in names
        if name in components
    }


def _six(
    estimate: Estimate, components: Sequence[str], six: Sequence[Sequence[str]]
) -> tuple[Array, Array]:
    places = _places(components, six)
    rows, own = list(places), list(places.values())
    values, covariance = np.zeros(6), UNKNOWN * np.eye(6)
    values[rows] = estimate.mean[own]
    covariance[np.ix_(rows, rows)] = estimate.covariance[np.ix_(own, own)]
    return values, covariance
