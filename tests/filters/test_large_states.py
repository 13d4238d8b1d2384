"""The updates that serve large states, against the textbook's formulas."""

import numpy as np
import pytest

from fusionnet import Estimate
from fusionnet.filters.information import informed
from fusionnet.filters.kalman import correct


def covariance(random, size, rank):
    root = random.normal(size=(size, rank))
    return root @ root.T


@pytest.mark.parametrize("size", [39, 40, 90])
def test_the_update_is_in_joseph_form_and_leaves_missing_values_out(size):
    random = np.random.default_rng(size)
    Pd, Pi, R = (
        covariance(random, size, 5),
        covariance(random, size, size),
        covariance(random, 3, 4),
    )
    H, innovation = random.normal(size=(3, size)), np.array([0.5, np.nan, -1.0])
    found = correct(Estimate(np.zeros(size), Pd, Pi), innovation, H, R)
    H, R, innovation = H[::2], R[::2, ::2], innovation[::2]
    K = np.linalg.solve(H @ (Pd + Pi) @ H.T + R, H @ (Pd + Pi)).T
    A = np.eye(size) - K @ H
    np.testing.assert_allclose(found.mean, K @ innovation, atol=1e-10)
    np.testing.assert_allclose(found.dependent, A @ Pd @ A.T, atol=1e-9)
    np.testing.assert_allclose(found.independent, A @ Pi @ A.T + K @ R @ K.T, atol=1e-9)


@pytest.mark.parametrize(
    ("size", "rank", "scale"), [(4, 4, 1), (41, 41, 1), (9, 3, 1), (6, 6, 1e8)]
)
def test_summed_information_gives_the_kalman_update_also_of_a_singular_prior(size, rank, scale):
    random = np.random.default_rng(size)
    P, H = scale * covariance(random, size, rank), random.normal(size=(size // 2, size))
    H[:, ::3] = 0
    x, z = random.normal(size=size), random.normal(size=len(H))
    found = informed(Estimate(x, P / 4, 3 * P / 4), H.T @ H, H.T @ z)
    K = np.linalg.solve(H @ P @ H.T + np.eye(len(H)), H @ P).T
    A = np.eye(size) - K @ H
    np.testing.assert_allclose(found.mean, x + K @ (z - H @ x), atol=1e-5)
    np.testing.assert_allclose(found.covariance, A @ P @ A.T + K @ K.T, atol=1e-6 * scale)
    np.testing.assert_allclose(H @ found.covariance @ H.T, H @ K, atol=1e-4)
