"""Each reading's residuals: against the centralized filter's prediction, and against the truth."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate
from fusionnet.estimation.parameters import with_nothing_private
from fusionnet.filters.arguments import reading_angles
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.base import Sensor
from fusionnet.models.parameters import unaugmented
from fusionnet.models.variances import UNUSED
from fusionnet.problems import kind_of
from fusionnet.records import Reading
from fusionnet.state import Space, space_of
from fusionnet.team import Team

# The columns of the table, which has a row for each value of each reading. `NOISE` is the declared
# variance, and `SPREAD` what the prediction adds to it. `ERROR` is against the truth, or NaN. The
# rates are those at which the value changes. The value's row of the Jacobian begins at `JACOBIAN`.
CHANNEL, TIME, USED, VALUE, NOISE, SPREAD, INNOVATION, RATE, ERROR, TRUE_RATE, JACOBIAN = range(11)

# Rows kept for each channel: as many as fit the total, between these bounds.
_FEWEST, _MOST, _TOTAL = 64, 2048, 2**16
# Old rows are thinned in blocks of so many for each channel, which keeps their correlation.
_BLOCK = 16
_WAITING_READINGS = 1024
_WAITING_NUMBERS = 2**20
_WAITING_FRAMES = 512
_SLOPE_PERIODS = 5
_STEP = 1e-3


class SensorValue(NamedTuple):
    """A channel: value number `place` of the readings of one sensor of one agent."""

    agent: str
    label: str
    place: int
    sensor: Sensor
    angle: bool


class _Waiting:
    """Readings that can be worked out together: of one subject, and of one nonlinear sensor or of
    linear ones of one size. Each has four `numbers`, and as bytes its value and noise in `given`
    and the mean and covariance that met it in `moments`.
    """

    def __init__(
        self, sensor: Sensor, mean: Array, angles: tuple[int, ...], subjects: Sequence[str]
    ) -> None:
        self.sensor, self.subjects, self.space = sensor, subjects, space_of(angles)
        self.angles = reading_angles(sensor, mean, angles)
        self.numbers: list[float] = []
        self.given: list[bytes] = []
        self.moments: list[bytes] = []


class _Trajectory:
    """The recent states of one subject, between which it interpolates."""

    def __init__(self, space: Space, size: int, period: float) -> None:
        self._space, self._size, self.period = space, size, period
        self._times: list[float] = []
        self._states: list[Array] = []

    def add(self, time: float, state: Array) -> None:
        if self._times and time <= self._times[-1]:
            self._times, self._states = [], []
        self._times.append(time)
        self._states.append(state)

    def keep(self, seconds: float) -> None:
        before = self._times[-1] - seconds if self._times else 0.0
        old = max(int(np.searchsorted(self._times, before)) - 1, 0)
        del self._times[:old], self._states[:old]

    def around(self, times: Array, since: float, until: float) -> tuple[Array, Array]:
        """Return the states at `times`, and their mean rates from `since` to `until` later."""
        if not self._times:
            unknown = np.full((len(times), self._size), np.nan)
            return unknown, unknown
        # A copy of the last state, far ahead, gives every stamp an interval.
        stamps = np.array([*self._times, self._times[-1] + 1e6 * self.period])
        states = np.array([*self._states, self._states[-1]])
        ends = (times + np.array([[since], [until]])).clip(stamps[0], stamps[-2])
        asked = np.vstack([times, ends])
        before = (np.searchsorted(stamps, asked) - 1).clip(0, len(stamps) - 2)
        past, gap = asked - stamps[before], np.diff(stamps)[before]
        steps = self._space.minus(states[1:], states[:-1])[before]
        found = self._space.plus(states[before], steps * (past / gap)[..., None])
        stamped = np.minimum(abs(past), abs(gap - past)) <= TIME_TOLERANCE
        between = (past > 0) & (past < gap) & (gap <= 2.5 * self.period)
        found[~(stamped | between)] = np.nan
        return found[0], self._space.minus(found[2], found[1]) / (ends[1] - ends[0])[:, None]


class ResidualLog:
    """Keeps a bounded sample of residuals: all the recent ones, and ever fewer of the old."""

    def __init__(self, team: Team) -> None:
        self.channels: list[SensorValue] = []
        self._team = with_nothing_private(team)
        self._subjects = kind_of(team).subjects(team)
        model = next(iter(team.members.values())).model
        self._size = size = len(model.components)
        # The filter's state goes on with the private parameters, of which no truth is known.
        self._whole = len(next(iter(self._team.members.values())).model.components)
        self._moving = len(unaugmented(model).components)
        self._most_waiting = min(_WAITING_READINGS, _WAITING_NUMBERS // self._whole**2)
        space = next(iter(team.members.values())).prior.space
        periods = {self._subjects[name]: member.period for name, member in team.members.items()}
        self._truths = {key: _Trajectory(space, size, period) for key, period in periods.items()}
        self._means = {key: _Trajectory(space, size, period) for key, period in periods.items()}
        self._memory = team.fusion.lag + (_SLOPE_PERIODS + 3) * max(periods.values())
        self._firsts: dict[tuple[str, str], int] = {}
        self._sources: dict[tuple[str, str, str | None], tuple[int, bytes, _Waiting]] = {}
        self._waiting: dict[tuple[object, ...], _Waiting] = {}
        self._readings = self._frames = 0
        count = sum(len(s.noise) for m in team.members.values() for s in m.sensors.values())
        self._block = _BLOCK * count
        self._table = np.empty(
            (max(min(_MOST * count, _TOTAL), _FEWEST * count), JACOBIAN + self._moving)
        )
        self._filled = 0
        # Each channel of a linear sensor has its row of the Jacobian, and then its constant term.
        self._lines = np.zeros((count, 2 * self._whole + 1))

    def hear(self, agent: str, reading: Reading, predicted: Estimate, used: bool) -> None:
        """Take a reading with the prediction of the state that it measures."""
        source = self._sources.get((agent, reading.sensor, reading.subject))
        mean = predicted._mean
        channel, noise, waiting = source or self._open(agent, reading, mean, predicted._angles)
        noise = noise if reading.noise is None else _as_bytes(reading.noise)
        waiting.numbers += channel, reading.time, used, self._readings
        waiting.given += _as_bytes(reading.value), noise
        waiting.moments += mean.tobytes(), predicted.covariance.tobytes()
        self._readings += 1

    def hear_all(self, taken: Sequence[tuple[str, Reading]], moments: Array) -> None:
        """Take used readings of one state without angles, by linear sensors of one size.

        Each is float64 with its sensor's noise. Its row of `moments` is the x and P before it.
        """
        sources = self._sources
        for number, (agent, reading) in enumerate(taken, self._readings):
            source = sources.get((agent, reading.sensor, reading.subject))
            channel, noise, waiting = source or self._open(
                agent, reading, moments[0, : self._whole], ()
            )
            waiting.numbers += channel, reading.time, True, number
            waiting.given += reading.value.tobytes(), noise
        waiting.moments.append(moments.tobytes())
        self._readings += len(taken)

    def observe(
        self, time: float, estimates: Mapping[str, Estimate], truth: Mapping[str, Array]
    ) -> None:
        """Take the centralized estimates and the truth of a frame whose readings were heard."""
        for subject, estimate in estimates.items():
            self._means[subject].add(time, estimate.mean)
            if subject in truth:
                self._truths[subject].add(time, truth[subject])
        self._frames += 1
        if self._readings >= self._most_waiting or self._frames >= _WAITING_FRAMES:
            self._settle()

    def table(self) -> Array:
        """Return the rows, in the order in which they came."""
        self._settle()
        return self._table[: self._filled]

    def _settle(self) -> None:
        """Work out the rows of the readings that wait, all at once."""
        pieces, numbers = [], []
        for waiting in (each for each in self._waiting.values() if each.numbers):
            # A user's sensor may refuse a state that its filter was never in.
            with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
                pieces.append(self._rows(waiting))
                numbers.append(np.repeat(waiting.numbers[3::4], len(waiting.sensor.noise)))
            waiting.numbers, waiting.given, waiting.moments = [], [], []
        if pieces:
            rows = np.concatenate(pieces)[np.concatenate(numbers).argsort(kind="stable")]
            variance = rows[:, NOISE] + rows[:, SPREAD].clip(max=UNUSED)
            self._store(
                rows[np.isfinite(rows[:, INNOVATION]) & (variance > 0) & (variance < UNUSED)]
            )
        self._readings = self._frames = 0
        for trajectory in (*self._truths.values(), *self._means.values()):
            trajectory.keep(self._memory)

    def _store(self, rows: Array) -> None:
        """Add rows. Whenever the table is full, every other block of its older half is dropped."""
        table = self._table
        while len(rows):
            if self._filled == len(table):
                places = np.arange(len(table))
                kept = table[(places >= len(table) // 2) | (places // self._block % 2 == 0)]
                table[: len(kept)], self._filled = kept, len(kept)
            count = min(len(rows), len(table) - self._filled)
            table[self._filled : self._filled + count], rows = rows[:count], rows[count:]
            self._filled += count

    def _open(
        self, agent: str, reading: Reading, mean: Array, angles: tuple[int, ...]
    ) -> tuple[int, bytes, _Waiting]:
        sensor, n = self._team.members[agent].sensors[reading.sensor], len(mean)
        subjects = (self._subjects[agent], reading.subject or "")[: n // self._whole]
        new, size = _Waiting(sensor, mean, angles, subjects), len(sensor.noise)
        likeness = subjects, size, new.angles, None if sensor.linear else id(sensor)
        first = self._firsts.setdefault((agent, reading.sensor), len(self.channels))
        if first == len(self.channels):
            label = reading.sensor
            self.channels += [
                SensorValue(agent, label, i, sensor, i in new.angles) for i in range(size)
            ]
            if sensor.linear:
                lines, origin = self._lines[first : first + size], np.zeros(n)
                lines[:, :n], lines[:, -1] = sensor.jacobian(origin), sensor.measure(origin)
        source = first, _as_bytes(sensor.noise), self._waiting.setdefault(likeness, new)
        self._sources[agent, reading.sensor, reading.subject] = source
        return source

    def _rows(self, waiting: _Waiting) -> Array:
        firsts, times, used, _ = np.array(waiting.numbers).reshape(-1, 4).T
        m, n = len(waiting.sensor.noise), len(waiting.subjects) * self._whole
        given = np.frombuffer(b"".join(waiting.given)).reshape(len(times), m + m * m)
        moments = np.frombuffer(b"".join(waiting.moments)).reshape(len(times), n + n * n)
        values, noises = given[:, :m], given[:, m:]
        means, P = moments[:, :n], moments[:, n:].reshape(-1, n, n)
        channels = np.add.outer(firsts.astype(int), range(m))
        motions = zip(*(self._motion(subject, times) for subject in waiting.subjects), strict=True)
        truths, true_rates, rates = map(np.hstack, motions)
        known = np.isfinite(truths)
        truths = np.where(known, truths, means)
        plus, minus = waiting.space.plus, space_of(waiting.angles).minus
        later, true_later = plus(means, _STEP * rates), plus(truths, _STEP * true_rates)
        states = np.array([means, later, truths, true_later])
        if waiting.sensor.linear:
            H = self._lines[channels, :n]
            measured = np.einsum("kmn,jkn->jkm", H, states) + self._lines[channels, -1]
        else:
            measured, H = _measured(waiting, states, P)
        rows = np.empty((*values.shape, JACOBIAN + self._moving))
        rows[..., CHANNEL], rows[..., VALUE] = channels, values
        rows[..., TIME], rows[..., USED] = times[:, None], used[:, None]
        rows[..., NOISE] = noises[:, :: m + 1]
        rows[..., SPREAD] = ((H @ P) * H).sum(axis=2)
        rows[..., INNOVATION] = minus(values, measured[0])
        rows[..., RATE] = minus(measured[1], measured[0]) / _STEP
        # A value that depends on a component which the truth lacks has no known error.
        lacking = ((H != 0) & ~known[:, None]).any(axis=2) | ~known.any(axis=1)[:, None]
        rows[..., ERROR] = np.where(lacking, np.nan, minus(values, measured[2]))
        rows[..., TRUE_RATE] = minus(measured[3], measured[2]) / _STEP
        rows[..., JACOBIAN:] = H[..., : self._moving]
        return rows.reshape(-1, rows.shape[2])

    def _motion(self, subject: str, times: Array) -> tuple[Array, Array, Array]:
        """Return a subject's true states, their rates, and the rates of its estimates.

        The last are from before each reading, so that they are independent of its innovation.
        """
        period = self._truths[subject].period
        truths, true_rates = self._truths[subject].around(times, -period, 0.0)
        _, rates = self._means[subject].around(times, -(_SLOPE_PERIODS + 1) * period, -period)
        padded = np.full((3, len(times), self._whole), np.nan)
        padded[..., : self._size] = truths, true_rates, rates
        return padded[0], np.nan_to_num(padded[1]), np.nan_to_num(padded[2])


def _as_bytes(values: Array) -> bytes:
    return np.asarray(values, np.float64).tobytes()


def _measured(waiting: _Waiting, states: Array, P: Array) -> tuple[Array, Array]:
    """Return the readings of states (j, k, n), and the Jacobians (k, m, n) at the first k."""
    j, k, n = states.shape
    # Differences give all the Jacobians in one call of the sensor.
    steps = _STEP * np.sqrt(abs(P.diagonal(0, 1, 2))) + 1e-11 * abs(states[0]) + 1e-12
    moved = waiting.space.plus(states[0], np.eye(n)[:, None] * steps)
    measured = waiting.sensor.measure(np.concatenate([states, moved]).reshape(-1, n))
    measured = measured.reshape(j + n, k, -1)
    changes = space_of(waiting.angles).minus(measured[j:], measured[0])
    return measured[:j], changes.transpose(1, 2, 0) / steps[:, None]
