"""A robust fit of one series of residuals: systematic terms, noise, correlation and outliers.

Residuals are in declared standard deviations. A term or an excess is reported only if it is both
significant, at a `threshold` of χ² with one degree of freedom, and large enough to matter.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fusionnet.arrays import Array

# The columns of the regressors. An episode is a bias that holds for a part of the time.
BIAS, SCALE, LAG, EPISODE = range(4)
# Errors that stay alike over this many readings are not averaged away by a filter.
MEMORY = 8

# The least mean square that a term must explain, and the least variance that is too much noise.
_MATERIAL = 0.2
_NOISY = 1.7
_CORRELATED = 2.5
# What each term must explain beyond the threshold. The plainest explanation wins a tie, and an
# episode pays for the choice of its two ends.
_EXTRA = np.array([0.0, 3.0, 3.0, 14.0])
_LARGEST_TERMS = np.array([math.inf, 0.9, 10.0, math.inf])
_CUTS = 48
_TRIM = 4.0
# The standard errors by which an episode must be off. It is the furthest of many stretches.
_LEVEL_ERRORS = 5.0


class ErrorFit(NamedTuple):
    """What a series shows.

    `terms` has each regressor's coefficient, 0 where there is none, and `sizes` the mean square
    that it adds. `episode` is where that term holds. `rest` is what the terms leave. `variance`
    is that of the rest without outliers, `white` its part that is new in each reading, and
    `lasting` the variance of a white noise that would be as large over `MEMORY` readings.
    `outlying` has the probability that each residual is an outlier. Of the last three, what is
    within chance is 0.
    """

    terms: Array
    sizes: Array
    episode: slice
    rest: Array
    variance: float
    white: float
    lasting: float
    outlying: Array


def fit_errors(
    u: Array, regressors: Array, threshold: float, share: float, sensors: int = 1
) -> ErrorFit:
    """Fit the residuals `u` of so many `sensors`, in the order of their times.

    A declared dependent `share` of the variance may be a bias.
    """
    episode, during = _episode(u, sensors), np.zeros(len(u))
    during[episode] = 1.0
    X = np.column_stack([regressors, regressors[:, BIAS] * during])
    terms = _terms(u, X, threshold, share, sensors)
    rest = u - X @ terms
    variance, outlying = _mixture(rest - np.median(rest) if share else rest, threshold)
    core = rest[outlying < 0.5]
    core = core - core.mean()
    lasting = _block_variance(core, MEMORY * sensors)
    blocks = len(core) / MEMORY / sensors
    white = min(float(np.mean(np.diff(core) ** 2)) / 2, variance)
    independent = len(core) / max(lasting / max(variance, 1e-12), 1.0)
    correlated = lasting > max(_CORRELATED, 2 * variance) and not share
    return ErrorFit(
        terms,
        np.mean((X * terms) ** 2, axis=0),
        episode,
        rest,
        variance * (variance > _NOISY and exceeds(variance, independent, threshold)),
        white,
        lasting * (correlated and exceeds(lasting, blocks, threshold)),
        outlying,
    )


def is_unremarkable(u: Array) -> bool:
    """Return whether residuals are too small, single and in sums, for a fit to report anything."""
    slow = _block_variance(u, MEMORY) / MEMORY if len(u) >= 4 * MEMORY else math.inf
    # Sums of white noise leave 1 / MEMORY, and any term that matters adds more than that again.
    if not (slow < 2 / MEMORY and u @ u < _NOISY * len(u)):
        return False
    # The largest of n sound residuals is about √(2 ln n).
    return bool(abs(u).max() < max(_TRIM, math.sqrt(2 * math.log(len(u))) + 1))


def exceeds(mean_square: float, freedom: float, threshold: float) -> bool:
    """Return whether a mean square is significantly above 1, by the likelihood ratio."""
    return mean_square > 1 and freedom * (mean_square - 1 - math.log(mean_square)) > threshold


def robust_sigma(values: Array) -> float:
    """Return the standard deviation about 0 that the median absolute value stands for."""
    middle = len(values) // 2
    return 1.4826 * float(np.partition(abs(values), middle)[middle])


def _block_variance(values: Array, length: int) -> float:
    count = len(values) // length
    sums = values[: count * length].reshape(count, length).sum(axis=1)
    return float(sums @ sums) / length / (count - 1) if count > 3 else 0.0


def _episode(u: Array, sensors: int) -> slice:
    """Return the stretch whose mean is furthest from 0, if that is far and it is not the whole."""
    n = len(u)
    smooth = np.partition(sliding_window_view(np.pad(u, 3, "reflect"), 7), 3)[:, 3]
    cuts = np.linspace(0, n, min(_CUTS, n // 4) + 1).astype(int)
    sums = np.concatenate([[0.0], smooth.cumsum()])[cuts]
    totals, lengths = sums - sums[:, None], np.maximum(cuts - cuts[:, None], 1)
    best = np.triu(totals**2 / lengths).argmax()
    level = totals.flat[best] / lengths.flat[best]
    if abs(level) < 2 * max(_scatter(u), 1.0):
        return slice(0, 0)
    # The exact ends: the stretch with the largest sum of votes for the level against 0.
    votes = np.concatenate([[0.0], (u / level - 0.5).clip(-1, 1).cumsum()])
    end = int((votes - np.minimum.accumulate(votes)).argmax())
    first = int(votes[: end + 1].argmin())
    found = MEMORY * sensors <= end - first <= 0.93 * n and _is_level(u[first:end], u)
    return slice(first, end) if found else slice(0, 0)


def _scatter(u: Array) -> float:
    """Return the standard deviation of what is new in each residual."""
    return robust_sigma(np.diff(u)) / math.sqrt(2)


def _is_level(stretch: Array, whole: Array) -> bool:
    """Return whether a stretch is off by one amount, and not outliers that fell on one side.

    Those scatter more than the rest, by about as much as they are off.
    """
    scatter, usual = _scatter(stretch), max(_scatter(whole), 1.0)
    error = math.sqrt(max(scatter**2 - usual**2, 0.0) / len(stretch))
    return bool(abs(np.median(stretch)) > _LEVEL_ERRORS * error)


def _terms(u: Array, X: Array, threshold: float, share: float, sensors: int) -> Array:
    """Return the coefficients of the subset of regressors that explains most for its size."""
    norms = np.sqrt((X * X).sum(axis=0))
    offered = np.flatnonzero(norms).tolist()
    X = X / np.where(norms > 0, norms, 1.0)
    ridge, weights = 1e-9 * np.eye(X.shape[1]), np.ones(len(u))
    for _ in range(6):  # Huber's estimate, by reweighted least squares.
        weighted = X.T * weights
        rest = u - X @ np.linalg.solve(weighted @ X + ridge * weights.mean(), weighted @ u)
        sigma = max(robust_sigma(rest), 0.5)
        weights = sigma / np.maximum(abs(rest), sigma)
    kept = abs(rest) < _TRIM * max(sigma, 1.0)
    X, u, rest, n = X[kept], u[kept], rest[kept], int(kept.sum())
    # Correlated errors average out more slowly, as the variance of sums over blocks shows.
    lengths = [1, *(sensors * length for length in (1, 4, 16, 64) if n >= 8 * sensors * length)]
    variance = max(1.0, *(_block_variance(rest, length) for length in lengths))
    prices = max(threshold * (variance + n * share), _MATERIAL * n) + _EXTRA * variance
    gram, moments = X.T @ X + ridge, X.T @ u
    best, terms = 0.0, np.zeros(len(norms))
    if moments @ np.linalg.solve(gram, moments) <= prices.min():
        return terms
    for size in range(1, len(offered) + 1):
        for chosen in map(list, combinations(offered, size)):
            fitted = np.linalg.solve(gram[np.ix_(chosen, chosen)], moments[chosen])
            gain = fitted @ moments[chosen] - prices[chosen].sum()
            if gain > best and (abs(fitted / norms[chosen]) < _LARGEST_TERMS[chosen]).all():
                best, terms = gain, np.zeros(len(norms))
                terms[chosen] = fitted / norms[chosen]
    return terms


def _mixture(rest: Array, threshold: float) -> tuple[float, Array]:
    """Fit two Gaussians by EM. Return the narrow variance, and each one's chance of the wide."""
    squares = rest * rest
    whole = float(squares.mean())
    narrow = max(min(robust_sigma(rest) ** 2, whole), 1.0)
    plain = whole, np.zeros(len(rest))
    if squares.max() < 3.5**2 * narrow:
        return plain
    outlying = (squares > 9 * narrow).astype(float)
    for _ in range(12):
        share = min(max(float(outlying.mean()), 0.5 / len(rest)), 0.5)
        narrow = max(float(np.average(squares, weights=1 - outlying + 1e-12)), 1.0)
        wide = max(float(np.average(squares, weights=outlying + 1e-12)), 6 * narrow)
        usual = math.log(1 - share) + _log_density(squares, narrow)
        unusual = math.log(share) + _log_density(squares, wide)
        both = np.logaddexp(usual, unusual)
        outlying = np.exp(unusual - both)
    ratio = 2 * float((both - _log_density(squares, max(whole, 1.0))).sum())
    return (narrow, outlying) if ratio > threshold + 2 and (outlying > 0.5).any() else plain


def _log_density(squares: Array, variance: float) -> Array:
    return -(squares / variance + math.log(variance)) / 2
