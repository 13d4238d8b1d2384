"""The check that needs no truth: no agent can know more than one filter given every reading."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimation.centralized import distinct_priors, has_dependent_noise
from fusionnet.estimation.parameters import whole
from fusionnet.filters.kalman import KalmanFilter
from fusionnet.kernels.compiling import kernel
from fusionnet.models.base import Model
from fusionnet.monitor.batch import Integers
from fusionnet.monitor.whitening import rounding_variance
from fusionnet.protocols.rules import is_proved
from fusionnet.records import Frame
from fusionnet.team import Team

# How many periods the centralized filter gets to make up for readings that it lacks.
RECOVERY_PERIODS = 50
# A gate that rejects more than this share of an instant's readings may have lost the target.
REJECTED_SHARE = 0.1

STREAK, ALARMED, ALARM = range(3)
_NEVER = -1, -math.inf


class Tolerance(NamedTuple):
    """By what factor, and for how many steps in a row, a claim must beat the centralized one.

    The factor is of the variance in any one direction, or else of the geometric mean over all
    directions, which does not mind that two filters' ellipses are turned against each other.
    """

    factor: float
    steps: int
    directional: bool


# Between linear Kalman filters the bound is a theorem. Otherwise covariances depend on the data.
EXACT = Tolerance(1.02, 2, True)
APPROXIMATE = Tolerance(1.5, 10, False)


@kernel
def _log_determinant(A: Array, a: float, B: Array, b: float, c: float, work: Array) -> float:
    """Return log det(a·A + b·B + c·I), up to rounding in A and B, or −∞ if it is not definite."""
    total = 0.0
    for i in range(len(A)):
        for j in range(i + 1):
            entry = a * A[i, j] + b * B[i, j]
            for k in range(j):
                entry -= work[i, k] * work[j, k]
            if j < i:
                work[i, j] = entry / work[j, j]
                continue
            entry += 1e-13 * a * A[i, i] + 1e-10 * B[i, i] + c
            if not entry > 0.0:
                return -math.inf
            work[i, i] = math.sqrt(entry)
            total += math.log(entry)
    return total


@kernel
def check_claims(
    channels: Integers,
    floors: Integers,
    times: Array,
    means: Array,
    covariances: Array,
    states: Array,
    factor: float,
    steps: int,
    directional: bool,
) -> None:
    """Hold each covariance against its floor, and keep each channel's streak and first alarm."""
    n = covariances.shape[1]
    work = np.zeros((n, n))
    for row in range(len(channels)):
        state = states[channels[row]]
        if state[ALARMED]:
            continue
        excess = False
        if floors[row] >= 0:
            claim, floor = covariances[row], covariances[floors[row]]
            c = rounding_variance(means[floors[row]])
            if directional:
                excess = _log_determinant(claim, factor, floor, -1.0, c, work) == -math.inf
            else:
                least = _log_determinant(claim, 0.0, floor, 1.0, c, work)
                excess = _log_determinant(claim, factor, floor, 0.0, c, work) < least
        state[STREAK] = state[STREAK] + 1 if excess else 0.0
        if state[STREAK] >= steps:
            state[ALARMED], state[ALARM] = 1.0, times[row]


class CovarianceBound:
    """Knows whether the centralized filter's covariance is a floor for the agents' just now.

    `obstacle` is why it never is. `tolerance` only ever widens.
    """

    def __init__(self, team: Team) -> None:
        members = list(team.members.values())
        self._periods = {name: member.period for name, member in team.members.items()}
        self._recovery = RECOVERY_PERIODS * max(self._periods.values())
        self._latest: dict[str, tuple[int, float]] = {}
        self._resume = -math.inf
        self._forgets = _motion(members[0].model, members[0].prior.mean, members[0].period)[1].any()
        self._proved = is_proved(team) or team.fusion.rule == "local"
        self.obstacle = _obstacle(team)
        self.tolerance = EXACT if _exact(team) else APPROXIMATE
        if self._proved and self.tolerance is APPROXIMATE:
            self.obstacle = self.obstacle or "the centralized filter is only an approximate floor"
        if team.kind.shared_state and len(distinct_priors(members)) > 1:
            self.suspend(team.start, "the agents' priors differ")

    def holds(self, time: float) -> bool:
        """Whether claims for `time` can be checked."""
        # A floor that is only approximate cannot outweigh the proof of a rule.
        sound = self.tolerance is EXACT or not self._proved
        return sound and self.obstacle is None and time >= self._resume

    def suspend(self, time: float, reason: str) -> None:
        """Note that agents may hold information from before `time` that the filter lacks."""
        self.tolerance = APPROXIMATE
        self._resume = time + self._recovery
        if not self._forgets and self.obstacle is None:
            self.obstacle = f"{reason}, and a model without process noise never makes up for that"

    def gated(self, time: float, rejected: int, readings: int) -> None:
        """Note that the filter left readings out, which an agent may have let in."""
        self.tolerance = APPROXIMATE
        if rejected > REJECTED_SHARE * readings:
            self._resume = time + self._recovery

    def follow(self, frame: Frame) -> None:
        """Look for signs of steps that were taken, but that the monitor was not shown."""
        latest, missed = self._latest, False
        for step in frame.steps:
            agent, life, now = step[:3]
            before, then = latest.get(agent, _NEVER)
            if life == before and now - then > 1.5 * self._periods[agent]:
                missed = True
            latest[agent] = life, now
        for step in frame.steps:
            for sender, time in step.fused:
                if time > latest.get(sender, _NEVER)[1] + 1e-3:
                    missed = True
        if missed:
            self.suspend(frame.time, "the monitor has missed some steps")


def _motion(model: Model, state: Array, dt: float) -> tuple[Array, Array]:
    return model.jacobian(state, dt), model.noise(state, dt)


def _obstacle(team: Team) -> str | None:
    members = list(team.members.values())
    makers = {id(member.make_filter): member.make_filter for member in members}
    if not all(make().gaussian for make in makers.values()):
        return "the covariance of a filter outside the Kalman family has no floor"
    if len(by_motion_model(team)) > 1:
        return "the agents' motion models differ"
    if has_dependent_noise(team):
        return "with a dependent share of noise, no one filter is the best"
    kinds = {type(make()) for make in makers.values()}
    # The joint filter of robots is an extended one, and that of one target the first agent's.
    if not is_linear(team) and len(kinds | ({KalmanFilter} if team.kind.own_state else set())) > 1:
        return "with nonlinear models, one kind of filter is no floor for another"
    return None


def by_motion_model(team: Team) -> list[tuple[str, ...]]:
    """Return the agents in groups that assume the same motion of the state that they share."""
    if not team.kind.shared_state:
        return [tuple(team.members)]
    first, groups = next(iter(team.members.values())), defaultdict(list)
    motions: dict[int, str] = {}
    for name, member in team.members.items():
        if id(model := member.model) not in motions:
            numbers = np.ravel(_motion(model, first.prior.mean, first.period))
            motions[id(model)] = " ".join(f"{number + 0.0:.9g}" for number in numbers)
        groups[motions[id(model)]].append(name)
    return [tuple(names) for names in groups.values()]


def is_linear(team: Team) -> bool:
    """Return whether every model and sensor is linear."""
    members = map(whole, team.members.values())
    return all(m.model.linear and all(s.linear for s in m.sensors.values()) for m in members)


def _exact(team: Team) -> bool:
    members = [whole(member) for member in team.members.values()]
    if not is_linear(team):
        return False
    for member in {id(member.model): member for member in members}.values():
        # Agents cut time into other pieces than the centralized filter, which must not matter.
        F, Q = _motion(member.model, member.prior.mean, member.period)
        twice = member.model.noise(member.prior.mean, 2 * member.period)
        if not np.allclose(F @ Q @ F.T + Q, twice, rtol=1e-6, atol=1e-9 * np.abs(twice).max()):
            return False
    return True
