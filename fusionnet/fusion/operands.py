"""What every fusion function asks of its arguments, and how it brings them together."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from fusionnet.arrays import Array
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate, dependent_estimate
from fusionnet.kernels.matrices import whitener
from fusionnet.limits import TIME_TOLERANCE

Criterion = Literal["det", "trace"]


def minimises_trace(criterion: str) -> bool:
    """Return whether `criterion` is the trace rather than the determinant."""
    if criterion == "det":
        return False
    if criterion == "trace":
        return True
    raise InputError(f"criterion must be 'det' or 'trace', not {criterion!r}")


def check_instant(estimates: Sequence[Estimate]) -> None:
    """Refuse anything but estimates of one instant."""
    for estimate in estimates:
        if not isinstance(estimate, Estimate):
            raise InputError(f"each argument must be an Estimate, not {type(estimate).__name__}")
        if abs(estimate._time - estimates[0]._time) > TIME_TOLERANCE:
            raise InputError(
                f"the estimates are for different times, {estimates[0].time} and {estimate.time}; "
                "predict the earlier one to the later time first"
            )


def check_alike(estimates: Sequence[Estimate]) -> None:
    """Refuse anything but estimates of one state at one instant."""
    first = estimates[0]
    if type(first) is not Estimate:
        check_instant(estimates)
    size, time, angles = len(first._mean), first._time, first._angles
    for estimate in estimates[1:]:
        if type(estimate) is not Estimate or estimate._time != time:
            check_instant((first, estimate))
        if len(estimate._mean) != size:
            raise InputError(
                f"the estimates differ in size, with {size} and {len(estimate.mean)} components"
            )
        if estimate._angles != angles:
            raise InputError(f"the estimates have different angles, {angles} and {estimate.angles}")


def aligned_means(estimates: Sequence[Estimate]) -> list[Array]:
    """Return the means with each angle on the turn nearest to the circular mean of them all."""
    return estimates[0].space.unwrapped([estimate._mean for estimate in estimates])


def whitening(covariance: Array, scales: Array) -> Array:
    """Return W with Wᵀ W = covariance⁻¹. No variance counts as less than rounding in `scales`."""
    root = np.empty_like(covariance)
    whitener(covariance, scales, root)
    return root


def dependent_result(mean: Array, covariance: Array, like: Estimate) -> Estimate:
    """Return an estimate of the same state and instant as `like`, with no independent part."""
    return dependent_estimate(like.space.normalised(mean), covariance, like.time, like.angles)
