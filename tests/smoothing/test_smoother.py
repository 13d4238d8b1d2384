import csv

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.optimize import least_squares

import fusionnet
from fusionnet import Estimate
from fusionnet.models import (
    ConstantPosition,
    ConstantVelocity,
    LinearSensor,
    Odometry,
    RangeSensor,
    Unicycle,
)
from fusionnet.smoothing import rts_smooth
from tests.calibration.scenes import cart, rover, save

DIRECT = LinearSensor([[1.0]], 1.0)


def test_it_equals_filterpy():
    model, dt = ConstantVelocity(axes=2, q=0.7), 0.25
    sensor = LinearSensor([[1, 0, 0, 0], [0.5, 0, 1, 0]], [[2.0, 0.6], [0.6, 1.0]])
    values = np.random.default_rng(0).normal(size=(200, 2)).cumsum(axis=0)
    peer = KalmanFilter(4, 2)
    peer.x, peer.P = np.array([1.0, 0, -1, 0]), np.diag([25.0, 4, 25, 4])
    peer.F, _, peer.Q = model.transition(dt)
    peer.H, peer.R = sensor.matrix, sensor.noise
    readings = [(dt * k, value, sensor) for k, value in enumerate(values, 1)]
    found = rts_smooth(model, Estimate(peer.x, peer.P), reversed(readings))
    means, covariances, *_ = peer.rts_smoother(*peer.batch_filter(values)[:2])
    assert abs(np.array([e.mean for e in found]) - means).max() < 1e-9
    assert abs(np.array([e.covariance for e in found]) - covariances).max() < 1e-9


def test_nonlinear_readings_give_the_likeliest_trajectory():
    anchors, random = np.array([[0, 0], [6, 0], [3, 5]]), np.random.default_rng(1)
    way = 2 + 0.3 * random.normal(size=(12, 2)).cumsum(axis=0)
    ranges = np.linalg.norm(way[:, None] - anchors, axis=2) + 0.2 * random.normal(size=(12, 3))

    def residuals(flat):
        x = flat.reshape(-1, 2)
        seen = np.linalg.norm(x[:, None] - anchors, axis=2) - ranges
        return np.r_[(x[0] - [4, 1]) / 2, np.diff(x, axis=0).ravel() / 0.3, seen.ravel() / 0.2]

    sensors = [RangeSensor(anchor, 0.04, components=("x", "y")) for anchor in anchors]
    readings = [(t, ranges[t, i], sensors[i]) for t in range(12) for i in range(3)]
    found = rts_smooth(ConstantPosition(q=0.09), Estimate([4, 1], 4.0), readings)
    best = least_squares(residuals, way.ravel()).x.reshape(-1, 2)
    assert np.array([e.mean for e in found]) == pytest.approx(best, abs=1e-3)


def test_controls_and_exact_knowledge():
    """With no process noise, the last reading fixes the whole way."""
    model, exact = Odometry(axes=1, speed_sigma=0.0), LinearSensor([[1.0]], 0.0)
    controls = [(0.5, [2.0]), (0.0, [1.0])]
    found = rts_smooth(model, Estimate([0], 1.0), [(2, 5.5, exact)], controls, times=[0, 1, 3])
    assert [e.mean.item() for e in found] == pytest.approx([2, 3.5, 7.5])
    assert [e.covariance.item() for e in found] == pytest.approx([0, 0, 0], abs=1e-9)


def test_a_heading_passes_through_half_a_turn():
    compass = LinearSensor([[0, 0, 1]], 1e-4)
    readings = [(t, (3 + 0.1 * t + np.pi) % (2 * np.pi) - np.pi, compass) for t in range(5)]
    found = rts_smooth(Unicycle(), Estimate([0, 0, 3], 0.01), readings, [(0, [1, 0.1])])
    assert [e.mean[2] for e in found] == pytest.approx([value for _, value, _ in readings])


def test_outliers_and_missing_values_are_left_out():
    readings = [(t, value, DIRECT) for t, value in enumerate([1, 1, 500, np.nan, 1])]
    found = rts_smooth(ConstantPosition(axes=1, q=0), Estimate([1], 1.0), readings, gate=16)
    assert (found[0].mean.item(), found[0].covariance.item()) == pytest.approx((1, 0.25), abs=1e-4)


def test_a_dependent_share_is_not_averaged_away():
    sensor = LinearSensor([[1.0]], 1.0, dependent_share=0.5)
    readings = [(t, 0.0, sensor) for t in range(200)]
    found = rts_smooth(ConstantPosition(axes=1, q=0), Estimate([0], 1e6), readings)
    assert found[100].covariance.item() == pytest.approx(0.5, abs=0.01)


def test_a_reading_before_the_prior_is_refused():
    with pytest.raises(fusionnet.InputError, match="before that of the prior"):
        rts_smooth(ConstantPosition(axes=1), Estimate([0], 1.0), [(-1, 0.0, DIRECT)])


def test_the_command_writes_what_it_scores(command, tmp_path):
    fusionnet.run("ring-tracking", transport="sim", rule="local", duration=20, out="run")
    found = command("smooth", "run", "--out", "best", "--json").json
    assert found["rmse"] < 0.7 * found["centralized_rmse"]
    assert 0.6 < found["anees"] < 1.5
    truth = [frame.truth["target"][[0, 2]] for frame in fusionnet.RunFolder("run").frames()]
    with open("best/smoothed.csv") as file:
        written = [[float(row["x"]), float(row["y"])] for row in csv.DictReader(file)]
    squares = np.square(np.subtract(written, truth)).sum(axis=1)
    assert np.sqrt(squares.mean()) == pytest.approx(found["rmse"])
    assert "--force" in command("smooth", "run", "--out", "best").error


def test_a_team_is_smoothed_together(tmp_path):
    options = {"agents": 3, "duration": 12, "rule": "local"}
    run = fusionnet.run("convoy", transport="sim", out=tmp_path, **options)
    found = fusionnet.smooth(tmp_path)
    assert found.centralized_rmse == pytest.approx(run.centralized_rmse, rel=0.02)
    assert found.rmse < found.centralized_rmse
    assert found.anees < 2
    assert {name: len(way) for name, way in found.estimates.items()} == dict.fromkeys(
        run.agents, 120
    )


def test_a_stored_run_can_be_smoothed_under_another_calibration(tmp_path):
    scenario, keys = cart(tmp_path, seconds=8, bias=1.0), {"sensor.calibration.bias": -1.0}
    fusionnet.run(scenario, transport="sim", rule="local", out=tmp_path / "run", set=keys)
    assert fusionnet.smooth(tmp_path / "run").rmse > 0.3
    assert fusionnet.smooth(tmp_path / "run", set={"sensor.calibration.bias": 1.0}).rmse < 0.1


def test_a_gap_in_the_odometry_is_not_bridged_by_the_last_control(tmp_path):
    scenario = rover(tmp_path, seconds=20)
    time, speed, turn = np.loadtxt(tmp_path / "odometry.csv", delimiter=",", skiprows=1).T
    kept = (time < 8) | (time > 14)
    save(tmp_path / "odometry.csv", time=time[kept], speed=speed[kept], turn=turn[kept])
    keys = {"fusion.top_speed": 3}
    fusionnet.run(scenario, transport="sim", out=tmp_path / "run", set=keys)
    found = fusionnet.smooth(tmp_path / "run")
    assert found.rmse < 0.5


def test_a_sensor_that_the_filter_sets_aside_is_left_out(tmp_path):
    fault = {"kind": "sensor-bias", "agent": "a0", "sensor": "fix", "offset": [8, 0], "at": 2}
    fusionnet.run(
        "convoy", transport="sim", rule="local", duration=7, out=tmp_path, set={"faults": [fault]}
    )
    found = fusionnet.smooth(tmp_path)
    assert found.rmse < found.centralized_rmse
    assert found.anees < 2


def test_many_targets_are_refused(command):
    fusionnet.run("airspace", transport="sim", duration=1, rule="local", out="run")
    result = command("smooth", "run")
    assert (result.status, "many targets" in result.error) == (2, True)


def test_real_ranges(recording, tmp_path):
    data = recording("uwb-room")
    fusionnet.run(
        "range-network", data=data, transport="sim", rule="local", duration=30, out=tmp_path
    )
    found = fusionnet.smooth(tmp_path)
    assert found.rmse < found.centralized_rmse
    assert found.converged
