"""Turn what users pass into checked float64 arrays, once, at the boundary."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusionnet.errors import InputError

Array = NDArray[np.float64]

# A direction with less than this share of its components' variances has none.
_SINGULAR = 1e-13
FLOAT = np.dtype(np.float64)


def as_array(value: ArrayLike, name: str) -> Array:
    """Return a C-ordered float64 copy of `value`, with NaN for what is masked."""
    try:
        parts = value if isinstance(value, list | tuple) else (value,)
        if any(hasattr(part, "filled") for part in parts):
            value = np.ma.array(value, dtype=np.float64).filled(np.nan)
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be numbers in rows of equal length: {error}") from None


def as_vector(value: ArrayLike, name: str, *, missing: bool = False) -> Array:
    """Return shape (n,) from a number, list, row or column. `missing` lets NaN through."""
    plain = type(value) is np.ndarray and value.ndim == 1 and value.dtype is FLOAT and len(value)
    if plain and (missing or math.isfinite(sum(cast(Array, value).tolist()))):
        return cast(Array, value).copy()
    array = as_array(value, name)
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise InputError(f"{name} must be a vector, but has shape {array.shape}")
    vector = array if array.ndim == 1 else array.reshape(-1).copy()
    if not missing and not all(map(math.isfinite, vector.tolist())):
        raise InputError(f"{name} holds NaN or infinity")
    return vector


def as_matrix(value: ArrayLike, name: str) -> Array:
    """Return a finite matrix; a flat list is one row."""
    array = np.atleast_2d(as_array(value, name))
    if array.ndim != 2 or array.size == 0:
        raise InputError(f"{name} must be a matrix, but has shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array


def as_covariance(value: ArrayLike, name: str, size: int) -> Array:
    """Return a symmetric positive semi-definite (size, size) matrix.

    One number is the variance of every component, and a flat list or a column is the diagonal.
    """
    array = as_array(value, name)
    if array.ndim == 0 or array.shape in ((size,), (size, 1)):
        array = np.diag(np.full(size, array.ravel()))
    if array.shape != (size, size):
        given = "×".join(map(str, array.shape))
        raise InputError(f"{name} is {given}, but must be {size}×{size}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    variances = array.diagonal()
    if (variances < 0).any():
        raise InputError(f"{name} is not positive semi-definite: a variance is negative")
    if np.count_nonzero(array) == np.count_nonzero(variances):
        return array
    # Judged as correlations, so that the units of the components do not matter.
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlation = array / scale[:, None] / scale
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError(f"{name} is not symmetric")
    if np.linalg.eigvalsh(correlation)[0] < -1e-6:
        raise InputError(f"{name} is not positive semi-definite")
    return array / 2 + array.T / 2


def square_root(covariance: Array) -> Array:
    """Return S with S Sᵀ = covariance, for one matrix or a stack, singular or not.

    Rounding decides neither S nor the draws made with it. It would decide the signs and order of
    eigenvectors, and whether a singular matrix has a Cholesky factor. So a matrix that is singular
    to rounding gets the symmetric root of its correlations, which is unique.
    """
    variances = covariance.diagonal(0, -2, -1)
    with suppress(np.linalg.LinAlgError):
        root = np.asarray(np.linalg.cholesky(covariance), dtype=np.float64)
        if (root.diagonal(0, -2, -1) ** 2 > _SINGULAR * variances).all():
            return root
    sigmas = np.sqrt(np.maximum(variances, 0.0))[..., None]
    units = np.where(sigmas > 0, sigmas, np.inf)
    values, vectors = np.linalg.eigh(covariance / units / units.mT)
    lengths = np.sqrt(np.where(values > _SINGULAR, values, 0.0))
    return np.asarray(sigmas * vectors * lengths[..., None, :] @ vectors.mT, dtype=np.float64)


def observed_angles(matrix: Array, angles: tuple[int, ...]) -> tuple[int, ...]:
    """Return the rows of matrix · state that only add or subtract the state's `angles`."""
    return tuple(
        index
        for index, row in enumerate(matrix.tolist())
        if any(row) and all(not v or (abs(v) == 1 and j in angles) for j, v in enumerate(row))
    )


def as_number(
    value: object, name: str, *, least: float = -math.inf, most: float = math.inf
) -> float:
    """Return a finite number from `least` to `most`."""
    try:
        number = float(value) if isinstance(value, Real) else math.nan
    except OverflowError:
        number = math.inf
    if isinstance(value, bool) or not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if not least <= number <= most:
        bounds = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise InputError(f"{name} must be {bounds}, not {number:g}")
    return number


def as_count(value: object, name: str, *, least: int = 0, most: float = math.inf) -> int:
    """Return a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    return int(as_number(value, name, least=least, most=most))


def as_positive(value: object, name: str) -> float:
    """Return a finite number above zero."""
    number = as_number(value, name)
    if number <= 0:
        raise InputError(f"{name} must be above 0, not {number:g}")
    return number


def read_only(array: Array) -> Array:
    """Return `array` after locking it, for what is handed out again and again."""
    array.setflags(write=False)
    return array


def as_spread(value: ArrayLike, name: str, size: int) -> Array:
    """Return `size` variances or standard deviations, from one for all or from one each."""
    vector = as_vector(value, name)
    if len(vector) not in (1, size) or (vector < 0).any():
        raise InputError(
            f"{name} must be one number or {size}, none negative, not {vector.tolist()}"
        )
    return np.resize(vector, size)


def as_angles(angles: Iterable[int | str], size: int, names: Sequence[str] = ()) -> tuple[int, ...]:
    """Return sorted indices, from indices or from `names`."""
    if isinstance(angles, str) or not isinstance(angles, Iterable):
        raise InputError(f"angles must be a list, not {angles!r}")
    indices = set()
    for angle in angles:
        if isinstance(angle, str) and angle in names:
            indices.add(names.index(angle))
        elif isinstance(angle, Integral) and not isinstance(angle, bool) and 0 <= int(angle) < size:
            indices.add(int(angle))
        else:
            by_name = ", or names of components" if names else ""
            raise InputError(f"angles must be indices from 0 to {size - 1}{by_name}, not {angle!r}")
    return tuple(sorted(indices))
