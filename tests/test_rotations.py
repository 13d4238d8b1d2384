"""Rotations in the state: their geometry, and filters and fusion on it. scipy is the oracle."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from fusionnet import Estimate, InputError, fusion
from fusionnet.filters import FILTERS
from fusionnet.models import FunctionModel, FunctionSensor, LinearSensor
from fusionnet.rotations import from_roll_pitch_yaw, left_jacobian, rotation_matrix
from fusionnet.state import joined_angles, selected_angles, space_of, with_rotations
from fusionnet.transport.wire import WireError, pack, unpack

SPACE = space_of(with_rotations([0], [1]))
NAMES = ("rx", "ry", "rz")
AWKWARD = [
    [0, 0, 0],
    [1e-9, 0, 0],
    [0, 5e-4, 0],
    [0, np.pi / 2, 0],
    [0, 0, np.pi - 1e-9],
    [2, 3, 4],
]
FUSIONS = {
    "split_ci": fusion.split_ci,
    "ci": fusion.ci,
    "naive": fusion.naive,
    "inverse_ci": fusion.inverse_ci,
    "arithmetic_average": fusion.arithmetic_average,
    "covariance_union": fusion.covariance_union,
    "largest_ellipsoid": fusion.largest_ellipsoid,
    "known_correlation": lambda a, b: fusion.known_correlation(a, b, 0.002 * np.eye(3)),
    "information_matrix": lambda a, b: fusion.information_matrix(a, b, attitude(a.mean, 1e6)),
}


def attitude(vector, variance=0.01):
    return Estimate(vector, variance, rotations=[0])


def turn(vector):
    return Rotation.from_rotvec(np.array(vector))


def apart(a, b):
    return (turn(a) * turn(b).inv()).magnitude()


@pytest.mark.parametrize("vector", AWKWARD)
def test_the_geometry_is_that_of_scipy(vector):
    state, step = np.array([3.0, *vector, 7]), np.array([0.5, 0.3, -0.2, 0.1, 1])
    moved = SPACE.plus(state, step)
    assert_allclose(moved[1:4], (turn(step[1:4]) * turn(vector)).as_rotvec(), atol=1e-14)
    assert_allclose(moved[[0, 4]], [3.5 - 2 * np.pi, 8])
    assert_allclose(SPACE.minus(moved, state), step, atol=1e-14)
    assert_allclose(rotation_matrix(state[1:4]), turn(vector).as_matrix(), atol=1e-14)
    nudged = (turn(state[1:4] + 1e-7 * np.eye(3)) * turn(vector).inv()).as_rotvec().T / 1e-7
    assert_allclose(left_jacobian(state[1:4]), nudged, atol=1e-6)
    assert (
        apart(from_roll_pitch_yaw(state[1:4]), Rotation.from_euler("xyz", vector).as_rotvec())
        < 1e-14
    )


def test_the_mean_of_rotations_is_where_the_steps_cancel():
    random = np.random.default_rng(0)
    points = SPACE.plus(np.array([3.1, 0, 0, 3.1]), random.normal(0, 0.4, (50, 4)))
    mean, steps = SPACE.mean(weights := random.dirichlet(np.ones(50)), points)
    assert_allclose(
        weights @ (turn(points[:, 1:]) * turn(mean[1:]).inv()).as_rotvec(), 0, atol=1e-9
    )
    assert_allclose(steps, SPACE.minus(points, mean), atol=1e-9)


@pytest.mark.parametrize("name", FUSIONS)
def test_attitudes_on_either_side_of_180_degrees_fuse_to_one_between(name):
    axis = np.array([1, 2, 2]) / 3
    fused = FUSIONS[name](attitude(np.radians(179) * axis), attitude(-np.radians(179) * axis))
    # Of two equal ellipsoids, the largest within both is either.
    assert apart(fused.mean, np.pi * axis) < np.radians(name == "largest_ellipsoid") + 1e-4
    assert fused.rotations == (0,)


@pytest.mark.parametrize("name", FUSIONS)
def test_fusion_does_not_depend_on_where_the_world_axes_point(name):
    pair = attitude([0.2, 0, 0.1], [0.01, 0.2, 0.03]), attitude([0, 0.4, 0], [0.1, 0.01, 0.05])
    world = turn([0, np.pi / 2, 0]) * turn([1, 0, 2])
    M = world.as_matrix()
    turned = (attitude((world * turn(e.mean)).as_rotvec(), M @ e.covariance @ M.T) for e in pair)
    expected, found = FUSIONS[name](*pair), FUSIONS[name](*turned)
    assert apart(found.mean, (world * turn(expected.mean)).as_rotvec()) < 1e-7
    assert_allclose(found.covariance, M @ expected.covariance @ M.T, atol=1e-7)


def test_independent_attitudes_fuse_to_the_likeliest():
    from scipy.optimize import least_squares

    pair = attitude([0.3, 0, 0], [0.001, 0.1, 0.01]), attitude([0, 0, 0.3], [0.1, 0.001, 0.02])

    def residuals(x):
        steps = ((turn(x) * turn(e.mean).inv()).as_rotvec() for e in pair)
        return np.concatenate(
            [s / e.covariance.diagonal() ** 0.5 for s, e in zip(steps, pair, strict=True)]
        )

    assert apart(fusion.naive(*pair).mean, least_squares(residuals, np.zeros(3)).x) < 0.005
    assert fusion.squared_distance(attitude([0, 0, 3.1]), attitude([0, 0, -3.1])) == pytest.approx(
        (2 * np.pi - 6.2) ** 2 / 0.02
    )


def test_a_partial_estimate_of_the_attitude_is_fused_across_180_degrees():
    whole = Estimate([5, 0, 0, 3.1], 0.01, rotations=[1])
    fused = fusion.naive(whole, Estimate([0, 0, -3.1], 0.01), H=np.eye(4)[1:])
    assert apart(fused.mean[1:], [0, 0, np.pi]) < 1e-9
    with pytest.raises(InputError, match="three components whole"):
        fusion.naive(whole, Estimate([0], 0.01), H=np.eye(4)[3:])


@pytest.mark.parametrize("kind", ["kalman", "unscented", "cubature"])
def test_a_tumbling_body_is_followed_through_90_degrees_of_pitch(kind):
    rate, stars = np.array([0, 0.7, 0.0]), np.eye(3)[:2]
    model = FunctionModel(lambda x, dt: (turn(x) * turn(rate * dt)).as_rotvec(), 1e-3, NAMES)
    sensor = FunctionSensor(
        lambda x: turn(x).inv().apply(stars).ravel(), [0.01] * 6, components=NAMES
    )
    filter, random = FILTERS.create({"kind": kind}, "filter", model=model), np.random.default_rng(0)
    state, estimate, scores = np.array([0.1, 0, 0]), filter.start(Estimate([0, 0, 0], 0.01)), []
    for _ in range(100):
        state = (turn(random.normal(0, 0.02, 3)) * turn(model.step(state, 0.4))).as_rotvec()
        reading = sensor.measure(state) + random.normal(0, 0.1, 6)
        estimate = filter.update(filter.predict(estimate, 0.4), reading, sensor)
        error = (turn(state) * turn(estimate.mean).inv()).as_rotvec()
        scores.append(error @ np.linalg.solve(estimate.covariance, error) / 3)
    assert 0.6 < np.mean(scores) < 1.5


@pytest.mark.parametrize("kind", ["kalman", "unscented", "cubature"])
def test_a_linear_sensor_of_a_whole_rotation_reads_it_across_180_degrees(kind):
    filter = FILTERS.create(
        {"kind": kind}, "filter", model=FunctionModel(lambda x, dt: x, 1, NAMES)
    )
    updated = filter.update(attitude([0, 0, 3.1]), [0, 0, -3.1], LinearSensor(np.eye(3), 0.01))
    assert apart(updated.mean, [0, 0, np.pi]) < 1e-3


@pytest.mark.parametrize("kind", ["particle", "imm", "gaussian-sum"])
def test_modes_and_particles_refuse_rotations(kind):
    with pytest.raises(InputError, match="needs the kalman, unscented or cubature"):
        FILTERS.create({"kind": kind}, "filter", model=FunctionModel(lambda x, dt: x, 1, NAMES))


def test_rotations_travel_with_the_angles():
    marks = with_rotations([7], [3], [0])
    estimate = Estimate(np.zeros(8), 1, angles=marks)
    for copy in (unpack(pack(estimate)), pickle.loads(pickle.dumps(estimate))):
        assert copy.space == estimate.space
    assert list(marks) == [7]
    assert marks != (7,)
    assert selected_angles(marks, [7, 3, 4, 5, 0]) == with_rotations([0], [1])
    assert selected_angles(marks, [3, 4, 7]) == (2,)
    assert joined_angles([((0,), 1), (marks, 8)]) == with_rotations([0, 8], [4], [1])
    with pytest.raises(InputError, match="different angles"):
        fusion.ci(estimate, Estimate(np.zeros(8), 1, angles=[7]))


@pytest.mark.parametrize(
    "keys", [{"rotations": [2]}, {"rotations": [0], "angles": [1]}, {"rotations": 0}]
)
def test_a_rotation_needs_three_components_of_its_own(keys):
    with pytest.raises(InputError, match="rotations must"):
        Estimate(np.zeros(4), 1, **keys)


@pytest.mark.parametrize("mark", [2**14 + 1, 3 * 2**14])
def test_a_rotation_that_does_not_fit_is_malformed(mark):
    with pytest.raises(WireError):
        unpack(pack(attitude([0, 0, 0]))[:-2] + mark.to_bytes(2, "little"))
