import gc

import filterpy.kalman
import numpy as np
import pytest

import fusionnet
from fusionnet.records import TARGET


def frames_of(scenario, **options):
    frames = []
    summary = fusionnet.run(scenario, transport="sim", observe=frames.append, **options)
    return frames, summary


@pytest.mark.parametrize(
    ("rule", "claimed"),
    [("split-ci", 0.7684), ("ci", 0.9174), ("split-ci-unguarded", 0.356), ("local", 12.08)],
)
def test_ring_tracking_claims_what_an_independent_implementation_does(rule, claimed):
    _, summary = frames_of("ring-tracking", rule=rule, duration=6, warmup=3)
    assert summary.claimed_rmse == pytest.approx(claimed, rel=2e-3)


@pytest.mark.parametrize(
    ("rule", "divisors", "verdict"),
    [
        ("naive", [2, 3, 5, 8, 13], "overconfident"),
        ("ci", [1] * 5, "consistent"),
        ("split-ci", [1] * 5, "consistent"),
    ],
)
def test_a_rumour_grows_only_under_naive(rule, divisors, verdict):
    frames, summary = frames_of("rumour", rule=rule)
    listeners = [step for frame in frames for step in frame.steps if step.fused]
    assert [step.agent for step in listeners[:5]] == list("babab")
    for step, divisor in zip(listeners, divisors, strict=False):
        assert step.estimate.covariance == pytest.approx(np.eye(2) / divisor)
    assert summary.verdict == verdict


def test_a_rumour_whose_covariance_underflows_still_gives_a_summary():
    _, summary = frames_of("rumour", rule="naive", duration=200)
    assert summary.verdict == "overconfident"
    assert summary.agent_steps == 4000


def world_of(frames):
    readings = [i.value[0] for frame in frames for step in frame.steps for i in step.inputs]
    return [frame.truth[TARGET].tolist() for frame in frames], readings


def test_the_world_depends_on_the_seed_alone():
    world = world_of(frames_of("ring-tracking", duration=1)[0])
    other = frames_of("ring-tracking", duration=1, rule="naive", topology="star", loss=0.5)[0]
    assert world_of(other) == world
    assert world_of(frames_of("ring-tracking", duration=1, seed=1)[0]) != world


def test_a_run_with_faults_repeats_exactly():
    options = {"duration": 2, "loss": 0.2, "jitter": 0.3, "duplicate": 0.3}
    first, second = (frames_of("ring-tracking", **options)[1].as_dict() for _ in range(2))
    assert first | {"wall_seconds": 0} == second | {"wall_seconds": 0}
    assert first["messages"]["rejected"] == first["counts"]["rejected: duplicate"] > 0
    assert first["messages"]["fused"] < first["messages"]["sent"] == 8 * 2 * 20


def test_a_delayed_message_is_fused_at_the_first_step_after_it_arrives():
    frames, _ = frames_of("ring-tracking", duration=1, delay=0.25)
    ages = {round(f.time - sent, 6) for f in frames for step in f.steps for _, sent in step.fused}
    assert ages == {0.3}


def test_a_local_agent_is_filterpys_kalman_filter():
    frames, _ = frames_of("ring-tracking", rule="local", agents=1, duration=2)
    peer = filterpy.kalman.KalmanFilter(4, 1)
    peer.F = np.kron(np.eye(2), [[1, 0.1], [0, 1]])
    peer.Q = np.kron(np.eye(2), [[1e-3 / 3, 5e-3], [5e-3, 0.1]])
    peer.H, peer.P = np.array([[1.0, 0, 0, 0]]), np.diag([25.0, 4, 25, 4])
    for (step,) in (frame.steps for frame in frames):
        peer.predict()
        peer.update(step.inputs[0].value)
        assert step.estimate.mean == pytest.approx(peer.x.ravel(), abs=1e-9)
        assert step.estimate.covariance == pytest.approx(peer.P, abs=1e-9)


def test_agents_keep_their_own_periods_and_phases():
    keys = {"agents.a1.period": 0.25, "agents.a2.phase": 0.03}
    frames, _ = frames_of("ring-tracking", agents=3, duration=0.5, set=keys)
    times = {name: [] for name in ("a0", "a1", "a2")}
    for step in (step for frame in frames for step in frame.steps):
        times[step.agent].append(step.time)
    assert times["a0"] == [0.1, 0.2, 0.3, 0.4, 0.5]
    assert times["a1"] == [0.25, 0.5]
    assert times["a2"] == [0.13, 0.23, 0.33, 0.43]


def test_a_crashed_agent_is_silent_and_comes_back_as_a_new_incarnation():
    crash = {"kind": "crash", "agent": "a3", "at": 1, "until": 2}
    frames, summary = frames_of("ring-tracking", duration=4, set={"faults": [crash]})
    own = [step for frame in frames for step in frame.steps if step.agent == "a3"]
    assert [step.incarnation for step in own] == [0] * 9 + [1] * 21
    heard = {t for f in frames for step in f.steps for sender, t in step.fused if sender == "a3"}
    assert heard == {step.time for step in own}
    assert summary.verdict == "consistent"


@pytest.mark.parametrize("rule", ["local", "ci", "split-ci", "inverse-ci"])
def test_late_readings_are_used_within_the_lag_and_counted_beyond_it(rule):
    late = {"world.latency_jitter": 0.6}
    _, used = frames_of("ring-tracking", rule=rule, duration=3, set=late)
    _, dropped = frames_of("ring-tracking", rule=rule, duration=3, set=late | {"fusion.lag": 0.2})
    assert used.counts["inputs reordered"] > 100
    assert "inputs too late" not in used.counts
    assert dropped.counts["inputs too late"] > 50
    assert used.claimed_rmse < dropped.claimed_rmse
    assert used.verdict == dropped.verdict == "consistent"


def test_a_common_control_moves_the_target_and_every_estimate():
    model = {"kind": "odometry", "axes": 2, "speed_sigma": 0.01}
    keys = {"model": model, "prior": {"sigma": 0.01}, "world.control": [2.0, -1.0], "sensor": False}
    frames, _ = frames_of("ring-tracking", duration=3, delay=0.3, set=keys)
    assert frames[-1].truth[TARGET] == pytest.approx([6, -3], abs=0.1)
    for step in frames[-1].steps:
        assert step.estimate.mean == pytest.approx([6, -3])


@pytest.mark.parametrize("rule", ["split-ci", "ci"])
def test_sensors_without_noise_give_the_exact_position(rule):
    _, summary = frames_of("ring-tracking", rule=rule, duration=1, set={"sensor.noise": 0})
    assert summary.verdict == "consistent"
    assert summary.rmse < 1e-6


def test_an_overflow_is_a_failed_run():
    with pytest.raises(fusionnet.RunError, match="overflowed"):
        frames_of("convoy", set={"world.speed": 1e200})


def test_a_run_leaves_the_garbage_collector_as_it_found_it():
    before, during = gc.get_threshold(), []
    gc.set_threshold(700)
    try:
        options = {"transport": "sim", "duration": 0.1, "warmup": 0}
        fusionnet.run(
            "ring-tracking", observe=lambda _: during.append(gc.get_threshold()[0]), **options
        )
        assert during[0] > 700 == gc.get_threshold()[0]
    finally:
        gc.set_threshold(*before)
