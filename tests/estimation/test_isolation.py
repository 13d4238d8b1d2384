"""A sensor that stays wrong, judged against the same world without the fault."""

import logging

import numpy as np
import pytest

import fusionnet
from fusionnet.agent import Agent
from fusionnet.estimate import Estimate
from fusionnet.estimation.gate import SourceId
from fusionnet.estimation.isolation import HEALTHY, IsolationSettings
from fusionnet.filters.linearisation import LinearisedSensor
from fusionnet.records import Message
from tests.estimation.runs import FIXES, bias, played

RULES = ["split-ci", "ci", "ledger", "federated", "information-matrix"]
ANCHORS = [[-9, -8], [1, -9], [10, -7], [11, 8], [0, 9], [-8, 7]]
CONVOY = {"world.tunnel": [], "period": 0.25}


def tag(sensors, **keys):
    model = {"kind": "constant-velocity", "q": 0.01}
    common = {"duration": 8.0, "model": model, "prior": {"sigma": 0.3}, "filter": {"gate": 16.0}}
    return common | {"agents": {"a0": {"sensors": sensors}}} | keys


def ranges(count):
    return {f"r{i}": {"kind": "range", "sigma": 0.1, "anchor": ANCHORS[i]} for i in range(count)}


@pytest.mark.parametrize("kind", ["kalman", "unscented", "imm"])
@pytest.mark.parametrize("bad", [["r1"], ["r0", "r4"]])
def test_anchors_that_read_long_are_set_aside_named_and_taken_back(kind, bad, caplog):
    faults = [bias(1.5, 2.0, 5.0, sensor=name) for name in bad]
    with caplog.at_level(logging.WARNING, "fusionnet"):
        run = played(tag(ranges(6), faults=faults), set={"filter.kind": kind})
    assert run.errors.max() < 0.25
    assert run.events("sensor") == {f"sensor set aside: {name}": 1 for name in bad}
    # The 30 bad readings, and two good ones before it is trusted again.
    assert 31 * len(bad) <= run.counts["readings gated"] <= 33 * len(bad) + 1
    assert f"a0: sensor {bad[0]!r} is set aside" in caplog.text
    assert f"a0: sensor {bad[0]!r} is no longer set aside" in caplog.text


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("offset", [4.5, 30.0])
def test_one_bad_sensor_costs_the_team_no_more_than_a_silent_one(rule, offset):
    silent = {"kind": "silence", "agent": "a0", "input": "sensor", "at": 2.0}
    bad, without = (played(FIXES | {"faults": [f]}, rule=rule) for f in (bias(offset, 2.0), silent))
    assert bad.rmse < 1.1 * without.rmse
    assert bad.events("sensor") == {"sensor set aside: sensor": 1}


def test_a_slow_sensor_brings_back_the_answer_that_a_fast_one_took_away():
    fix = {"kind": "position", "sigma": 0.5}
    quiet = [
        {"kind": "silence", "input": "slow", "at": at, "until": at + 1.85} for at in (0.1, 2.1, 4.1)
    ]
    run = played(tag({"fast": fix, "slow": fix}, faults=[bias(20.0, 2.2, sensor="fast"), *quiet]))
    assert run.at(3.8).error > 20
    assert run.at(4.0).error < 1
    assert run.at(8.0).error < 0.5
    assert (run.errors < 4 * run.claims).all()


@pytest.mark.parametrize("offset", [8.0, 40.0])
@pytest.mark.parametrize("seed", range(3))
def test_with_no_other_evidence_the_claim_covers_both_answers_until_the_sensor_is_back(
    offset, seed
):
    run = played(FIXES | {"faults": [bias(offset, 2.0, 6.0)]}, agents=1, seed=seed)
    assert run.at(5.8).error == pytest.approx(offset * np.sqrt(2), abs=3)
    assert (run.errors < 3 * run.claims).all()
    assert run.at(7.0).claim < 1.5
    assert run.events("sensor") == {"sensor in doubt: sensor": 1}


def test_the_doubt_about_a_jump_ends_after_its_time():
    keys = FIXES | {"faults": [bias(40.0, 1.0)]}
    run = played(keys, agents=1, set={"fusion.ambiguity": 3.0})
    assert run.at(5.0).claim > 40
    assert run.at(7.0).claim < 1.5


@pytest.mark.parametrize("rule", ["split-ci", "ledger", "federated"])
def test_an_agent_that_follows_a_neighbours_jump_covers_it_too(rule):
    keys = {"filter.gate": 12.0, "faults": [bias(30.0, 1.0)]}
    run = played("ring-tracking", agents=2, rule=rule, duration=7, set=keys)
    assert run.at(7.0, "a1").error == pytest.approx(30, abs=4)
    assert run.at(7.0, "a1").claim > 25


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("links", [{}, {"loss": 0.3, "delay": 0.2, "jitter": 0.2}])
def test_a_team_that_is_lost_together_recovers(rule, links):
    """All sensors jump alike, which is what a target that is carried away looks like."""
    jump = {"kind": "sensor-bias", "at": 2.0, "offset": 60.0}
    run = played(FIXES | {"faults": [jump]}, rule=rule, duration=10, set={"model.q": 0.01}, **links)
    for name in ("a0", "a1", "a2", "a3"):
        assert run.at(10.0, name).error == pytest.approx(60 * np.sqrt(2), abs=2)


def test_a_compass_does_not_vouch_for_a_position_but_fixes_vouch_for_a_heading():
    def robot(fault):
        sensors = {
            "fix": {"kind": "position", "sigma": 0.5},
            "compass": {"kind": "heading", "sigma": 0.02},
        }
        model = {"kind": "unicycle", "speed_sigma": 0.02, "turn_sigma": 0.01}
        keys = {
            "problem": "localization",
            "world": {"kind": "robots", "speed": 5.0},
            "model": model,
        }
        return played(tag(sensors, faults=[fault], prior={"sigma": [0.3, 0.3, 0.02]}) | keys)

    assert robot(bias(20.0, 2.0, sensor="fix")).events("sensor") == {"sensor in doubt: fix": 1}
    turned = robot(bias(0.8, 2.0, sensor="compass"))
    assert turned.events("sensor") == {"sensor set aside: compass": 1}
    assert turned.errors.max() < 1


@pytest.mark.parametrize("rule", ["split-ci", "ledger"])
@pytest.mark.parametrize(
    ("fault", "named"),
    [
        (bias(20.0, 3.0, sensor="fix"), ["fix"]),
        (bias([5.0, 0.0], 3.0, agent="a1", sensor="radar"), ["radar on a0", "radar on a2"]),
    ],
)
def test_robots_find_which_of_a_fix_and_a_sighting_is_wrong(rule, fault, named):
    run = played("convoy", agents=3, duration=9, rule=rule, set=CONVOY | {"faults": [fault]})
    assert run.rmse < 1
    assert set(run.events("sensor")) == {f"sensor set aside: {name}" for name in named}


def test_robots_without_a_fix_do_not_vouch_against_the_only_one():
    keys = CONVOY | {"world.carriers.fix": [0], "faults": [bias(30.0, 2.0, sensor="fix")]}
    run = played("convoy", agents=3, duration=16, set=keys)
    for name in ("a0", "a1", "a2"):
        assert run.at(16.0, name).error == pytest.approx(30 * np.sqrt(2), abs=5)
        assert run.at(16.0, name).claim > 35


def test_the_centralized_reference_sets_the_sensor_aside_too():
    summary = fusionnet.run(FIXES | {"faults": [bias(30.0, 2.0)]}, transport="sim")
    assert summary.centralized_rmse < 0.8
    assert summary.verdict != "overconfident"


@pytest.mark.parametrize(
    "wrong", [7, {"a": 1}, {"a": [0.0, np.zeros(3)]}, {"a": [9.0, np.zeros(4)]}]
)
def test_a_malformed_ambiguity_is_counted(wrong):
    agent = Agent("a0", played(FIXES, rule="ci", duration=0.2).team)
    agent.publish(0.2)
    agent.receive(
        Message("a1", 0, 1, 0.2, {"estimate": Estimate(np.zeros(4), 1.0), "ambiguities": wrong})
    )
    assert agent.counts == {"rejected: malformed body": 1}


def test_a_bias_at_the_edge_of_the_gate_does_not_pull_the_estimate_onto_a_good_anchor():
    faults = [bias(0.6, 2.0, sensor="r1")]
    runs = [played(tag(ranges(5), faults=faults, duration=4.0), seed=seed) for seed in range(20)]
    named = [run.events("sensor") == {"sensor set aside: r1": 1} for run in runs]
    assert sum(named) >= 18


def test_the_doubt_about_one_robots_fix_reaches_the_robots_that_hang_on_it():
    # The second robot is known only relative to the first, whose fix is 10 off three times.
    estimate, source = Estimate([0, 5], [[1, 1], [1, 1.01]]), SourceId("a0", "fix")
    line = LinearisedSensor(estimate.mean, np.array([10.0]), np.eye(1, 2), np.eye(1) / 100, 0.0)
    health, settings = HEALTHY, IsolationSettings(gate=16.0, wait=9.0, hold=60.0, settled=0.0)
    for _ in range(3):
        health, _ = health.weigh(source, line, estimate, False, settings)
    np.testing.assert_allclose(health.undecided(estimate), [[10, 10]])


def test_a_cameras_range_that_says_nothing_does_not_widen_the_claim():
    camera = {"kind": "range-bearing", "anchor": [-50, 0], "sigma": [1e5, 0.002]}
    run = played(tag({"camera": camera}, faults=[bias([0.0, 0.1], 2.0)]))
    # The two answers are 0.1 rad × 50 m apart.
    assert 4 < run.claims.max() < 50
