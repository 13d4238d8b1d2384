"""One-to-one pairings of rows with columns, in which either may stay unpaired."""

import heapq
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fusionnet.arrays import Array, as_array
from fusionnet.errors import InputError
from fusionnet.kernels.association import association_marginals

# The column of each paired row.
Pairing = dict[int, int]

MAX_EXACT = 12
# The product of MAX_EXACT such odds, times the number of pairings, does not overflow.
LARGEST_ODDS = 1e15


def best_pairing(gains: Array) -> Pairing:
    """Return the pairing with the greatest sum of gains. −∞ forbids a pair."""
    rows, columns = scipy.optimize.linear_sum_assignment(np.maximum(gains, 0.0), maximize=True)
    pairs = zip(rows.tolist(), columns.tolist(), strict=True)
    return {row: column for row, column in pairs if gains[row, column] > 0}


class _Part(NamedTuple):
    """The pairings of a problem that agree with `chosen` before `row`, and differ in it."""

    problem: int
    costs: Array
    chosen: list[int]
    row: int

    def narrowed(self) -> Array:
        """Return the costs with all other pairings forbidden."""
        if not self.chosen:
            return self.costs
        costs, kept = self.costs.copy(), (range(self.row), self.chosen[: self.row])
        costs[: self.row] = np.inf
        costs[kept] = self.costs[kept]
        costs[self.row, self.chosen[self.row]] = np.inf
        return costs


def ranked_pairings(
    problems: Sequence[tuple[float, Array]], margin: float = math.inf
) -> Iterator[tuple[float, int, Pairing]]:
    """Yield the pairings of several problems, best first: the total, the problem, the pairing.

    A problem is a starting score and a matrix of gains. Totals more than `margin` below the best
    are left out. This is Murty's method (1968): once a pairing is yielded, the rest of its part is
    split by the first row that differs. A part waits under a bound, and is solved only if needed.
    """
    layouts = [_contested(gains) for _, gains in problems]
    order = count()
    queue: list[tuple[float, int, _Part, list[int] | None]] = [
        (-math.inf, next(order), _Part(problem, costs, [], 0), None)
        for problem, (_, _, costs) in enumerate(layouts)
    ]
    worst = math.inf
    while queue and queue[0][0] <= worst:
        cost, _, part, chosen = heapq.heappop(queue)
        costs, start = part.narrowed(), problems[part.problem][0]
        if chosen is None:
            with suppress(ValueError):  # The part may hold no pairing at all.
                solution = scipy.optimize.linear_sum_assignment(costs)
                cost = float(costs[solution].sum()) - start
                heapq.heappush(queue, (cost, next(order), part, solution[1].tolist()))
            continue
        worst = min(worst, cost + margin)
        rows, columns, _ = layouts[part.problem]
        pairs = zip(rows, chosen, strict=True)
        yield -cost, part.problem, {row: columns[at] for row, at in pairs if at < len(columns)}
        for row, bound in enumerate(_bounds(costs, chosen)):
            if row >= part.row and bound < math.inf:
                rest = _Part(part.problem, costs, chosen, row)
                heapq.heappush(queue, (max(cost, bound - start), next(order), rest, None))


def _bounds(costs: Array, chosen: list[int]) -> list[float]:
    """Return the least that each part split from `chosen` can cost, if rows did not compete."""
    if not chosen:
        return []
    others, pairs = costs.copy(), (range(len(chosen)), chosen)
    others[pairs] = np.inf
    taken, least = costs[pairs], costs.min(axis=1)
    bounds = (taken.cumsum() - taken) + others.min(axis=1) + (least.sum() - least.cumsum())
    return list(bounds.tolist())


def _contested(gains: Array) -> tuple[list[int], list[int], Array]:
    """Return the rows and columns that have a choice, and costs with a way out for each row."""
    allowed = gains > -np.inf
    rows, columns = np.flatnonzero(allowed.any(axis=1)), np.flatnonzero(allowed.any(axis=0))
    costs = np.full((len(rows), len(columns) + len(rows)), np.inf)
    costs[:, : len(columns)] = -gains[rows][:, columns]
    np.fill_diagonal(costs[:, len(columns) :], 0.0)
    return rows.tolist(), columns.tolist(), costs


def association_probabilities(odds: ArrayLike, exact: int = 10) -> Array:
    """Return the probability that track i gave detection j, over all joint associations.

    `odds[i, j]` is the likelihood of that pair, relative to the track being missed and the
    detection being false; an association weighs the product over its pairs. A cluster with
    more than `exact` tracks and more than `exact` detections gets loopy belief propagation.
    """
    matrix = as_array(odds, "odds")
    if matrix.ndim != 2 or not ((matrix >= 0) & (matrix <= LARGEST_ODDS)).all():
        raise InputError(f"odds must be a matrix of numbers from 0 to {LARGEST_ODDS:g}")
    if not 0 <= exact <= MAX_EXACT:
        raise InputError(f"exact must be from 0 to {MAX_EXACT}, not {exact}")
    probabilities = np.zeros(matrix.shape)
    association_marginals(matrix, exact, probabilities)
    return probabilities
