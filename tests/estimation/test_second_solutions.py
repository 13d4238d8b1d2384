"""Another position that fits the readings, and first readings that contradict each other."""

import numpy as np
import pytest

from fusionnet import Estimate
from fusionnet.estimation.mirror import mirror_of
from fusionnet.models import ConstantVelocity, RangeSensor
from tests.estimation.runs import bias, played
from tests.estimation.test_vague_starts import stations

GATED = {"filter": {"gate": 15.1}}


def covered(runs):
    return all(run.rmse < 2 * run.claimed for run in runs)


def test_the_image_of_a_state_gives_the_same_ranges_now_and_later():
    model, anchors = ConstantVelocity(3), [[0, 0, 3], [8, 1, 3.5], [2, 7, 2]]
    sensors = [RangeSensor(anchor, 0.01) for anchor in anchors]
    estimate = Estimate([1, 0.5, 2, -0.3, 0, 0.2], 0.01 * np.eye(6))
    shift = mirror_of(model, sensors).shift(estimate, Estimate(np.zeros(6), 1e4 * np.eye(6)))
    assert abs(shift[4]) > 4
    for dt in (0.0, 3.0):
        state, image = (model.step(estimate.mean + each, dt, None) for each in (0, shift))
        for sensor in sensors:
            assert sensor.measure(image) == pytest.approx(sensor.measure(state))
    assert mirror_of(model, [*sensors, RangeSensor([4, 4, 0], 0.01)]) is None


def test_a_target_that_has_touched_the_line_of_its_anchors_may_be_on_either_side():
    walk, prior = {"kind": "constant-position", "q": 2.0}, {"mean": [0, 1], "sigma": 0.05}
    keys = stations("range", [[-5, 0], [5, 0]], 0.05, walk, prior, duration=4.0)
    runs = [played(keys, seed=seed) for seed in range(8)]
    assert max(run.rmse for run in runs) > 2
    assert covered(runs)


def test_a_target_that_keeps_away_from_that_line_has_one_solution():
    walk, prior = {"kind": "constant-position", "q": 0.1}, {"mean": [0, 8], "sigma": 0.05}
    run = played(stations("range", [[-5, 0], [5, 0]], 0.05, walk, prior))
    assert run.claimed < 0.2
    assert not run.events("two solutions")


def test_a_steered_target_has_a_mirror_image_at_first():
    model = {"kind": "unicycle", "speed_sigma": 0.1, "turn_sigma": 0.05}
    keys = stations("range", [[-5, 0], [5, 0]], 0.05, model, {"sigma": [6, 6, 0.1]})
    keys["agents"]["a0"]["sensors"] = {"compass": {"kind": "heading", "sigma": 0.03}}
    runs = [played(keys | {"world": {"control": [0.2, 0]}}, seed=seed) for seed in range(6)]
    assert max(run.rmse for run in runs) > 2
    assert covered(runs)


def test_two_anchors_that_outvote_the_third_on_a_wrong_solution_cover_the_right_one():
    model, prior = {"kind": "constant-position", "q": 1e-3}, {"mean": [0, 6], "sigma": 0.05}
    keys = stations("range", [[-5, 0], [5, 0], [0, -9]], 0.05, model, prior, duration=3.0, **GATED)
    # The target is at the mirror image of where the prior has it.
    run = played(keys | {"world": {"trajectory": lambda time: np.array([0.0, -6.0])}})
    assert run.errors.min() > 11
    assert run.nees.mean() < 2


@pytest.mark.parametrize(("sigma", "tie"), [(6.0, True), (0.3, False)])
def test_of_two_fixes_that_differ_from_the_start_only_the_prior_can_name_the_wrong_one(sigma, tie):
    keys = {
        "problem": "localization",
        "duration": 2.0,
        "warmup": 1.5,
        "world": {"kind": "robots", "speed": 1.0},
        "model": {"kind": "odometry", "speed_sigma": 0.1},
        "prior": {"sigma": sigma},
        "sensors": {
            "fix": {"kind": "position", "sigma": 0.3},
            "camera": {"kind": "sighting-position", "sigma": 0.3},
        },
        "network": {"agents": 2},
        "fusion": {"rule": "ledger"},
        "faults": [bias([10.0, 0.0], 0.0, sensor="fix")],
    }
    runs = [played(keys | GATED, seed=seed) for seed in range(4)]
    assert covered(runs)
    assert all((run.claimed > 5) == tie for run in runs)


def test_of_four_anchors_any_may_have_been_wrong_from_the_start():
    model, places = {"kind": "constant-position", "q": 1e-3}, [[6, -1], [1, 6], [-6, 1], [1, -6]]
    keys = stations("range", places, 0.02, model, {"sigma": 2.5}, duration=3.0, **GATED)
    runs = [played(keys | {"faults": [bias(0.4, 0.0, agent="a3")]}, seed=s) for s in range(6)]
    assert max(run.rmse for run in runs) > 0.2
    assert covered(runs)


def test_the_claim_covers_the_step_of_a_reading_that_is_narrowly_rejected():
    keys = {
        "duration": 20.0,
        "warmup": 0.0,
        "model": {"kind": "constant-position", "q": 10.0},
        "prior": {"sigma": 1.0},
        "sensor": {"kind": "position", "sigma": 0.05},
        "filter": {"gate": 7.0},
        "network": {"agents": 1},
    }
    run = played(keys)
    unfixed = run.errors > 1
    assert unfixed.sum() >= 3
    assert np.median(run.nees[unfixed]) < 1
