"""Looks for a second solution after a vague start, such as the mirror image of a fix by ranges.

A filter settles on one solution, and then claims that one alone. Every agent knows where the
team's sensors are, so it can tell by itself whether another state would give the same readings.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, dependent_estimate, leading
from fusionnet.estimation.context import Context
from fusionnet.estimation.mirror import UNLIKELY, mirror_of, reach
from fusionnet.estimation.parameters import whole
from fusionnet.filters.joint import diagonal_blocks
from fusionnet.filters.linearisation import first_order, is_straight
from fusionnet.filters.posterior import posterior_samples
from fusionnet.models.base import Sensor, controls_of, position_indices
from fusionnet.models.parameters import unaugmented
from fusionnet.models.sightings import Sighting
from fusionnet.records import Reading
from fusionnet.state import space_of
from fusionnet.team import Member

# So many sensors hardly leave a second solution, and the search would cost too much.
_MOST_SENSORS = 12
# Two states differ, or a state contradicts readings, beyond this χ².
_CLEARLY = 25.0
# A solution is a rival if its readings differ by less than this share of what its distance
# would make of them along a straight line.
_ALIKE = 0.1
# The search ends when it has found nothing this often in a row: for an estimate over whose
# spread all sensors are straight, and for any other.
_SETTLED, _GIVEN_UP = 2, 40
_LONGEST_PAUSE = 10

# An agent, and the name of its sensor.
_Key = tuple[str, str]


class SecondSolution:
    """`shift` leads from the estimate to a rival that nothing has ruled out yet, or is None.

    It searches at each of the first steps, then more rarely, and not at all once it is `done`.
    The rival is `better` if it explains readings that the estimate contradicts.
    """

    def __init__(self, context: Context) -> None:
        team = context.team
        members = _members_of(context)
        self._sensors: dict[_Key, Sensor] = {
            (name, label): sensor
            for name, member in members.items()
            for label, sensor in member.sensors.items()
            if not isinstance(sensor, Sighting)
        }
        self._members = members
        linear = all(sensor.linear for sensor in self._sensors.values())
        self.done = self._never = linear or len(self._sensors) > _MOST_SENSORS
        self.shift: Array | None = None
        self.better = False
        self._model = context.shared.model
        # Sightings may tell a robot what its own sensors cannot, so only a better rival counts.
        self._anywhere = team.kind.own_state
        unsought = self.done or self._anywhere
        self._mirror = None if unsought else mirror_of(self._model, self._sensors.values())
        # A known control tells a path from its mirror image, given time.
        steered = controls_of(self._model) > 0
        self._alike_until = context.prior.time + team.fusion.ambiguity if steered else math.inf
        self._aside = 0
        self._time = -math.inf
        self._axes = list(position_indices(self._model.components))
        # Others' sensors know nothing of this agent's private components.
        self._size = len(self._model.components)
        self._start = self._prior = leading(context.prior, self._size)
        self._latest: dict[_Key, Reading] = {}
        self._searches = self._pause = self._fruitless = self._calm = 0

    def note(self, agent: str, reading: Reading) -> None:
        """Keep a sensor's latest reading until the next search."""
        key = agent, reading.sensor
        if reading.time >= self._latest.get(key, reading).time:
            self._latest[key] = reading

    def doubt(self, aside: int) -> None:
        """Note how many sensors are set aside. One more is a reason to search again, everywhere.

        They may be right, and the others fit a wrong solution, such as their mirror image.
        """
        if aside > self._aside and not self._never and self._mirror is None:
            self._anywhere |= self.done
            self.done = False
            self._searches, self._pause, self._fruitless, self._calm = 1, 0, 0, 0
        self._aside = aside

    def step(
        self,
        estimate: Estimate,
        at: Callable[[float], Estimate],
        predicted: Callable[[Estimate, float], Estimate],
    ) -> None:
        """Follow one step. `at` gives earlier estimates, and `predicted` moves one on."""
        if estimate.time <= self._time and self._mirror is None:
            return
        estimate, self._time = leading(estimate, self._size), estimate.time
        if self._mirror is not None:
            self._prior = predicted(self._prior, estimate.time)
            self.done = estimate.time >= self._alike_until
            self.shift = None if self.done else self._mirror.shift(estimate, self._prior)
            return
        if self._prior is self._start and not self._searches and self._is_straight(self._prior):
            self.done = True
            return
        self._prior = (
            self._site(estimate) if self._anywhere else predicted(self._prior, estimate.time)
        )
        self._pause -= 1
        spreads = [e.covariance.diagonal()[self._axes].min() for e in (estimate, self._prior)]
        if self._pause > 0 or (not self._searches and spreads[0] > spreads[1] / 4):
            return
        self._searches += 1
        self._pause = min(self._searches, _LONGEST_PAUSE)
        try:
            self.shift = self._search(estimate, lambda time: leading(at(time), self._size))
        except np.linalg.LinAlgError:
            self.shift = None
        self._fruitless = self._fruitless + 1 if self.shift is None else 0
        self._calm = self._calm + 1 if self._fruitless and self._is_straight(estimate) else 0
        self.done = self._calm >= _SETTLED or self._fruitless >= _GIVEN_UP

    def _site(self, estimate: Estimate) -> Estimate:
        """Return the estimate with a spread that takes in all anchors and landmarks."""
        axes, covariance = self._axes, estimate.covariance.copy()
        places = [
            place[: len(axes)]
            for sensor in map(unaugmented, self._sensors.values())
            for place in [getattr(sensor, "anchor", getattr(sensor, "landmark", None))]
            if place is not None and len(place) >= len(axes)
        ]
        distances = (math.dist(place, estimate.mean[axes]) for place in places)
        covariance[axes, axes] += max(distances, default=0.0) ** 2
        for index in estimate.angles:
            covariance[index, index] += 1.0
        return dependent_estimate(estimate.mean, covariance, estimate.time, estimate.angles)

    def _is_straight(self, estimate: Estimate) -> bool:
        return all(
            is_straight(s, s.measure(estimate.mean), None, estimate) for s in self._sensors.values()
        )

    def _search(self, estimate: Estimate, at: Callable[[float], Estimate]) -> Array | None:
        sensors, mean, prior = list(self._sensors.values()), estimate.mean, self._prior
        misses, heard = self._misses(at)
        R = diagonal_blocks([_noise_of(self._members[n], s, mean) for n, s in self._sensors])
        values = np.split(misses, np.cumsum([len(sensor.noise) for sensor in sensors])[:-1])
        values = [miss + sensor.measure(mean) for sensor, miss in zip(sensors, values, strict=True)]

        def residual(states: Array) -> Array:
            parts = zip(sensors, values, strict=True)
            return np.hstack([space_of(s.angles).minus(z, s.measure(states)) for s, z in parts])

        found = posterior_samples(
            residual, prior.mean, prior.covariance, R, noisy=False, iterations=12
        )
        axes = self._axes
        shifts = estimate.space.minus(found.states, mean)
        H = np.vstack([sensor.jacobian(mean) for sensor in sensors])
        noise = R.diagonal()
        ours, theirs = misses**2 / noise, found.residuals**2 / noise

        apart = _distances(shifts, estimate, axes) > _CLEARLY
        odds = _distances(np.vstack([found.states, mean]) - prior.mean, prior, axes)
        against = odds[:-1] - odds[-1]
        fits = theirs.sum(axis=1) < len(R) + UNLIKELY
        # The filter is wrong already: another state explains readings that none near by does…
        better = fits & (_unexplained(misses, H, noise) > theirs.sum(axis=1) + UNLIKELY)
        if heard.all() and not self._anywhere:
            # …or it contradicts them. Later on, that may as well be the fault of one sensor.
            spread = noise + (H @ estimate.covariance * H).sum(axis=1)
            better |= fits & ((misses**2 / spread).sum() > len(R) + _CLEARLY)
        rivals = better
        if not self._anywhere and estimate.time < self._alike_until:
            slope = np.square(H[:, axes]).sum(axis=1) * np.square(shifts[:, axes]).sum(1)[:, None]
            alike = (found.residuals**2 < _CLEARLY * noise + _ALIKE**2 * slope).all(axis=1)
            # Along a valley, such as the ray of a bearing, the covariance itself is the claim.
            ridge = (residual(mean + shifts / 2) ** 2 / noise).sum(axis=1)
            alike &= ridge > 2 * np.maximum(theirs.sum(axis=1), ours.sum()) + _CLEARLY
            refuted = theirs[:, heard].sum(axis=1) > 16 * ours[heard].sum() + _CLEARLY
            rivals = better | (alike & ~refuted)
        rivals = rivals & apart & (against < UNLIKELY)
        if not rivals.any():
            return None
        best = np.flatnonzero(rivals)[theirs[rivals].sum(axis=1).argmin()]
        self.better = bool(better[best])
        shift: Array = reach(against[best]) * shifts[best]
        return shift

    def _misses(self, at: Callable[[float], Estimate]) -> tuple[Array, NDArray[np.bool_]]:
        """Return the residual of each value that has been read, or else 0, and which those are."""
        misses, heard = [], []
        for key, sensor in self._sensors.items():
            size, line = len(sensor.noise), None
            if (reading := self._latest.pop(key, None)) is not None:
                line = first_order(sensor, reading.value, reading.noise, at(reading.time))
            usable = line is not None and len(line.innovation) == size
            misses.append(line.innovation if line is not None and usable else np.zeros(size))
            heard += [usable] * size
        return np.concatenate(misses), np.array(heard)


def _members_of(context: Context) -> Mapping[str, Member]:
    """Return those whose sensors read an agent's state: the whole team, or the robot itself."""
    team = context.team
    if team.kind.shared_state and len(team.members) <= _MOST_SENSORS:
        return {**team.members, context.name: context.shared}
    return {context.name: context.shared} if team.kind.own_state and not context.central else {}


def _noise_of(member: Member, label: str, state: Array) -> Array:
    """Return a sensor's noise, with what its private bias or scale may add."""
    noise, own, size = member.sensors[label].noise, whole(member), len(state)
    if own is member:
        return noise
    H = own.sensors[label].jacobian(np.append(state, own.prior.mean[size:]))[:, size:]
    return np.asarray(noise + H @ own.prior.covariance[size:, size:] @ H.T)


def _unexplained(misses: Array, H: Array, noise: Array) -> float:
    """Return the χ² of residuals that no step along the Jacobian takes away."""
    slopes, scaled = H / np.sqrt(noise)[:, None], misses / np.sqrt(noise)
    return float(np.square(scaled - slopes @ np.linalg.lstsq(slopes, scaled, rcond=1e-6)[0]).sum())


def _distances(shifts: Array, estimate: Estimate, axes: list[int]) -> Array:
    """Return the squared Mahalanobis length of each shift's position."""
    moves, covariance = shifts[:, axes], estimate.covariance[np.ix_(axes, axes)]
    lengths: Array = (moves * np.linalg.solve(covariance, moves.T).T).sum(axis=1)
    return lengths
