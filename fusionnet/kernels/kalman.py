"""The covariance arithmetic of the Kalman filter in split form."""

import math

import numpy as np

from fusionnet.arrays import Array
from fusionnet.kernels.compiling import Matrix, MatrixOut, Vector, VectorOut, entry_point, kernel
from fusionnet.kernels.matrices import ROUNDING, invert_root

# A value with at least this variance is unused. Drivers say so with the largest float.
UNUSED_VARIANCE = 1e300
# From this many components on, the Joseph form is not multiplied out.
_LARGE = 40
# From this many on, a prediction that leaves the state as it is copies the covariance.
_SHORTCUT = 8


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
    identity = True
    for i in range(size):
        for j in range(size):
            matrix[i, j] = jacobian[i, j]
            identity &= jacobian[i, j] == (i == j)
    if identity and size >= _SHORTCUT:
        for i in range(size):
            for j in range(size):
                new_dependent[i, j], new_independent[i, j] = dependent[i, j], independent[i, j]
    else:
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


@kernel
def joseph(part: Array, gain: Array, jacobian: Array, added: Array, out: Array) -> None:
    """Write A · part · Aᵀ + K · added, with A = I − K H, at a cost of n² and not n³.

    `gain` is Kᵀ. A value that is not used must have a row of zeros in both it and H.
    """
    values, size = gain.shape
    cross = np.zeros((values, size))
    for a in range(values):
        for j in range(size):
            if jacobian[a, j] != 0.0:
                for i in range(size):
                    cross[a, i] += jacobian[a, j] * part[j, i]
    left = np.empty(values)
    for i in range(size):
        for j in range(size):
            out[i, j] = part[i, j]
        for a in range(values):
            for j in range(size):
                out[i, j] -= gain[a, i] * cross[a, j]
        for a in range(values):
            left[a] = -added[a, i]
            for j in range(size):
                left[a] += out[i, j] * jacobian[a, j]
        for a in range(values):
            for j in range(size):
                out[i, j] -= left[a] * gain[a, j]
    for i in range(size):
        for j in range(i):
            out[i, j] = out[j, i] = 0.5 * out[i, j] + 0.5 * out[j, i]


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
        for b in range(values):
            total = 0.0
            if usable[b]:
                for a in range(b, values):
                    total += line[a] * root[a, b]
                new_mean[i] += total * innovation[b]
            gain[i, b] = total
    if size >= _LARGE:
        blocks = np.zeros((4, values, size))
        for a in range(values):
            for i in range(size if usable[a] else 0):
                blocks[0, a, i], blocks[1, a, i] = gain[i, a], jacobian[a, i]
                for b in range(values):
                    blocks[2, a, i] += noise[a, b] * gain[i, b] if usable[b] else 0.0
        joseph(dependent, blocks[0], blocks[1], blocks[3], new_dependent)
        joseph(independent, blocks[0], blocks[1], blocks[2], new_independent)
        return distance
    for i in range(size):
        for j in range(size):
            rest[i, j] = 1.0 if i == j else 0.0
        for b in range(values):
            for j in range(size if usable[b] else 0):
                rest[i, j] -= gain[i, b] * jacobian[b, j]
    transform(rest, dependent, new_dependent, line)
    transform(rest, independent, new_independent, line)
    transform(gain, noise, rest, line)
    for i in range(size):
        for j in range(size):
            new_independent[i, j] += rest[i, j]
    return distance


@entry_point
def correct_in_turn(
    mean: Vector,
    dependent: Matrix,
    independent: Matrix,
    sensors: Vector,
    values: Vector,
    moments: MatrixOut,
    new_mean: VectorOut,
    covariance: MatrixOut,
) -> None:
    """Update by equally long readings in turn. Each has a row of `moments`: x and P before it.

    For each value of a reading z = H x + c with noise L Lᵀ, `sensors` has a row of
    [L⁻¹ H, L⁻¹ c, L⁻¹], so that it can be used on its own.
    """
    size, length = len(mean), len(values) // len(moments)
    P, gain, h = np.empty((size, size)), np.empty((1, size)), np.empty((1, size))
    for i in range(size):
        new_mean[i] = mean[i]
        for j in range(size):
            covariance[i, j] = dependent[i, j] + independent[i, j]
    for index in range(len(values)):
        reading, row = index // length, index * (size + 1 + length)
        spread, innovation = 1.0, -sensors[row + size]
        for a in range(length):
            innovation += sensors[row + size + 1 + a] * values[reading * length + a]
        for i in range(size):
            h[0, i], gain[0, i] = sensors[row + i], 0.0
            for j in range(size):
                P[i, j] = covariance[i, j]
                gain[0, i] += P[i, j] * sensors[row + j]
            spread += gain[0, i] * h[0, i]
            innovation -= h[0, i] * new_mean[i]
        for i in range(size):
            if index == reading * length:
                moments[reading, i] = new_mean[i]
                for j in range(size):
                    moments[reading, size * (i + 1) + j] = P[i, j]
            gain[0, i] /= spread
            new_mean[i] += gain[0, i] * innovation
        joseph(P, gain, h, gain, covariance)
