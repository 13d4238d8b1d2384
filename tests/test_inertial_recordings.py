"""A drone's flight as a user's tables: replayed, checked, smoothed, calibrated and exported."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import fusionnet
from fusionnet import Control, Reading, RunFolder, load_scenario
from fusionnet.ros.poses import kinematics
from fusionnet.runtime.checking import check
from fusionnet.scenario.setup import Setup

PLACES = [[0, 0, 0], [40, 0, 20], [0, 30, 15], [40, -30, 0], [10, -20, 30]]
ANCHORS = {f"r{i}": {"kind": "range", "anchor": p, "sigma": 0.05} for i, p in enumerate(PLACES)}
MOCAP = {"mocap": {"kind": "pose", "sigma": 0.02, "offset": [0.2, 0, 0], "mounting": [0, 1.5, 3]}}
UNKNOWN = [0.5] * 3 + [0.1] * 3 + [2] * 3 + [0.05] * 3 + [0.002] * 3


def flight(sensors, seconds=8, **world):
    """Return the keys of a scenario that replays a simulated flight, and the true states."""
    keys = load_scenario("drones", seed=3, agents=1).keys()
    keys["world"] |= {"carriers": {}, "rate": 50, **world}
    keys |= {"sensors": sensors, "period": 0.2, "duration": seconds}
    playback = Setup(load_scenario(keys)).world.play(["a0"])
    times = np.arange(0, 5 * seconds + 1) / 5
    inputs, states = [], []
    for time in times.tolist():
        inputs += playback.inputs("a0", time)
        states.append(playback.truth(time)["a0"])

    def table(items):
        rows = np.array([[item.time, *item.value] for item in items])
        return {"table": rows, "values": list(range(2, rows.shape[1] + 1))}

    readings = [
        table(i for i in inputs if isinstance(i, Reading) and i.sensor == label) | {"sensor": label}
        for label in sensors
    ]
    controls = table(item for item in inputs if isinstance(item, Control))
    states = np.array(states)
    truth = {"table": np.column_stack([times, states])}
    keys["world"] = {"kind": "logs", "controls": controls, "readings": readings, "truth": truth}
    keys["prior"] = {"sigma": UNKNOWN, "mean": [*states[0, :3], *[0] * 12]}
    return keys, states


def truth_of(keys, truth):
    keys = keys | {"world": keys["world"] | {"truth": truth}}
    playback = Setup(load_scenario(keys)).world.play(())
    return np.array([playback.truth(time)["a0"] for time in (1.0, 5.0)])


def written(tmp_path, names, *columns):
    file = tmp_path / "table.csv"
    np.savetxt(file, np.column_stack(columns), delimiter=",", header=names, comments="")
    return str(file)


def apart(a, b):
    return (Rotation.from_rotvec(np.array(a)) * Rotation.from_rotvec(np.array(b)).inv()).magnitude()


@pytest.mark.parametrize("form", ["qx,qy,qz,qw", "roll,pitch,yaw", "rx,ry,rz"])
def test_the_truth_of_a_marker_in_another_frame_gives_the_body_s_pose(form, tmp_path):
    keys, states = flight(MOCAP)
    frame, point = Rotation.from_euler("xyz", [3, -0.5, 1]), [0.3, -0.1, 0.2]
    body = Rotation.from_rotvec(states[:, 6:9])
    marker = frame.inv() * body * Rotation.from_euler("z", -0.7)
    places = frame.inv().apply(states[:, :3] - body.apply(point) - [1, 2, 3])
    turns = {"q": marker.as_quat(), "ro": marker.as_euler("xyz"), "rx": marker.as_rotvec()}
    turn = next(values for start, values in turns.items() if form.startswith(start))
    file = written(tmp_path, f"time,x,y,z,{form}", np.arange(41) / 5, places, turn)
    transform = {"x": 1, "y": 2, "z": 3, "roll": 3, "pitch": -0.5, "yaw": 1}
    found = truth_of(
        keys, {"file": file, "transform": transform, "point": point, "yaw_offset": 0.7}
    )
    assert_allclose(found[:, :3], states[[5, 25], :3], atol=1e-9)
    assert apart(found[:, 6:9], states[[5, 25], 6:9]).max() < 1e-9


def test_a_frame_is_fitted_to_ranges_with_a_lever_arm_though_the_truth_has_no_attitude(tmp_path):
    keys, states = flight({name: own | {"offset": [0, 0, 0.05]} for name, own in ANCHORS.items()})
    file = written(tmp_path, "time,x,y,z", np.arange(41) / 5, states[:, :3] + 5)
    found = truth_of(keys, {"file": file, "fit": "level"})
    assert_allclose(found[:, :3], states[[5, 25], :3], atol=0.1)


@pytest.mark.parametrize("form", ["quaternion", "angles"])
def test_a_pose_is_read_from_a_quaternion_or_from_angles(form, tmp_path):
    keys, _ = flight(MOCAP, seconds=1)
    rows = keys["world"]["readings"][0]["table"]
    turns = Rotation.from_rotvec(rows[:, 4:])
    names = "time,x,y,z,a,b,c,d,roll,pitch,yaw"
    file = written(tmp_path, names, rows[:, :4], -turns.as_quat(), turns.as_euler("xyz"))
    source = {"file": file, "values": ["x", "y", "z", "roll", "pitch", "yaw"]}
    if form == "quaternion":
        source |= {"values": ["x", "y", "z"], "quaternion": dict(zip("xyzw", "abcd", strict=True))}
    keys["world"]["readings"] = source
    inputs = Setup(load_scenario(keys)).world.play(["a0"]).inputs("a0", 1)
    assert_allclose([i.value for i in inputs if isinstance(i, Reading)], rows[:, 1:], atol=1e-9)


def test_check_finds_what_the_recorded_path_shows():
    moving, resting = (check(flight(ANCHORS, 15, speed=speed)[0]) for speed in (4, 0))
    assert moving.observability.agents["a0"].alone == ()
    assert set(resting.observability.agents["a0"].alone) == {"rz", "bax", "bay", "bgz"}
    assert "recorded path" in resting.observability.lines()[-1]


@pytest.mark.parametrize("sensors", [ANCHORS, MOCAP], ids=["ranges", "poses"])
def test_the_smoother_knows_the_first_attitude_from_the_later_motion(sensors, tmp_path):
    keys, states = flight(sensors)
    run = fusionnet.run(keys, transport="sim", out=tmp_path / "run")
    stored = [frame.steps[0].estimate for frame in RunFolder(tmp_path / "run").frames()]
    assert stored[-1].rotations == (6,)
    assert apart(stored[-1].mean[6:9], states[-1, 6:9]) < 0.1
    smoothed = fusionnet.smooth(tmp_path / "run", scenario=keys)
    assert smoothed.converged
    assert smoothed.rmse < run.rmse
    assert 0.3 < smoothed.anees < 2
    assert apart(smoothed.estimates["a0"][0].mean[6:9], states[1, 6:9]) < 0.05


def test_odometry_for_ros_has_the_attitude_and_the_twist_in_the_body_s_axes():
    model = (
        Setup(load_scenario("drones", set={"model.mounting": [np.pi, 0, 0]}))
        .team.members["a0"]
        .model
    )
    mean = np.array([1, 2, 3, 0, 2, 0, 0, 0, np.pi / 2, 0, 0, 0, 0, 0, 0.1])
    estimate = fusionnet.Estimate(mean, [1e-4] * 8 + [0.01] + [1e-4] * 6, angles=model.angles)
    sample = dict(zip(model.controls, [0, 0, -9.8, 0.2, 0, 0.6], strict=True))
    state = kinematics(estimate, model.components, sample, model)
    assert_allclose(state.pose.rotation, [[0, -1, 0], [1, 0, 0], [0, 0, 1]], atol=1e-12)
    assert_allclose(state.twist, [2, 0, 0, 0.2, 0, -0.5], atol=1e-12)
    assert_allclose(state.twist_covariance.diagonal()[:2], [1e-4, 0.0401])


def test_calibrate_finds_a_gyro_s_noise_from_true_attitudes():
    keys, _ = flight(MOCAP)
    keys["prior"]["sigma"] = [0.5] * 3 + [0.1] * 3 + [0.05] * 3 + UNKNOWN[9:]
    keys["world"]["start_at_truth"] = True
    found = fusionnet.calibrate(keys, set={"model.gyro_sigma": 1e-4})
    assert 0.0005 < found.changes["model.gyro_sigma"] < 0.002
