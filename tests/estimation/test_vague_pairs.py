"""Sightings between robots that hardly know where the other is."""

import numpy as np
import pytest

import fusionnet
from fusionnet import Estimate
from fusionnet.filters.kalman import correct
from fusionnet.filters.linearisation import linearise
from fusionnet.models.sightings import PositionSighting
from fusionnet.protocols.localization.neighbourhood import intersected_in_part


@pytest.mark.parametrize("heading", [-0.2, 0.0, 0.3])
def test_an_unknown_heading_is_not_left_where_it_is_least_likely(heading):
    """The other robot is probably 15 m behind the origin, and is seen 25 m ahead: so turn round."""
    mean = [0, 0, heading, -15, 0, 0]
    pair = Estimate(mean, np.diag([0.1, 0.1, 6, 100, 100, 6]), angles=[2, 5])
    line = linearise(PositionSighting(0.04), np.array([25.0, 0.0]), None, pair)
    found = correct(pair, line.innovation, line.H, line.noise)
    assert np.cos(found.mean[2]) < -0.9
    assert found.mean[3] < -20


@pytest.mark.parametrize(("variance", "fused"), [(0.01, True), (0.5, False)])
def test_a_neighbourhood_that_is_turned_counts_only_if_it_is_sure_of_its_heading(variance, fused):
    own = Estimate([0, 0, 0], np.diag([100, 100, 2]), angles=[2])
    theirs = Estimate([3, 4, 1], np.diag([1, 1, variance]), angles=[2])
    found = intersected_in_part(own, [(theirs, [0, 1, 2])], [[0, 1, 2]])
    np.testing.assert_allclose(found.mean, (theirs if fused else own).mean, atol=1e-3)


def test_ranges_alone_do_not_pick_a_point_on_the_ring():
    """One robot knows its place and both stand still, so the other's direction stays open."""
    keys = {
        "problem": "localization",
        "world": {"kind": "robots", "speed": 0.001, "spacing": 4.0, "sway": 0.0, "surge": 0.0},
        "model": {"kind": "odometry", "speed_sigma": 0.02},
        "prior": {"sigma": 4.0},
        "agents": {"a0": {"prior": {"sigma": 0.05}}},
        "sensors": {"radio": {"kind": "sighting-range", "sigma": 0.1}},
    }
    options = {"rule": "ledger", "agents": 2, "duration": 4, "warmup": 2, "transport": "sim"}
    runs = [fusionnet.run(keys, seed=seed, **options) for seed in range(20)]
    true, claimed = (sum(getattr(r, key) ** 2 for r in runs) for key in ("rmse", "claimed_rmse"))
    assert true < 1.3**2 * claimed
