"""Drones with IMUs, from the world to the report."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import fusionnet
from fusionnet import Control, Estimate, InputError, load_scenario
from fusionnet.filters import KalmanFilter
from fusionnet.filters.yaw import split_by_yaw
from fusionnet.models.inertial import Inertial
from fusionnet.runtime.simulator import simulate
from fusionnet.scenario.observability import observability
from fusionnet.scenario.setup import Setup

ALONE = {"network.agents": 1, "world.carriers": {"fix": [0]}}
THREE = {"network.agents": 3, "world.carriers": {"fix": [0]}, "duration": 2}
COARSE = {"period": 0.5, "world.rate": 20, "world.sighting_every": 2}
LOST = [0.5] * 3 + [0.1] * 3 + [1, 1, 1.8] + [0.05] * 3 + [0.002] * 3


def flown(keys, seed=0):
    frames = []
    simulate(Setup(load_scenario("drones", set=keys, seed=seed)), frames.append)
    return frames


def nees(frame, index=0):
    estimate, truth = frame.steps[index].estimate, frame.truth[frame.steps[index].agent]
    error = estimate.space.minus(truth, estimate.mean)
    return error @ np.linalg.solve(estimate.covariance, error) / 15


def test_an_exact_imu_leads_along_the_true_path():
    quiet = ("accelerometer_sigma", "gyro_sigma", "accelerometer_drift", "gyro_drift")
    keys = {f"model.{key}": 0 for key in quiet} | {"model.mounting": [0.3, 2, -1], "prior.sigma": 0}
    setup = Setup(load_scenario("drones", set=ALONE | keys))
    (name, member), playback = next(iter(setup.team.members.items())), setup.world.play(["a0"])
    samples = [item.value for item in playback.inputs(name, 8) if isinstance(item, Control)]
    flight = member.model.preintegrate(samples[:1600], 0.005)
    truth = playback.truth(8)[name]
    assert_allclose(member.model.step(member.prior.mean, 8, flight), truth, atol=1e-3)
    assert np.linalg.norm(truth[:3] - member.prior.mean[:3]) > 3


@pytest.mark.parametrize("seed", range(4))
def test_a_drone_finds_its_attitude_by_itself_and_says_how_well(seed):
    frames = flown(ALONE | {"prior.sigma": LOST, "duration": 10}, seed)
    first, last = (frame.steps[0].estimate.covariance.diagonal() ** 0.5 for frame in frames[::99])
    assert first[6:8].max() < 0.15
    assert first[8] > 1
    assert last[8] < 0.3
    assert np.mean([nees(frame) for frame in frames]) < 2


def test_late_readings_give_the_same_result_and_integrate_no_sample_twice(monkeypatch):
    counted, integrate = [], Inertial.preintegrate

    def counting(self, samples, dt):
        counted.append(len(samples))
        return integrate(self, samples, dt)

    silent = {"duration": 2, "faults": [{"kind": "silence", "input": "fix", "at": 1.25}]}
    punctual = flown(ALONE | silent)[-1].steps[0].estimate
    monkeypatch.setattr(Inertial, "preintegrate", counting)
    late = flown(ALONE | silent | {"world.latency": 0.45})[-1].steps[0].estimate
    assert_allclose(late.mean, punctual.mean, atol=1e-9)
    assert sum(counted) == 400


def test_the_claim_holds_through_a_gap_in_the_samples():
    gap = {"kind": "silence", "input": "control", "at": 4, "until": 6}
    frames = flown(ALONE | {"duration": 7, "faults": [gap]})
    assert max(map(nees, frames)) < 3


@pytest.mark.parametrize("keys", [{"fusion.rule": "ledger"}, {"fusion.control_timeout": 0.02}])
def test_samples_that_each_hold_only_briefly_are_used_in_full(keys):
    plain, brief = (flown(ALONE | {"duration": 1} | k)[-1].steps[0].estimate for k in ({}, keys))
    assert_allclose(brief.mean, plain.mean, atol=1e-6)
    assert_allclose(brief.covariance, plain.covariance, atol=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {"network.loss": 0.2},
        {"fusion.rule": "ledger"},
        {"filter.kind": "unscented", "sensors.camera": {"kind": "sighting-pose", "sigma": 0.05}},
        {"sensors.fix.estimate.bias": 0.3, "fusion.rule": "ci"},
    ],
    ids=["loss", "ledger", "poses", "biased-fix"],
)
def test_a_team_is_consistent(keys):
    found = fusionnet.run("drones", transport="sim", set=THREE | keys)
    assert found.verdict != "overconfident"
    assert found.anees < 1.5
    assert found.messages["fused"]


def test_the_attitude_reaches_the_report_and_the_tum_export(command, tmp_path):
    keys = ("--duration", "0.5", "--transport", "sim", "--out", "flight")
    assert command("run", "drones", *keys).status == 0
    page = (tmp_path / "flight/report.html").read_text(encoding="utf-8")
    assert "Height" in page
    assert "Attitude" in page
    assert "Error of attitude" in page
    assert command("export", "flight", "--format", "tum", "--out", "tum").status == 0
    written = np.loadtxt(tmp_path / "tum/a0.tum")[-1]
    attitude = Rotation.from_rotvec(flown({"duration": 0.5})[-1].steps[0].estimate.mean[6:9].copy())
    assert (Rotation.from_quat(written[4:]) * attitude.inv()).magnitude() < 1e-9


def test_check_warns_of_a_missing_link_only_between_drones_that_see_each_other():
    assert not fusionnet.check("drones").notes
    assert "a0's of a2" in fusionnet.check("drones", set={"world.sees": [2]}).notes[0]


def test_five_anchors_show_an_imu_everything_and_a_height_does_not():
    places = [[0, 0, 0], [9, 0, 2], [0, 9, 1], [9, 9, 3], [4, 4, 5]]
    anchors = {f"r{i}": {"kind": "range", "anchor": p, "sigma": 1} for i, p in enumerate(places)}
    for sensors, hidden in ((anchors, ()), ({"up": {"kind": "height", "sigma": 1}}, ("x", "y"))):
        keys = {"network.agents": 1, "world.carriers": {}, "sensors": sensors}
        found = observability(Setup(load_scenario("drones", set=keys)).team).agents["a0"]
        assert found.alone[:2] == hidden


@pytest.mark.parametrize("rule", ["split-ci", "ledger"])
def test_two_drones_that_only_range_each_other_find_their_yaws(rule):
    keys = {"network.agents": 2, "world.carriers": {"camera": []}, "prior.sigma": LOST}
    frames = flown(COARSE | keys | {"duration": 10, "fusion.rule": rule})
    assert np.mean([[nees(frame, index) for index in (0, 1)] for frame in frames]) < 2
    assert all(step.estimate.covariance[8, 8] < 0.3**2 for step in frames[-1].steps)


@pytest.mark.parametrize("rule", ["local", "ledger"])
def test_anchors_place_a_drone_that_knows_neither_its_position_nor_its_yaw(rule):
    places = [[-15, 0, 0], [45, 5, 25], [20, 35, 3], [15, -30, 22], [50, -20, 0]]
    tag = {"kind": "range", "sigma": 0.15, "offset": [0.2, 0, 0.1]}
    keys = {"sensors": {f"r{i}": tag | {"anchor": place} for i, place in enumerate(places)}}
    keys |= {"network.agents": 1, "world.carriers": {}, "prior.sigma": [8] * 3 + LOST[3:]}
    keys |= COARSE | {"duration": 4, "fusion.rule": rule}
    assert np.mean([nees(frame) for seed in range(3) for frame in flown(keys, seed)]) < 1.5


def test_a_yaw_that_is_split_anew_stays_as_unknown():
    estimate = Estimate(np.zeros(15), np.square([*LOST[:6], 0.02, 0.02, 1.5, *LOST[9:]]))
    estimate = KalmanFilter(Inertial()).start(estimate)
    for _ in range(10):
        split = split_by_yaw(estimate, 8)
        estimate = Estimate(split.mean, split.covariance, angles=split.angles)
    assert estimate.covariance[8, 8] == pytest.approx(1.5**2, rel=0.05)


@pytest.mark.parametrize("rule", ["local", "ledger"])
def test_a_velocity_sensor_on_a_long_arm_is_consistent_in_a_turn(rule):
    flow = {"kind": "body-velocity", "sigma": 0.05, "offset": [2, -1, 0.5], "mounting": [1, 2, 3]}
    keys = {"sensors.flow": flow, "model.mounting": [0.3, 2, -1], "fusion.rule": rule}
    keys |= ALONE | {"duration": 6, "period": 0.2, "filter.gate": 1e6}
    frames = flown(keys)
    assert np.mean([nees(frame) for frame in frames]) < 2
    path = Setup(load_scenario("drones", set=keys, seed=0)).world.flights["a0"]
    states = path.states(np.array([6 - 1e-4, 6]))
    turns = Rotation.from_rotvec(states[:, 6:].copy())
    before, after = states[:, :3] + turns.apply(flow["offset"])
    axes = turns[1] * Rotation.from_euler("xyz", flow["mounting"])
    (read,) = (i for i in frames[-1].steps[0].inputs if getattr(i, "sensor", "") == "flow")
    assert_allclose(read.value, axes.inv().apply((after - before) / 1e-4), atol=0.2)
    assert np.linalg.norm((after - before) / 1e-4 - states[1, 3:6]) > 0.5


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"model.estimate.ax_bias": 0.1}, "in its state already"),
        ({"sensors.fix.offset": [1, 0]}, "sensors.fix.offset must have 3 values"),
        (
            {"sensors.fix": {"kind": "components", "reads": ["rz"], "sigma": 1}},
            "use the kind 'pose'",
        ),
        ({"filter.kind": "particle"}, "needs the kalman, unscented or cubature"),
    ],
)
def test_what_does_not_suit_an_attitude_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        Setup(load_scenario("drones", set=keys))
