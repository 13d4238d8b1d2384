"""Split covariance intersection, and its two extremes: all dependent and all independent."""

from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fusionnet.arrays import Array, as_matrix, observed_angles
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate, trusted_estimate, updated_estimate, zero_covariance
from fusionnet.fusion.operands import (
    Criterion,
    aligned_means,
    check_alike,
    check_instant,
    minimises_trace,
)
from fusionnet.fusion.tangent import TangentSpace, steps_from
from fusionnet.kernels.compiling import unchecked
from fusionnet.kernels.intersection import AS_DEPENDENT, AS_INDEPENDENT, AS_SPLIT, intersect
from fusionnet.state import observed_rotations, with_rotations
from fusionnet.tracing import audited

_WHOLE_STATE = np.empty((0, 0))


class Observation(NamedTuple):
    """An estimate of H · state, given by how far it is from H · mean and by its two parts."""

    innovation: Array
    H: Array
    dependent: Array
    independent: Array


@audited
def split_ci(
    a: Estimate, *others: Estimate, H: ArrayLike | None = None, criterion: Criterion = "det"
) -> Estimate:
    """Fuse estimates whose dependent parts may be correlated in any way.

        Pₖ = Pdₖ / wₖ + Piₖ,    P⁻¹ = Σ Pₖ⁻¹,    Kₖ = P Pₖ⁻¹,    x = Σ Kₖ xₖ,
        Pd = Σ Kₖ Pdₖ Kₖᵀ / wₖ,    Pi = Σ Kₖ Piₖ Kₖᵀ

    The weights sum to 1 and minimise the determinant or the trace of P; a weight of 0 is the
    true limit. With `H`, the one other estimate is of H · state. Its angles are those that
    it declares, and those that H takes from the state.
    Source: Hao Li, State Estimation, "Handle correlation".
    """
    return _fuse((a, *others), H, AS_SPLIT, minimises_trace(criterion))


@audited
def ci(
    a: Estimate, *others: Estimate, H: ArrayLike | None = None, criterion: Criterion = "det"
) -> Estimate:
    """Fuse estimates whose whole errors may be correlated in any way: P⁻¹ = Σ wₖ Pₖ⁻¹.

    This is covariance intersection (Julier and Uhlmann, 1997). The result is all dependent.
    """
    return _fuse((a, *others), H, AS_DEPENDENT, minimises_trace(criterion))


@audited
def naive(a: Estimate, *others: Estimate, H: ArrayLike | None = None) -> Estimate:
    """Fuse estimates as if their errors were independent: P⁻¹ = Σ Pₖ⁻¹.

    The result is all independent. It is overconfident if the estimates share any information.
    """
    return _fuse((a, *others), H, AS_INDEPENDENT, False)


def split_update(
    estimate: Estimate, observations: Sequence[Observation], criterion: Criterion = "det"
) -> Estimate:
    """Return `split_ci` of an estimate and any number of partial observations, in one step.

    This is for inner loops: shapes are checked, but values are trusted to be finite.
    """
    if not observations:
        return estimate
    size = len(estimate._mean)
    sizes, parts = [size], [estimate._mean, estimate._dependent, estimate._independent]
    for innovation, H, dependent, independent in observations:
        rows = len(innovation)
        if (H.shape, dependent.shape, independent.shape) != ((rows, size), *[(rows, rows)] * 2):
            raise InputError(f"an observation of {rows} values has matrices of other shapes")
        sizes.append(rows)
        parts += [np.ascontiguousarray(a, np.float64) for a in (innovation, dependent, independent)]
    stacked = np.concatenate([each[1] for each in observations])
    return _intersect(estimate, sizes, parts, stacked, AS_SPLIT, minimises_trace(criterion))


def _fuse(
    estimates: tuple[Estimate, ...], H: ArrayLike | None, treatment: int, trace: bool
) -> Estimate:
    first = estimates[0]
    if H is not None:
        observation = _checked_observation(estimates, H)
        other = _innovation(first, estimates[1], observation)
        both = [part for e in (first, other) for part in (e._mean, e._dependent, e._independent)]
        sizes = [len(first._mean), len(other._mean)]
        return _intersect(first, sizes, both, observation, treatment, trace)
    check_alike(estimates)
    parts: list[Array] = []
    for estimate in estimates:
        parts += (estimate._mean, estimate._dependent, estimate._independent)
    if first._angles:
        if first.rotations:
            tangent = TangentSpace(estimates)
            return tangent.state(_fuse(tangent.steps, None, treatment, trace))
        parts[::3] = aligned_means(estimates)
    sizes = [len(first._mean)] * len(estimates)
    return _intersect(first, sizes, parts, _WHOLE_STATE, treatment, trace)


def _innovation(first: Estimate, other: Estimate, H: Array) -> Estimate:
    """Return the estimate of other ⊟ H · first."""
    expected, rotations = H.dot(first.mean), other.rotations
    if first.rotations:
        rotations = observed_rotations(H, first.angles)
        if H[:, np.add.outer(first.rotations, range(3)).ravel()].any(axis=1).sum() > 3 * len(
            rotations
        ):
            raise InputError("H must take a rotation's three components whole, or none of them")
    angles = with_rotations({*other.angles, *observed_angles(H, first.angles)}, rotations)
    marked = trusted_estimate(other.mean, other.dependent, other.independent, other.time, angles)
    return steps_from(expected, marked)[0]


def _checked_observation(estimates: tuple[Estimate, ...], H: ArrayLike) -> Array:
    if len(estimates) != 2:
        raise InputError(f"H goes with exactly two estimates, not {len(estimates)}")
    check_instant(estimates)
    observation = as_matrix(H, "H")
    rows, columns = len(estimates[1].mean), len(estimates[0].mean)
    if observation.shape != (rows, columns):
        raise InputError(
            "H is {}×{}, but must be ".format(*observation.shape)
            + f"{rows}×{columns} to map the first estimate's state to the second's"
        )
    return observation


def _intersect(
    like: Estimate, sizes: list[int], parts: list[Any], H: Array, treatment: int, trace: bool
) -> Estimate:
    size = len(like._mean)
    mean, dependent = np.empty(size), np.empty((size, size))
    independent = np.empty((size, size)) if treatment == AS_SPLIT else dependent
    # Joining the buffers is several times quicker than any NumPy call that stacks arrays.
    packed = np.frombuffer(b"".join([array("d", sizes), *parts]))
    kernel = unchecked(intersect) if H is _WHOLE_STATE else intersect
    kernel(packed, len(sizes), H, treatment, trace, mean, dependent, independent)
    if treatment == AS_DEPENDENT:
        independent = zero_covariance(size)
    elif treatment == AS_INDEPENDENT:
        dependent = zero_covariance(size)
    return updated_estimate(like, mean, dependent, independent, H)
