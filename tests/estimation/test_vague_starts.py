"""Nonlinear sensors from a wide prior: the claim must hold, and a fix must still be found."""

import math

import numpy as np
import pytest

from benchmarks.campaign.draw import Drawn, draw
from benchmarks.campaign.scoring import score
from fusionnet import Estimate
from fusionnet.filters.curvature import Curvature
from fusionnet.filters.posterior import posterior_samples
from fusionnet.models import BearingSensor, RangeSensor

WALK = {"kind": "constant-position", "q": 1e-3}
CRUISE = {"kind": "constant-velocity", "q": 0.1}


def stations(kind, places, sigma, model, prior, rule="split-ci", duration=2.0, **keys):
    sensors = [{"kind": kind, "anchor": place, "sigma": sigma} for place in places]
    return {
        "duration": duration,
        "warmup": duration / 2,
        "model": model,
        "prior": prior,
        "agents": {f"a{index}": {"sensor": sensor} for index, sensor in enumerate(sensors)},
        "fusion": {"rule": rule},
        **keys,
    }


def pooled(keys, seeds=8):
    result = score(Drawn(0, keys, {}), seeds)
    assert result.passed, result.line()
    return result


def test_samples_of_a_linear_sensor_have_the_kalman_filter_s_moments():
    P, H, R = np.array([[4.0, 1], [1, 2]]), np.array([[1.0, -1]]), np.array([[0.5]])
    states = posterior_samples(lambda x: 3 - x @ H.T, np.zeros(2), P, R).states
    gain = P @ H.T / (H @ P @ H.T + R)
    np.testing.assert_allclose(states.mean(axis=0), 3 * gain[:, 0], atol=1e-6)
    np.testing.assert_allclose(np.cov(states.T, bias=True), P - gain @ H @ P, atol=1e-6)


def test_one_range_read_again_and_again_leaves_an_arc():
    keys = stations("range", [[20, 0]], 0.05, WALK, {"sigma": 5}, duration=4.0)
    assert pooled(keys, seeds=8).anees < 2


@pytest.mark.parametrize("rule", ["split-ci", "ledger", "federated"])
def test_anchors_in_line_leave_a_mirror_image_that_the_claim_covers(rule):
    places = [[-5, 0], [0, 0], [5, 0]]
    result = pooled(stations("range", places, 0.05, WALK, {"mean": [0, 1], "sigma": 6}, rule))
    assert result.rmse > 1, "no seed took the wrong side, so this shows nothing"
    assert result.counts["two solutions"] >= 6


def test_a_prior_that_names_the_side_leaves_one_solution():
    prior = {"mean": [0, 8], "sigma": 2}
    result = pooled(stations("range", [[-5, 0], [5, 0]], 0.05, WALK, prior), seeds=4)
    assert result.claimed_rmse < 0.15
    assert "two solutions" not in result.counts


@pytest.mark.parametrize("rule", ["split-ci", "ledger", "federated"])
def test_anchors_round_a_room_give_a_fix_however_wide_the_prior(rule):
    corners = [[-4, -3], [4, -3], [4, 3], [-4, 3]]
    keys = stations(
        "range", corners, 0.05, CRUISE, {"mean": [1, 0, 1, 0], "sigma": [1e3, 1] * 2}, rule
    )
    result = pooled(keys | {"world": {"kind": "range-network"}}, seeds=2)
    assert result.claimed_rmse < 0.15


def test_federated_local_filters_allow_for_the_linearisation_error():
    places = [[250 * math.cos(turn), 250 * math.sin(turn)] for turn in (0, 2, 4)]
    keys = stations("range", places, 0.6, CRUISE, {"sigma": [80, 4] * 2}, "federated", 1.0)
    assert pooled(keys | {"warmup": 0.0}).anees < 2


def test_a_bearing_that_points_away_from_the_mean_does_not_pull_it_onto_the_station():
    sensor = BearingSensor([10, 0], noise=4e-4, components=("x", "y"))
    estimate, value = Estimate([0, 0], dependent=40.0**2), np.array([0.3])
    line = Curvature([0, 1]).line("camera", sensor, value, None, estimate, fixed=True)
    # A bearing's slope is one over the distance at which it is taken.
    assert 5 < 1 / np.linalg.norm(line.H) < 60


def test_anchors_close_together_keep_the_direction_of_a_far_tag():
    places = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    prior = {"mean": [30, 0, 0, 0], "sigma": [3, 0.5] * 2}
    keys = stations("range", places, 0.1, CRUISE, prior, duration=8.0)
    # One set of readings gives the direction to 0.1 m × 30 m / 2 m, and a filter does better.
    assert pooled(keys, seeds=4).claimed_rmse < 1.5


@pytest.mark.parametrize("kind", ["kalman", "unscented"])
def test_a_heading_that_may_be_a_right_angle_off_is_not_corrected_along_the_tangent(kind):
    model = {"kind": "unicycle", "speed_sigma": 0.05, "turn_sigma": 0.01}
    keys = {
        "duration": 5.0,
        "warmup": 2.5,
        "model": model,
        "world": {"control": [5.0, 0.0]},
        "prior": {"sigma": [1, 1, 1.6]},
        "sensor": {"kind": "position", "sigma": 1.0},
        "filter": {"kind": kind},
        "network": {"agents": 1},
    }
    assert pooled(keys, seeds=30).anees < 2


def test_the_search_for_a_second_solution_works_beside_private_biases():
    sensor = {"kind": "range", "sigma": 0.5, "anchor": {"circle": 30.0}, "estimate": {"bias": 1.0}}
    scenario = {
        "duration": 3.0,
        "model": {"kind": "constant-velocity", "q": 0.1},
        "prior": {"sigma": [15, 1, 15, 1]},
        "sensor": sensor,
        "network": {"topology": "line", "agents": 3},
    }
    assert pooled(scenario).passed


def test_an_imm_finds_a_vehicle_of_unknown_pose():
    model = {"kind": "unicycle", "speed_sigma": 0.1, "turn_sigma": 0.02}
    places, prior = [[-30, -30], [-10, -35], [10, -30]], {"sigma": [30, 30, 2.8]}
    keys = stations("range-bearing", places, [0.1, 0.02], model, prior, filter={"kind": "imm"})
    result = pooled(keys | {"world": {"control": [3.0, 0.1]}}, seeds=5)
    assert result.anees < 2
    assert result.claimed_rmse < 1


def robot(landmarks, sigma, prior, duration):
    sensors = {
        f"mark{index}": {"kind": "landmark-range", "landmark": place, "sigma": sigma}
        for index, place in enumerate(landmarks)
    }
    return {
        "problem": "localization",
        "duration": duration,
        "warmup": duration / 2,
        "world": {"kind": "robots", "speed": 0.2},
        "model": {"kind": "odometry", "speed_sigma": 0.01},
        "prior": {"sigma": prior},
        "agents": {"a0": {"sensors": sensors}},
    }


def test_a_robot_forgets_the_tangent_on_which_it_first_met_an_arc():
    assert pooled(robot([[4, -18], [0, -18], [2, -20]], 0.4, 7, 5.0), seeds=10).anees < 2


def test_a_robot_covers_a_place_that_fits_its_landmarks_better():
    result = pooled(robot([[-6, 4], [0, 5], [6, 4]], 0.05, 10, 4.0), seeds=10)
    assert result.rmse > 1, "no seed took the wrong side, so this shows nothing"


def test_an_estimate_that_is_thinner_than_a_ring_s_bend_does_not_cut_it_in_a_point():
    thin, sensor = Estimate([30, 0], np.diag([0.01, 100])), RangeSensor([0, 0], 0.01, 0, ["x", "y"])
    line = Curvature([0, 1]).line("range", sensor, np.array([31.0]), None, thin, fixed=True)
    # Over ±10 m a ring of 30 m leaves its tangent by 100 / (2 × 30) m.
    assert np.linalg.norm(line.stale[0]) > 0.5 * 100 / 60
    assert line.stale[1] == pytest.approx(0)


def test_sigma_points_find_an_unknown_heading_from_the_way_that_a_car_has_come():
    # Two cars with fixes and unscented filters range each other, and one does not know its heading.
    keys = draw(60168).keys | {"duration": 3.0, "warmup": 1.5}
    assert pooled(keys, seeds=10).anees < 2
