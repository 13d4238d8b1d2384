"""The estimate in split form."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from fusionnet.arrays import (
    Array,
    as_angles,
    as_count,
    as_covariance,
    as_number,
    as_vector,
    read_only,
)
from fusionnet.errors import InputError
from fusionnet.limits import MAX_STATE_SIZE
from fusionnet.state import AnglesAndRotations, Space, selected_angles, space_of, with_rotations
from fusionnet.tracing import audited

# Looked up once, and called without keywords, since every step builds several estimates.
_allocate = object.__new__
_set_writable: Callable[..., None] = np.ndarray.setflags


@lru_cache(maxsize=32)
def zero_covariance(size: int) -> Array:
    """Return the one read-only (size, size) matrix of zeros."""
    return read_only(np.zeros((size, size)))


class Estimate:
    """An immutable mean whose error covariance is `dependent + independent`.

    The dependent part bounds the error that may be correlated with other estimates in any
    way; the independent part is error that no other estimate shares. A part left out is zero.
    `angles` lists the components that are angles in radians. `rotations` has the first index of
    each rotation vector, whose error is a small rotation about the world's axes.
    """

    __slots__ = ("_angles", "_dependent", "_independent", "_mean", "_time")

    _mean: Array
    _dependent: Array
    _independent: Array
    _time: float
    _angles: tuple[int, ...]

    def __new__(
        cls,
        mean: ArrayLike,
        dependent: ArrayLike | None = None,
        independent: ArrayLike | None = None,
        time: float = 0.0,
        angles: Iterable[int] = (),
        rotations: Iterable[int] = (),
    ) -> Estimate:
        vector = as_vector(mean, "mean")
        size = vector.size
        if size > MAX_STATE_SIZE:
            raise InputError(f"the state has {size} components; the limit is {MAX_STATE_SIZE}")
        zeros = zero_covariance(size)
        return trusted_estimate(
            vector,
            zeros if dependent is None else as_covariance(dependent, "dependent", size),
            zeros if independent is None else as_covariance(independent, "independent", size),
            as_number(time, "time"),
            _checked_angles(angles, rotations, size),
        )

    @property
    def mean(self) -> Array:
        """The estimated state, shape (n,)."""
        return self._mean

    @property
    def dependent(self) -> Array:
        """The part of the covariance that others may share, shape (n, n)."""
        return self._dependent

    @property
    def independent(self) -> Array:
        """The part of the covariance that nobody shares, shape (n, n)."""
        return self._independent

    @property
    def covariance(self) -> Array:
        """The whole claimed error covariance, shape (n, n)."""
        return self._dependent + self._independent

    @property
    def time(self) -> float:
        """The instant that is estimated, in seconds."""
        return self._time

    @property
    def angles(self) -> tuple[int, ...]:
        """Indices of the components that are angles. Passed on, they carry the rotations too."""
        return self._angles

    @property
    def rotations(self) -> tuple[int, ...]:
        """The first index of each rotation vector."""
        return self.space.rotations

    @property
    def space(self) -> Space:
        """The geometry of the state, which gives ⊞ and ⊟."""
        return space_of(self._angles)

    def as_dependent(self) -> Estimate:
        """Return this estimate with its whole covariance in the dependent part."""
        zeros = zero_covariance(len(self._mean))
        if self._independent is zeros:
            return self
        whole = self._dependent + self._independent
        return trusted_estimate(self._mean, whole, zeros, self._time, self._angles)

    def as_independent(self) -> Estimate:
        """Return this estimate with its whole covariance in the independent part."""
        zeros = zero_covariance(len(self._mean))
        return trusted_estimate(self._mean, zeros, self.covariance, self._time, self._angles)

    def at(self, time: float) -> Estimate:
        """Return this estimate under another stamp. Nothing is predicted."""
        return trusted_estimate(self._mean, self._dependent, self._independent, time, self._angles)

    def __reduce__(self) -> tuple[object, ...]:
        parts = (self._mean, self._dependent, self._independent, self._time, self._angles)
        return trusted_estimate, parts

    def __repr__(self) -> str:
        return (
            f"Estimate({self._mean.tolist()}, dependent={self._dependent.tolist()}, "
            f"independent={self._independent.tolist()}, time={self._time}, angles={self._angles})"
        )


def _checked_angles(angles: Iterable[int], rotations: Iterable[int], size: int) -> tuple[int, ...]:
    plain = as_angles(angles, size)
    given = space_of(angles if isinstance(angles, AnglesAndRotations) else ())
    if type(rotations) is tuple and not rotations and not given.rotations:
        return plain
    if not isinstance(rotations, Iterable):
        raise InputError(f"rotations must be a list of indices, not {rotations!r}")
    firsts = {as_count(first, "rotations") for first in (*rotations, *given.rotations)}
    taken = [*plain, *(first + axis for first in (*firsts, *given.vectors) for axis in range(3))]
    if len(set(taken)) < len(taken) or max(taken, default=0) >= size:
        raise InputError(
            f"rotations must each begin three components of their own among {size}, "
            f"not {sorted(firsts)}"
        )
    return with_rotations(plain, list(firsts), given.vectors)


def trusted_estimate(
    mean: Array, dependent: Array, independent: Array, time: float, angles: tuple[int, ...]
) -> Estimate:
    """Build an estimate that takes over valid C-ordered float64 arrays, unchecked and uncopied.

    The audit knows a mean by its identity, so whatever leaves the mean alone keeps the array.
    """
    _set_writable(mean, False)
    _set_writable(dependent, False)
    _set_writable(independent, False)
    estimate = _allocate(Estimate)
    estimate._mean = mean
    estimate._dependent = dependent
    estimate._independent = independent
    estimate._time = time
    estimate._angles = angles
    return estimate


def dependent_estimate(
    mean: Array, covariance: Array, time: float, angles: tuple[int, ...]
) -> Estimate:
    """Return a trusted estimate that is all dependent, with its covariance made symmetric."""
    half = covariance / 2
    symmetric = np.ascontiguousarray(half + half.T)
    return trusted_estimate(mean, symmetric, zero_covariance(len(mean)), time, angles)


def transformed(estimate: Estimate, mean: Array, T: Array, angles: tuple[int, ...]) -> Estimate:
    """Return the estimate with this mean whose error is T times that of `estimate`."""
    zeros = zero_covariance(len(mean))

    def moved(part: Array) -> Array:
        half: Array = T.dot(part).dot(T.T) / 2
        return half + half.T

    Pd, Pi = (P if P is zeros else moved(P) for P in (estimate._dependent, estimate._independent))
    return trusted_estimate(mean, Pd, Pi, estimate._time, angles)


def updated_estimate(
    before: Estimate, mean: Array, dependent: Array, independent: Array, H: Array
) -> Estimate:
    """Return the result of an update that was worked out as if all components were plain.

    If the Jacobian H cannot show a yaw, the errors are taken as invariant, so that none is learnt.
    """
    time, angles = before._time, before._angles
    if not angles:
        return trusted_estimate(mean, dependent, independent, time, ())
    space = space_of(angles)
    if not space.rotations:
        return trusted_estimate(space.normalised(mean), dependent, independent, time, angles)
    step = mean - before._mean
    if space.hides_yaw(before._mean, H):
        plain = trusted_estimate(mean, dependent, independent, time, ())
        return transformed(plain, *space.invariant_correction(before._mean, step), angles)
    return trusted_estimate(space.plus(before._mean, step), dependent, independent, time, angles)


def leading(estimate: Estimate, size: int) -> Estimate:
    """Return the marginal estimate of the first `size` components, in split form."""
    return estimate if size == len(estimate._mean) else _shortened(estimate, size)


@audited
def _shortened(estimate: Estimate, size: int) -> Estimate:
    return trusted_estimate(
        estimate._mean[:size].copy(),
        estimate._dependent[:size, :size].copy(),
        estimate._independent[:size, :size].copy(),
        estimate._time,
        selected_angles(estimate._angles, range(size)),
    )
