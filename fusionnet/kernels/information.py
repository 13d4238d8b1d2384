"""The sum of linear readings' information, and the update by such a sum."""

import math

import numpy as np

from fusionnet.arrays import Array
from fusionnet.kernels.compiling import Matrix, MatrixOut, Vector, VectorOut, entry_point, kernel
from fusionnet.kernels.matrices import ROUNDING


@entry_point
def accumulate(places: Vector, rows: Matrix, value: Vector, stack: MatrixOut) -> None:
    """Add a reading of H x[places] + c to Y and to y below it. `rows` is [R⁻¹ H, H, c]."""
    size = len(places)
    for a in range(min(len(rows), len(value))):
        for i in range(size):
            column = int(places[i])
            stack[-1, column] += rows[a, i] * (value[a] - rows[a, -1])
            for j in range(size):
                stack[int(places[j]), column] += rows[a, i] * rows[a, size + j]


@kernel
def _subtract_rows(matrix: Array, row: int, weights: Array, first: int) -> None:
    """Subtract from a row each earlier row k, times `weights[k, row]`, from column `first` on."""
    # Unsigned indices cannot count from the end, which lets the loops be vectorised.
    start, width, even = np.uint64(first), np.uint64(matrix.shape[1]), row - row % 4
    # Four rows at a time save three quarters of the writing.
    for k in range(0, even, 4):
        a, b, c, d = weights[k, row], weights[k + 1, row], weights[k + 2, row], weights[k + 3, row]
        for j in range(start, width):
            half = a * matrix[k, j] + b * matrix[k + 1, j]
            matrix[row, j] -= half + (c * matrix[k + 2, j] + d * matrix[k + 3, j])
    for k in range(even, row):
        a = weights[k, row]
        for j in range(start, width):
            matrix[row, j] -= a * matrix[k, j]


@kernel
def _factorise(matrix: Array, floors: Array) -> None:
    """Replace a symmetric matrix by the upper triangular U with Uᵀ U = matrix.

    A pivot is raised to its floor, and gives a row of zeros if that is 0.
    """
    for i in range(len(matrix)):
        _subtract_rows(matrix, i, matrix, i - i % 8)
        regular = matrix[i, i] > floors[i]
        root = math.sqrt(matrix[i, i] if regular else floors[i])
        scale = 1.0 / root if regular else 0.0
        for j in range(len(matrix)):
            matrix[i, j] = matrix[i, j] * scale if j > i else 0.0
        matrix[i, i] = root


@entry_point
def inform(
    mean: Vector,
    dependent: Matrix,
    independent: Matrix,
    matrix: Matrix,
    vector: Vector,
    new_mean: VectorOut,
    covariance: MatrixOut,
) -> None:
    """Write the update by the information Y = `matrix` and y = `vector`.

    With P = Uᵀ U, I + U Y Uᵀ = Cᵀ C and G = C⁻ᵀ U, the covariance is Gᵀ G. That is semi-definite
    however it is rounded, and P may be singular. The mean moves by Gᵀ G (y − Y x).
    """
    size, seen = len(mean), 0
    # The components that Y says something of come first, and only their rows of U change.
    order, hidden = np.empty(size, np.uint64), size
    for i in range(size):
        if matrix[i, i] > 0.0:
            order[seen], seen = i, seen + 1
        else:
            order[hidden - 1], hidden = i, hidden - 1
    root, floors = np.empty((size, size)), np.empty(size)
    for i in range(size):
        for j in range(size):
            root[i, j] = dependent[order[i], order[j]] + independent[order[i], order[j]]
        floors[i] = ROUNDING * abs(root[i, i])
    _factorise(root, floors)
    corner, block, pull = np.empty((seen, seen)), np.empty((seen, seen)), np.empty(seen)
    for i in range(seen):
        total = vector[order[i]]
        for j in range(seen):
            corner[i, j], block[i, j] = root[i, j], matrix[order[i], order[j]]
            total -= block[i, j] * mean[order[j]]
        pull[i], floors[i] = total, 0.5
    inner = np.dot(corner, np.dot(block, corner.T))
    for i in range(seen):
        inner[i, i] += 1.0
    _factorise(inner, floors)
    for i in range(seen):
        _subtract_rows(root, i, inner, 0)
        scale = 1.0 / inner[i, i]
        for j in range(size):
            root[i, j] *= scale
    product = np.dot(root.T, root)
    for i in range(size):
        step = 0.0
        for j in range(seen):
            step += product[i, j] * pull[j]
        new_mean[order[i]] = mean[order[i]] + step
        for j in range(i + 1):
            covariance[order[i], order[j]] = covariance[order[j], order[i]] = product[i, j]
