"""Factorisations of small symmetric matrices that may be singular."""

import math

import numpy as np

from fusionnet.arrays import Array
from fusionnet.kernels.compiling import Matrix, MatrixOut, Vector, VectorOut, entry_point, kernel

# A variance below this share of the terms that it was computed from is rounding error.
ROUNDING = 4e-15
# No variance is taken as smaller, so that its inverse can be squared and summed.
SMALLEST_VARIANCE = 1e-200


@kernel
def invert_root(matrix: Array, scales: Array, size: int) -> None:
    """Replace the leading block S of `matrix` by the lower triangular W with W S Wᵀ = I.

    A pivot that is rounding error beside its entry of `scales` is raised to that level, and
    the entry is set to zero to say so. Other entries are set to one.
    """
    for j in range(size):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] * matrix[j, k]
        floor = ROUNDING * scales[j] + SMALLEST_VARIANCE
        scales[j] = 1.0 if pivot > floor else 0.0
        matrix[j, j] = 1.0 / math.sqrt(pivot if pivot > floor else floor)
        for i in range(j + 1, size):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = total * scales[j] * matrix[j, j]
            matrix[j, i] = 0.0
    for j in range(size):
        for i in range(j + 1, size):
            total = 0.0
            for k in range(j, i):
                total -= matrix[i, k] * matrix[k, j]
            matrix[i, j] = total * matrix[i, i]


@kernel
def diagonalise(matrix: Array, rows: Array, size: int) -> None:
    """Make the leading block of `matrix` diagonal by Jacobi rotations, and rotate `rows` too.

    The eigenvalues must be at most about 1, since the tolerance is absolute.
    """
    for _ in range(30):
        rotated = False
        for p in range(size - 1):
            for q in range(p + 1, size):
                coupling = matrix[p, q]
                if abs(coupling) < 1e-15:
                    continue
                rotated = True
                gap = 0.5 * (matrix[q, q] - matrix[p, p])
                radius = math.sqrt(gap * gap + coupling * coupling)
                side = gap + radius if gap >= 0.0 else gap - radius
                inverse = 1.0 / math.sqrt(side * side + coupling * coupling)
                cosine, sine = side * inverse, coupling * inverse
                shift = coupling * coupling / side
                low, high = matrix[p, p] - shift, matrix[q, q] + shift
                for k in range(size):
                    first, second = matrix[p, k], matrix[q, k]
                    matrix[p, k] = matrix[k, p] = cosine * first - sine * second
                    matrix[q, k] = matrix[k, q] = sine * first + cosine * second
                    first, second = rows[p, k], rows[q, k]
                    rows[p, k] = cosine * first - sine * second
                    rows[q, k] = sine * first + cosine * second
                matrix[p, p], matrix[q, q] = low, high
                matrix[p, q] = matrix[q, p] = 0.0
        if not rotated:
            return


@entry_point
def whitener(covariance: Matrix, scales: Vector, out: MatrixOut) -> None:
    """Write W with W · covariance · Wᵀ = I. `scales` are variances that say what is negligible."""
    size = len(covariance)
    kept = np.empty(size)
    for i in range(size):
        kept[i] = scales[i]
        for j in range(size):
            out[i, j] = covariance[i, j]
    invert_root(out, kept, size)


@entry_point
def squared_distance(difference: Vector, a: Matrix, b: Matrix, c: Matrix, d: Matrix) -> float:
    """Return the squared Mahalanobis length of `difference` under the covariance a + b + c + d."""
    size = len(difference)
    root = np.empty((size, size))
    scales = np.empty(size)
    # A quarter of the sum cannot overflow.
    for i in range(size):
        for j in range(i + 1):
            root[i, j] = 0.25 * a[i, j] + 0.25 * b[i, j] + 0.25 * c[i, j] + 0.25 * d[i, j]
        scales[i] = root[i, i]
    invert_root(root, scales, size)
    distance = 0.0
    for i in range(size):
        total = 0.0
        for j in range(i + 1):
            total += root[i, j] * difference[j]
        distance += 0.25 * total * total
    return distance if distance == distance else math.inf


@entry_point
def side_by_side(
    x: Vector, A: Matrix, B: Matrix, y: Vector, C: Matrix, D: Matrix, mean: VectorOut, P: MatrixOut
) -> None:
    """Write x and y one after the other, and the block-diagonal matrix of A + B and C + D."""
    first = len(x)
    for i in range(len(mean)):
        mean[i] = x[i] if i < first else y[i - first]
        for j in range(len(mean)):
            if i < first and j < first:
                P[i, j] = A[i, j] + B[i, j]
            elif i >= first and j >= first:
                P[i, j] = C[i - first, j - first] + D[i - first, j - first]
            else:
                P[i, j] = 0.0
