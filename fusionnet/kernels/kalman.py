"""The covariance arithmetic of the Kalman filter in split form."""

import math

import numpy as np

from fusionnet.arrays import Array
from fusionnet.kernels.compiling import Matrix, MatrixOut, Vector, VectorOut, entry_point, kernel
from fusionnet.kernels.matrices import ROUNDING, invert_root

# A value with at least this variance is unused. Drivers say so with the largest float.
UNUSED_VARIANCE = 1e300


@kernel
def transform(matrix: Array, covariance: Array, out: Array, line: Array) -> None:
    """Write matrix · covariance · matrixᵀ, exactly symmetric; `line` is scratch space."""
    size, inner = matrix.shape
    # Where each row has entries, which for the motion of many robots is a small part of it.
    spans = np.empty((size, 2), np.int64)
    for i in range(size):
        for k in range(inner):
            line[k] = 0.0
        first, end = 0, inner
        while first < end and matrix[i, first] == 0.0:
            first += 1
        while first < end and matrix[i, end - 1] == 0.0:
            end -= 1
        spans[i, 0], spans[i, 1], scale = first, end, 0.0
        for j in range(first, end):
            factor = matrix[i, j]
            if factor != 0.0:
                scale += factor * factor * covariance[j, j]
                for k in range(inner):
                    line[k] += factor * covariance[j, k]
        for j in range(i + 1):
            total = 0.0
            for k in range(spans[j, 0], spans[j, 1]):
                total += line[k] * matrix[j, k]
            out[i, j] = out[j, i] = total
        # Where the terms cancel, a bound on their rounding keeps the result semi-definite.
        if out[i, i] < 1e-6 * scale:
            out[i, i] += inner * ROUNDING * scale
    for i in range(size):
        # Input that is indefinite within its tolerance can still leave a variance below zero.
        if out[i, i] <= 0.0:
            for j in range(size):
                out[i, j] = out[j, i] = 0.0


@entry_point
def propagate(
    mean: Vector,
    dependent: Matrix,
    independent: Matrix,
    jacobian: Matrix,
    noise: Matrix,
    shared: bool,
    linear: bool,
    new_mean: VectorOut,
    new_dependent: MatrixOut,
    new_independent: MatrixOut,
) -> bool:
    """Write F P Fᵀ for each part, and add Q to the dependent one if `shared`, else the other.

    The new mean is F · mean if `linear`, and otherwise `mean` itself.
    Returns False if the shapes do not agree or the result is not finite.
    """
    size = len(dependent)
    if len(mean) != size or jacobian.shape != (size, size) or noise.shape != (size, size):
        return False
    matrix, line = np.empty((size, size)), np.empty(size)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = jacobian[i, j]
    transform(matrix, dependent, new_dependent, line)
    transform(matrix, independent, new_independent, line)
    noisy = new_dependent if shared else new_independent
    finite = True
    for i in range(size):
        moved = 0.0
        for j in range(size):
            noisy[i, j] += 0.5 * noise[i, j] + 0.5 * noise[j, i]
            moved += jacobian[i, j] * mean[j]
        new_mean[i] = moved if linear else mean[i]
        finite &= abs(new_mean[i]) < math.inf
        finite &= new_dependent[i, i] + new_independent[i, i] < math.inf
    return finite


@entry_point
def add_reaches(
    dependent: MatrixOut, independent: Matrix, firsts: Vector, reaches: Vector, lengths: Vector
) -> None:
    """Widen the components `lengths`, counted from each of `firsts`, for a move of up to a reach.

    Unseen moves may all go one way, so the reach adds to the largest standard deviation, which
    the largest row sum bounds (Gershgorin).
    """
    for robot in range(len(firsts)):
        largest, reach = 0.0, reaches[robot]
        for row in lengths:
            i, total = int(firsts[robot] + row), 0.0
            for column in lengths:
                j = int(firsts[robot] + column)
                total += abs(dependent[i, j] + independent[i, j])
            largest = max(largest, total)
        for row in lengths:
            i = int(firsts[robot] + row)
            dependent[i, i] += reach * (2 * math.sqrt(largest) + reach)


# What `correct` returns in place of a distance.
NOTHING_USABLE, WRONG_SHAPE = -1.0, -2.0


@entry_point
def correct(
    mean: Vector,
    dependent: Matrix,
    independent: Matrix,
    given: Vector,
    jacobian: Matrix,
    noise: Matrix,
    gate: float,
    linear: bool,
    new_mean: VectorOut,
    new_dependent: MatrixOut,
    new_independent: MatrixOut,
) -> float:
    """Return the innovation's squared distance, and write the update if it is within `gate`.

    `given` is the innovation, or if `linear` a reading from which H · mean is subtracted.
    With K = P Hᵀ S⁻¹ and A = I − K H, the parts become A Pd Aᵀ and A Pi Aᵀ + K R Kᵀ (Joseph).
    Values that are not finite or are unused get no gain, nor do those where S is singular.
    """
    size, values = len(mean), len(given)
    if jacobian.shape != (values, size) or noise.shape != (values, values):
        return WRONG_SHAPE
    vectors = np.empty((4, size + values))
    line, regular, usable, innovation = vectors[0], vectors[1], vectors[2], vectors[3]
    cross, root = np.empty((values, size)), np.empty((values, values))
    count = 0
    for a in range(values):
        expected = 0.0
        for j in range(size if linear else 0):
            expected += jacobian[a, j] * mean[j]
        innovation[a] = given[a] - expected
        usable[a] = 1.0 if abs(innovation[a]) < math.inf and noise[a, a] < UNUSED_VARIANCE else 0.0
        count += usable[a] != 0.0
        regular[a] = noise[a, a] if usable[a] else 1.0
        for i in range(size):
            cross[a, i] = 0.0
        for j in range(size):
            factor = jacobian[a, j]
            if usable[a] and factor != 0.0:
                regular[a] += factor * factor * (dependent[j, j] + independent[j, j])
                for i in range(size):
                    cross[a, i] += factor * (dependent[j, i] + independent[j, i])
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            if usable[a] and usable[b]:
                total = noise[a, b]
                for i in range(size):
                    total += cross[a, i] * jacobian[b, i]
            root[a, b] = total
    if count == 0:
        return NOTHING_USABLE
    invert_root(root, regular, values)
    distance = 0.0
    for a in range(values):
        total = 0.0
        for b in range(a + 1):
            if usable[b]:
                total += root[a, b] * innovation[b]
        distance += total * total
    if not distance < math.inf:
        return NOTHING_USABLE
    if distance > gate:
        return distance

    rest, gain = np.empty((size, size)), np.empty((size, values))
    for i in range(size):
        for a in range(values):
            total = 0.0
            for b in range(a + 1):
                total += root[a, b] * cross[b, i]
            line[a] = total * regular[a]
        new_mean[i] = mean[i]
        for j in range(size):
            rest[i, j] = 1.0 if i == j else 0.0
        for b in range(values):
            total = 0.0
            if usable[b]:
                for a in range(b, values):
                    total += line[a] * root[a, b]
                new_mean[i] += total * innovation[b]
                for j in range(size):
                    rest[i, j] -= total * jacobian[b, j]
            gain[i, b] = total
    transform(rest, dependent, new_dependent, line)
    transform(rest, independent, new_independent, line)
    transform(gain, noise, rest, line)
    for i in range(size):
        for j in range(size):
            new_independent[i, j] += rest[i, j]
    return distance
