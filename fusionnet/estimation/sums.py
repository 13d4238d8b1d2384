"""Sums the information of each instant's readings, so that redoing an instant is one update."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate
from fusionnet.estimation.buffer import Rank, tick
from fusionnet.estimation.estimator import Estimator
from fusionnet.filters.gate import gate_of
from fusionnet.filters.information import informed
from fusionnet.filters.kalman import KalmanFilter
from fusionnet.kernels.information import accumulate
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.base import Sensor
from fusionnet.records import Reading
from fusionnet.team import Team
from fusionnet.tracing import TRACER, audited

# With fewer agents or components than this, an update for each reading is as quick.
_FEWEST = 6
# A sensor that is this much more precise than the prior would lose digits in information form.
_MOST_PRECISE = 1e8


class _Terms(NamedTuple):
    """A sensor of the components at `places`, and its `_rows`."""

    places: Array
    rows: Array


class _Sum:
    """One instant's information, and the readings that have yet to go into it."""

    def __init__(self, size: int, usable: Callable[[str, Reading, Rank], bool] | None) -> None:
        # Y, and y below it.
        self.stack = np.zeros((size + 1, size))
        self._matrix, self._vector = self.stack[:size], self.stack[size]
        self.empty = True
        self._usable = usable
        self._summed: list[tuple[_Terms, Array]] = []
        self.waiting: list[tuple[str, Reading, Rank, _Terms]] = []

    def update(self, estimate: Estimate) -> Estimate:
        """Return the estimate given all readings that are usable by now."""
        if self.waiting:
            self._take_waiting()
        if self.empty:
            return estimate
        if TRACER.get() is None:
            return informed(estimate, self._matrix, self._vector)
        # An audit has to see each reading go in.
        weights = np.zeros((len(self._vector), sum(len(value) for _, value in self._summed)))
        first = 0
        for each, value in self._summed:
            places = each.places.astype(int)
            weights[places, first : first + len(value)] = each.rows[:, : len(places)].T
            first += len(value)
        values = [value for _, value in self._summed]
        offset = np.concatenate([each.rows[:, -1] for each, _ in self._summed])
        return _informed_by(estimate, self._matrix, weights, offset[None], values)

    def _take_waiting(self) -> None:
        waiting, self.waiting = self.waiting, []
        for entry in waiting:
            agent, reading, rank, terms = entry
            if self._usable is None or self._usable(agent, reading, rank):
                accumulate(terms.places, terms.rows, reading.value, self.stack)
                self._summed.append((terms, reading.value))
                self.empty = False
            else:
                self.waiting.append(entry)


@audited
def _informed_by(
    estimate: Estimate, matrix: Array, weights: Array, offsets: Array, values: list[Array]
) -> Estimate:
    return informed(estimate, matrix, weights.dot(np.concatenate(values) - offsets[0]))


class SummedReadings:
    """Gives an estimator all agents' readings: as sums if the `team` allows it, or one by one.

    `places` says which components a reading is of, if not all. A reading waits until it is
    `usable`.
    """

    def __init__(
        self,
        estimator: Estimator,
        team: Team,
        places: Callable[[str, str | None], list[int]] | None = None,
        usable: Callable[[str, Reading, Rank], bool] | None = None,
    ) -> None:
        self._estimator, self._team = estimator, team
        self._places, self._usable = places, usable
        self._size = len(estimator.filter.model.components)
        self._summed = is_summed(team, self._size)
        self._terms: dict[tuple[str, str, str | None], _Terms] = {}
        self._sums: dict[int, _Sum] = {}

    def add(self, agent: str, reading: Reading, rank: Rank) -> None:
        """Use an agent's reading at its stamp, which the estimator still `takes`."""
        estimator, (time, label, value, noise, subject) = self._estimator, reading
        whole = self._summed and noise is None and math.isfinite(sum(value.tolist()))
        if not whole or estimator.watch is not None:
            estimator.add(agent, reading, rank)
            return
        if (terms := self._terms.get((agent, label, subject))) is None:
            terms = self._terms[agent, label, subject] = self._terms_of(agent, label, subject)
        self._sum_at(time).waiting.append((agent, reading, rank, terms))

    def add_many(self, sensors: Array, times: Array, values: Array) -> None:
        """Use whole readings of the whole state in a team that `is_summed`, unless too late.

        `sensors` has each one's place in `sensors_of`, and its `values` are padded with zeros.
        """
        ticks = np.rint(times / TIME_TOLERANCE)
        order, size = ticks.argsort(kind="stable"), self._size
        rows = _all_rows(self._team)[sensors[order].astype(np.intp)]
        rows[:, :, -1] = values[order] - rows[:, :, -1]
        flat, each = rows.reshape(-1, rows.shape[2]), rows.shape[1]
        weights, measured = flat[:, :size].copy(), flat[:, size:].copy()
        ticks, stamps = ticks[order], times[order].tolist()
        starts = (ticks[1:] != ticks[:-1]).nonzero()[0] + 1
        for first, end in pairwise([0, *starts.tolist(), len(order)]):
            if self._estimator.takes(stamps[first]):
                total, block = self._sum_at(stamps[first]), slice(first * each, end * each)
                total.stack += measured[block].T.dot(weights[block])
                total.empty = False

    def _sum_at(self, time: float) -> _Sum:
        """Return the sum of an instant, which is about to change."""
        estimator = self._estimator
        if (total := self._sums.get(now := tick(time))) is None:
            earliest = tick(estimator.earliest)
            self._sums = {key: kept for key, kept in self._sums.items() if key >= earliest}
            total = self._sums[now] = _Sum(self._size, self._usable)
            estimator.revise(time, partial(estimator.changed, total.update, time), (-1,))
        elif not total.waiting or self._usable is not None:
            estimator.redo(time - 2 * TIME_TOLERANCE)
        return total

    def _terms_of(self, agent: str, label: str, subject: str | None) -> _Terms:
        places = self._places(agent, subject) if self._places else range(self._size)
        sensor = self._team.members[agent].sensors[label]
        return _Terms(np.array(places, np.float64), _rows(sensor, len(places)))


def _rows(sensor: Sensor, size: int) -> Array:
    """Return [R⁻¹ H, H, c] of a sensor that reads H x + c."""
    origin = np.zeros(size)
    H = np.atleast_2d(sensor.jacobian(origin))
    rows = np.column_stack([np.linalg.solve(sensor.noise, H), H, sensor.measure(origin)])
    return np.ascontiguousarray(rows, np.float64)


def sensors_of(team: Team) -> list[tuple[str, str]]:
    """Return each agent's name with the name of each of its sensors, in sorted order."""
    return sorted((name, key) for name, member in team.members.items() for key in member.sensors)


@lru_cache(maxsize=2)
def _all_rows(team: Team) -> Array:
    """Return the `_rows` of all `sensors_of` a team, padded with rows of zeros."""
    size = len(next(iter(team.members.values())).prior.mean)
    blocks = [_rows(team.members[name].sensors[key], size) for name, key in sensors_of(team)]
    padded = np.zeros((len(blocks), max(map(len, blocks)), 2 * size + 1))
    for target, block in zip(padded, blocks, strict=True):
        target[: len(block)] = block
    return padded


def is_summed(team: Team, size: int = 0) -> bool:
    """Return whether a team's readings, of a state of so many components, are summed."""
    return max(len(team.members), size) >= _FEWEST and can_be_summed(team)


@lru_cache(maxsize=2)
def can_be_summed(team: Team) -> bool:
    """Return whether the order of readings is of no account: all is linear, white and ungated."""
    for member in team.members.values():
        local, model = member.make_filter(), member.model
        if type(local) is not KalmanFilter or gate_of(local) < math.inf:
            return False
        if not model.linear or model.angles or member.prior.angles:
            return False
        least = member.prior.covariance.max() / _MOST_PRECISE
        for sensor in member.sensors.values():
            if not sensor.linear or sensor.angles or sensor.dependent_share:
                return False
            if not least < np.linalg.eigvalsh(sensor.noise)[0] <= sensor.noise.max() < 1e30:
                return False
    return True
