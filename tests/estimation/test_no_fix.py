"""Robots that only sight each other must not learn how the team is turned."""

import numpy as np
import pytest

from benchmarks.campaign.draw import draw
from fusionnet.estimate import Estimate
from fusionnet.estimation.centralized import CentralizedTeam
from fusionnet.records import Reading
from tests.estimation.runs import played, pooled


def rovers(rule, agents=3):
    return {
        "problem": "localization",
        "duration": 50.0,
        "period": 1.0,
        "world": {"kind": "robots", "speed": 1.5, "spacing": 6.0, "sway": 2.0, "wavelength": 50.0},
        "model": {"kind": "unicycle", "speed_sigma": 0.05, "turn_sigma": 0.08},
        "prior": {"sigma": [0.1, 0.1, 0.05]},
        "sensors": {"camera": {"kind": "sighting-range-bearing", "sigma": [0.4, 0.15]}},
        "network": {"topology": "complete", "agents": agents},
        "fusion": {"rule": rule},
    }


@pytest.mark.parametrize("rule", ["split-ci", "ci", "ledger"])
def test_two_robots_that_sight_each_other_at_each_instant_stay_consistent(rule):
    ratio, anees = pooled([played(rovers(rule, 2), seed=seed) for seed in range(20)])
    assert 0.3 < ratio < 1.3
    assert anees < 2.5


def test_no_sighting_tells_the_joint_filter_how_the_team_is_turned():
    central = CentralizedTeam(played(rovers("local"), duration=1.0).team)

    def information():
        joint: Estimate = central._estimate
        turn = np.concatenate([[-y, x, 1.0] for x, y, _ in joint.mean.reshape(3, 3)])
        return turn @ np.linalg.solve(joint.covariance, turn)

    before, random = information(), np.random.default_rng(0)
    for _ in range(50):
        seen = np.array([6.0, np.pi]) + random.normal(size=2) * [0.4, 0.15]
        central.advance([("a0", Reading(0.0, "camera", seen, None, "a1"))], 0.0)
    assert information() == pytest.approx(before, rel=1e-9)


def test_a_team_that_a_fix_turns_is_not_turned_again_by_its_sightings():
    keys = rovers("ledger", 2) | {
        "duration": 2.0,
        "warmup": 1.0,
        "period": 0.1,
        "world": {"kind": "robots", "speed": 1.0, "spacing": 20.0},
        "model": {"kind": "unicycle", "speed_sigma": 0.1, "turn_sigma": 0.01, "slip_sigma": 0.04},
        "prior": {"sigma": [8.0, 8.0, 0.5]},
        "sensors": {"camera": {"kind": "sighting-range-bearing", "sigma": [0.05, 0.05]}},
        "agents": {"a0": {"sensors": {"fix": {"kind": "position", "sigma": 0.1}}}},
    }
    ratio, anees = pooled([played(keys, seed=seed) for seed in range(8)])
    assert ratio < 1.3
    assert anees < 2


def test_a_heading_that_a_bent_sighting_gave_is_not_held_on_to():
    # Two of three robots start with an unknown pose. In this run one is first found 0.3 rad off.
    run = played(draw(50499).keys | {"duration": 5.0, "seed": 1})
    assert run.rmse < 1.5 * run.claimed
