"""The update by many linear readings at once, given as the sum of their information."""

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, trusted_estimate, zero_covariance
from fusionnet.kernels.compiling import unchecked
from fusionnet.kernels.information import inform


def informed(estimate: Estimate, matrix: Array, vector: Array) -> Estimate:
    """Return the Kalman update by readings with Y = Σ Hᵀ R⁻¹ H and y = Σ Hᵀ R⁻¹ z, all dependent.

    Y and y must be C-ordered float64. The estimate's covariance may be singular.
    """
    old, size = estimate._mean, len(vector)
    mean, covariance = np.empty(size), np.empty((size, size))
    parts = estimate._dependent, estimate._independent
    unchecked(inform)(old, *parts, matrix, vector, mean, covariance)
    zeros = zero_covariance(size)
    return trusted_estimate(mean, covariance, zeros, estimate._time, estimate._angles)
