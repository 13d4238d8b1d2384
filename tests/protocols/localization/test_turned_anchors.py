"""Two ledgers that know a pair of robots only up to a turn, and have it turned differently."""

import math

import numpy as np
import pytest

from fusionnet import Estimate
from fusionnet.protocols.localization.neighbourhood import intersected_in_part

POSES = [[0, 1, 2], [3, 4, 5]]


def pair(turn, sigma):
    """One robot is at the origin and the other 100 m ahead, both turned by `turn` ± `sigma`."""
    x, y = 100 * math.cos(turn), 100 * math.sin(turn)
    swing = np.array([0, 0, 1, -y, x, 1])
    covariance = sigma**2 * np.outer(swing, swing) + 1e-4 * np.eye(6)
    return Estimate([0, 0, turn, x, y, turn], covariance, angles=(2, 5))


@pytest.mark.parametrize("turn", [0.5, -2.0])
def test_their_tangents_do_not_cross_in_a_narrow_answer(turn):
    fused = intersected_in_part(pair(0.0, 0.8), [(pair(turn, 0.7), list(range(6)))], POSES)
    assert fused.covariance[2, 2] >= 0.7**2 * 0.99
    assert math.dist(fused.mean[:2], fused.mean[3:5]) == pytest.approx(100, abs=0.1)
