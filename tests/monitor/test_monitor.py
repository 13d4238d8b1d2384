import gc
import json
import tracemalloc
from dataclasses import asdict

import numpy as np
import pytest
from scipy.stats import chi2

from fusionnet import Estimate, InputError
from fusionnet.estimate import trusted_estimate
from fusionnet.monitor import Monitor
from fusionnet.records import TARGET, Frame, Reading, Step
from tests.monitor.swarms import assessed, is_loop, played, without_truth


def nees(estimate, truth, known=slice(None)):
    error = (estimate.mean - truth)[known]
    return error @ np.linalg.solve(estimate.covariance[known][:, known], error) / len(error)


def test_scores_equal_the_formulas_over_the_steps_after_the_warm_up():
    team, frames = played(duration=6)
    found = assessed(team, frames, warmup=3)
    pairs = [(s.estimate, f.truth[TARGET]) for f in frames[30:] for s in f.steps]
    squares = [np.square((estimate.mean - truth)[::2]).sum() for estimate, truth in pairs]
    assert found.verdict == "consistent"
    assert (found.cause, found.first_alarm, found.loops) == (None, None, ())
    assert found.rmse == pytest.approx(np.sqrt(np.mean(squares)))
    assert found.claimed_rmse == pytest.approx(0.7684, rel=1e-3)
    assert found.anees == pytest.approx(np.mean([nees(*pair) for pair in pairs]))
    assert found.agents["a3"].rmse == pytest.approx(np.sqrt(np.mean(squares[3::8])))


def test_only_the_components_that_truth_has_are_scored():
    team, frames = played(duration=1, agents=3)
    hidden = np.array([0, np.nan, 0, np.nan])
    partial = [f._replace(truth={TARGET: f.truth[TARGET] + hidden}) for f in frames[:7]]
    found = assessed(team, partial + without_truth(frames[7:]))
    each = [nees(s.estimate, f.truth[TARGET], [0, 2]) for f in frames[:7] for s in f.steps]
    assert found.anees == pytest.approx(np.mean(each))


def test_an_error_of_heading_is_taken_the_short_way_round():
    keys = {"model": {"kind": "unicycle", "speed_sigma": 0.1, "turn_sigma": 0.1}}
    keys |= {"prior": {"sigma": 0.1}, "network": {"agents": 1, "topology": "line"}}
    team, _ = played(keys, duration=0.1)
    estimate = trusted_estimate(np.array([0, 0, 3.1]), np.eye(3), np.zeros((3, 3)), 0.1, (2,))
    frame = Frame(0.1, (Step("a0", 0, 0.1, estimate),), {TARGET: np.array([0, 0, -3.1])})
    assert assessed(team, [frame]).anees == pytest.approx((2 * np.pi - 6.2) ** 2 / 3)


def test_a_snapshot_has_each_nees_with_its_bound():
    team, frames = played(duration=0.5, agents=3)
    monitor = Monitor(team, warmup=0.3)
    for frame in frames:
        monitor.observe(frame)
        snapshot = monitor.snapshot()
        assert snapshot.time == pytest.approx(snapshot.centralized[TARGET].time)
        for step in frame.steps:
            expected = nees(step.estimate, frame.truth[TARGET]), chi2.ppf(0.99, 4) / 4
            assert snapshot.nees[step.agent] == pytest.approx(expected)


def test_asking_often_changes_nothing():
    team, frames = played(rule="split-ci-unguarded", duration=4)
    monitor = Monitor(team)
    for frame in frames:
        monitor.observe(frame)
        found = monitor.assessment()
    assert found == assessed(team, frames)


@pytest.mark.parametrize("rule", ["split-ci", "ledger"])
def test_safe_rules_raise_no_alarm(rule):
    runs = [played(rule=rule, agents=4, duration=10, seed=seed) for seed in range(6)]
    assert {assessed(*run).verdict for run in runs} == {"consistent"}


@pytest.mark.parametrize(("rule", "within"), [("naive", 2), ("split-ci-unguarded", 6)])
@pytest.mark.parametrize("truth", [True, False], ids=["with truth", "truth withheld"])
def test_circular_reasoning_is_caught_and_its_loops_are_real(rule, within, truth):
    for seed in range(5):
        team, frames = played(rule=rule, duration=within, seed=seed)
        found = assessed(team, frames if truth else without_truth(frames))
        assert (found.verdict, found.cause) == ("overconfident", "circular-reasoning")
        assert 0 < found.first_alarm <= within
        assert {len(loop) for loop in found.loops} == {2, 8}
        assert all(is_loop(team.graph, loop) for loop in found.loops)


def test_the_sentence_says_who_how_much_when_where_and_what_to_do():
    found = assessed(*played("rumour", rule="naive"))
    assert found.loops in [(("a", "b"),), (("b", "a"),)]
    route = " → ".join([*found.loops[0], found.loops[0][0]])
    for part in ("Both agents", f"{found.rmse:.3g}", f"{found.first_alarm} s", route, "split-ci"):
        assert part in found.sentence


def test_loops_of_a_directed_ring_go_its_way():
    team, frames = played(rule="naive", duration=3, agents=5, set={"network.directed": True})
    (loop,) = assessed(team, frames).loops
    assert len(loop) == 5
    assert is_loop(team.graph, loop)


def test_the_exchange_is_blamed_also_where_claims_cannot_be_checked():
    keys = {"fusion.bookkeeping": [2, 3], "agents.a1.model.q": 1.01}
    team, frames = played(duration=60, set=keys)
    found = assessed(team, frames)
    assert assessed(team, without_truth(frames)).verdict == "undecided"
    assert found.cause == "circular-reasoning"
    assert "fusion.bookkeeping" in found.sentence


@pytest.mark.parametrize("error", [3, 100])
@pytest.mark.parametrize(
    ("rule", "cause"), [("split-ci", None), ("inverse-ci", "circular-reasoning")]
)
def test_errors_alone_do_not_convict_a_proved_rule(rule, cause, error):
    def astray(step):
        own = step.estimate
        mean = own.mean + error * np.sqrt(own.covariance.diagonal())
        return step._replace(estimate=Estimate(mean, own.covariance, time=own.time))

    team, frames = played(rule=rule, agents=3, duration=6)
    found = assessed(team, [f._replace(steps=(astray(f.steps[0]), *f.steps[1:])) for f in frames])
    assert (found.verdict, found.cause) == ("overconfident", cause)
    assert bool(found.loops) == (cause is not None)
    assert ("That leaves chance" in found.sentence) == (cause is None)


@pytest.mark.parametrize("keys", [{}, {"filter.gate": 16}], ids=["plain", "gated"])
def test_noisy_sensors_are_a_model_mismatch_at_every_moment(keys):
    for seed in range(4):
        team, frames = played(
            rule="ledger", duration=6, seed=seed, set={"world.noise_scale": 3, **keys}
        )
        monitor, causes = Monitor(team), set()
        for frame in frames:
            monitor.observe(frame)
            causes.add(monitor.assessment().cause)
        found = monitor.assessment()
        assert (found.cause, found.loops) == ("model-mismatch", ())
        assert "circular-reasoning" not in causes


@pytest.mark.parametrize(
    ("rule", "options"),
    [
        ("ledger", {"topology": "complete", "set": {"filter.gate": 3}}),
        ("ledger", {"topology": "complete", "set": {"sensor.dependent_share": 0.5}}),
        ("ledger", {"topology": "complete", "set": {"world.latency_jitter": 0.5}}),
        ("ledger", {"set": {"faults": [{"kind": "crash", "agent": "a1", "at": 1, "until": 2}]}}),
        ("federated", {"topology": "star"}),
        ("information-matrix", {"topology": "line", "loss": 0.3, "jitter": 0.2}),
        ("split-ci", {"set": {"agents.a0.filter.kind": "unscented"}}),
        ("split-ci", {"set": {"agents.a2.prior.covariance": 0.01}}),
        ("ci", {"set": {"filter.kind": "alpha-beta"}}),
    ],
)
def test_no_claim_is_taken_for_counting_twice(rule, options):
    team, frames = played(rule=rule, agents=4, duration=8, **options)
    assert assessed(team, without_truth(frames)).verdict == "undecided"


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"agents.a1.filter.kind": "particle"}, "outside the Kalman family"),
        ({"agents.a1.model.q": 0.01}, "motion models differ"),
    ],
)
def test_the_check_of_claims_is_off_with_a_reason(keys, reason):
    team, frames = played(agents=3, duration=0.5, set=keys)
    assert reason in assessed(team, without_truth(frames)).sentence


@pytest.mark.parametrize(
    ("variances", "verdicts"),
    [
        ((1.6, 0.2), ("consistent", "consistent")),
        ((1.6, 0.9), ("overconfident", "consistent")),
        ((2.5, 0.1, 0.1), ("overconfident", "consistent", "consistent")),
    ],
)
def test_a_mild_excess_counts_only_if_the_swarm_as_a_whole_has_one(variances, verdicts):
    team, _ = played(duration=0.1, agents=len(variances), set={"agents.a1.model.q": 2})
    normal, frames = np.random.default_rng(0).standard_normal, []
    for time in np.arange(1, 300) / 10:
        estimates = [Estimate(np.sqrt(variance) * normal(4), 1.0) for variance in variances]
        steps = [Step(name, 0, time, e) for name, e in zip(team.members, estimates, strict=True)]
        frames.append(Frame(time, tuple(steps), {TARGET: np.zeros(4)}))
    found = assessed(team, frames)
    assert tuple(agent.verdict for agent in found.agents.values()) == verdicts
    assert ("a0 has had a spell" in found.sentence) == (found.verdict == "consistent")


def test_without_references_there_is_a_verdict_and_loops_but_no_cause():
    found = assessed(*played(rule="naive", duration=2), references=False)
    assert (found.verdict, found.cause, found.centralized_rmse) == ("overconfident", None, None)
    assert found.loops


def test_with_many_targets_trackers_that_exchange_nothing_tell_the_cause():
    assert assessed(*played("airspace", rule="naive", duration=10)).cause == "circular-reasoning"
    team, frames = played("airspace", duration=15)
    assert assessed(team, frames).verdict == "consistent"
    offset = np.array([4.0, 0.0, -4.0, 0.0])
    misplaced = [
        f._replace(truth={name: x + offset for name, x in f.truth.items()}) for f in frames
    ]
    found = assessed(team, misplaced)
    assert (found.cause, found.centralized_rmse) == ("model-mismatch", None)


def test_too_little_evidence_is_undecided():
    team, frames = played(duration=1)
    assert assessed(team, []).verdict == "undecided"
    assert assessed(team, frames[:3]).verdict == "undecided"
    assert assessed(team, frames, warmup=1).rmse is None
    blind = assessed(team, without_truth(frames))
    assert (blind.rmse, blind.anees) == (None, None)
    assert blind.claimed_rmse == pytest.approx(assessed(team, frames).claimed_rmse)


def test_an_absent_agent_is_undecided_and_the_others_are_judged():
    crash = {"faults": [{"kind": "crash", "agent": "a1"}]}
    found = assessed(*played(duration=2, set=crash))
    assert (found.verdict, found.agents["a1"].verdict) == ("consistent", "undecided")


@pytest.mark.parametrize("mean", [1.0, 1e200, 1.7e308, np.inf, np.nan])
@pytest.mark.parametrize("variance", [0.0, 5e-324, 1.0, 1e308, np.nan])
def test_figures_stay_finite_however_far_an_agent_diverges(mean, variance):
    team, frames = played(duration=1, agents=2)
    parts = np.full(4, mean), np.diag([variance] * 4), np.zeros((4, 4))
    wild = trusted_estimate(*parts, 0.0, ())
    steps = [(frame.steps[0]._replace(estimate=wild), frame.steps[1]) for frame in frames]
    found = assessed(team, [f._replace(steps=s) for f, s in zip(frames, steps, strict=True)])
    json.dumps(asdict(found), allow_nan=False)
    assert found.agents["a1"].verdict == "consistent"
    if variance != 1e308:
        assert found.agents["a0"].verdict == "overconfident"


def test_agents_who_are_certain_and_right_are_consistent():
    keys = {"model.q": 0, "sensor.noise": 0, "prior.mean": [1e3, 1, -5, 2]}
    assert assessed(*played(rule="local", agents=2, duration=3, set=keys)).verdict == "consistent"


def test_memory_is_flat():
    team, frames = played(agents=2, duration=0.1)
    monitor, first = Monitor(team), frames[0]

    def used_after(numbers):
        for number in numbers:
            time = 0.1 * number
            inputs = (Reading(time, "sensor", np.zeros(1)),)
            steps = [
                s._replace(time=time, inputs=inputs, fused=(("a0", time),)) for s in first.steps
            ]
            monitor.observe(Frame(time, tuple(steps), first.truth))
        monitor.assessment()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = used_after(range(1, 1000)), used_after(range(1000, 3000))
    finally:
        tracemalloc.stop()
    assert late - early < 8000


def test_bad_input_is_refused():
    team, frames = played(duration=0.1)
    with pytest.raises(InputError, match="false_alarm"):
        Monitor(team, false_alarm=0)
    with pytest.raises(InputError, match="warmup"):
        Monitor(team, warmup=float("nan"))
    with pytest.raises(InputError, match="not in the team"):
        Monitor(team).observe(Frame(0.1, (Step("b", 0, 0.1, None),), None))
    with pytest.raises(InputError, match="its truth 2"):
        Monitor(team).observe(frames[0]._replace(truth={TARGET: np.zeros(2)}))


@pytest.mark.parametrize(
    ("rule", "sigma", "duration", "verdict", "cause"),
    [
        ("ledger", 0.15, 20, "consistent", None),
        ("naive", 0.15, 20, "overconfident", "circular-reasoning"),
        ("local", 0.15, 20, "overconfident", "model-mismatch"),
        ("ledger", 0.07, None, "overconfident", "model-mismatch"),
    ],
)
def test_real_ranges(recording, rule, sigma, duration, verdict, cause):
    options = {"rule": rule, "duration": duration, "set": {"sensor.sigma": sigma}}
    found = assessed(*played("range-network", data=recording("uwb-room"), **options))
    assert (found.verdict, found.cause) == (verdict, cause)


def test_under_a_proved_rule_a_wrong_centralized_filter_outweighs_the_check_of_claims():
    def bolder(step):
        own = step.estimate
        return step._replace(estimate=Estimate(own.mean, own.covariance / 10, time=own.time))

    team, frames = played(agents=3, duration=3, set={"world.noise_scale": 5})
    frames = [frame._replace(steps=tuple(map(bolder, frame.steps))) for frame in frames]
    assert assessed(team, without_truth(frames)).cause == "circular-reasoning"
    assert assessed(team, frames).cause == "model-mismatch"


@pytest.mark.parametrize("keys", [{"sensor.noise": 0}, {"prior.sigma": 1e9}])
@pytest.mark.parametrize("rule", ["local", "federated"])
def test_rounding_in_a_very_flat_ellipse_is_not_a_claim(rule, keys):
    team, frames = played(rule=rule, duration=1, set=keys)
    assert assessed(team, without_truth(frames)).verdict == "undecided"


@pytest.mark.parametrize(
    ("anees", "verdict"), [(1.5, "consistent"), (2.5, "undecided"), (6.9, "overconfident")]
)
def test_an_error_that_never_changes_is_not_consistent_beside_a_high_anees(anees, verdict):
    team, _ = played(agents=1, duration=0.1)
    estimate, truth = Estimate(np.full(4, anees**0.5), 1.0), {TARGET: np.zeros(4)}
    frames = [Frame(t, (Step("a0", 0, t, estimate),), truth) for t in np.arange(1, 40) / 10]
    found = assessed(team, frames, references=False)
    assert found.verdict == found.agents["a0"].verdict == verdict
    assert "seed" not in found.sentence


@pytest.mark.parametrize(
    ("scenario", "rule", "keys", "reason"),
    [
        ("range-network", "naive", {"sensor.dependent_share": 0.5}, "dependent share"),
        ("range-network", "naive", {"agents.a1.filter.kind": "unscented"}, "one kind of filter"),
        ("convoy", "naive", {"filter.kind": "unscented"}, "one kind of filter"),
        ("range-network", "split-ci", {}, "approximate"),
    ],
)
def test_claims_are_not_held_against_a_floor_that_is_none(scenario, rule, keys, reason):
    team, frames = played(scenario, rule=rule, agents=3, duration=1.5, set=keys)
    found = assessed(team, without_truth(frames))
    assert found.verdict == "undecided"
    assert reason in found.sentence
