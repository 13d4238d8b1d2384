"""Keeps the centralized filter beside a run, also one that the monitor sees only in part."""

import logging
import math
from dataclasses import replace

from fusionnet.errors import InputError
from fusionnet.estimate import Estimate, trusted_estimate, zero_covariance
from fusionnet.estimation.centralized import Centralized, FrameInputs
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.monitor.diagnosis.residuals import ResidualLog
from fusionnet.monitor.information import CovarianceBound, by_motion_model
from fusionnet.records import Frame, Reading
from fusionnet.team import Team

log = logging.getLogger("fusionnet")

# A gap between frames of this many times the lateness that agents accept is a jump of the clock.
_JUMP_HORIZONS = 100
# Each motion model costs a centralized filter.
_MOST_MODELS = 4


def teams_by_model(team: Team) -> dict[tuple[str, ...], Team]:
    """Return the team as each motion model's agents see it, with one of them first.

    The first agent's model comes first, and then those with the least process noise.
    """
    first, *others = by_motion_model(team)

    def noise(agents: tuple[str, ...]) -> float:
        member = team.members[agents[0]]
        return float(member.model.noise(member.prior.mean, member.period).trace())

    return {first: team} | {
        agents: replace(team, members={agents[0]: team.members[agents[0]], **team.members})
        for agents in sorted(others, key=noise)[: _MOST_MODELS - 1]
    }


class Reference:
    """The centralized filter beside a run, and whether its covariance is a floor for the agents'.

    A monitor that joins a run late has missed its readings. The filter then starts from the
    first estimates that it is shown, with the priors' covariances added. So it does after a jump
    of the clock.
    """

    def __init__(self, team: Team, make: type[Centralized]) -> None:
        self.bound = CovarianceBound(team)
        self.residuals = ResidualLog(team)
        self._team = team
        self._make = make
        self._feed = FrameInputs(team)
        self._filter: Centralized | None = None
        self._origins: dict[str, Estimate] = {}
        self._due = team.start + 1.5 * max(m.phase + m.period for m in team.members.values())

    def observe(self, frame: Frame) -> bool:
        """Take a frame's inputs, and return whether the estimates are now for its time."""
        self.bound.follow(frame)
        if self._filter is None and frame.time <= self._due:
            self._filter = self._started(self._team)
        running = self._filter
        if running is None or self._jumped(running, frame.time):
            self._join(frame)
            return False
        inputs, interrupted = self._feed.inputs(frame)
        if interrupted:
            self.bound.suspend(frame.time, "a robot's odometry is missing")
        try:
            rejected = running.advance(inputs, frame.time)
        except InputError as error:
            log.warning("the centralized filter starts again, as it failed: %s", error)
            self._join(frame)
            return False
        if running.in_doubt:
            self.bound.suspend(frame.time, "the centralized filter doubts a sensor")
        if rejected:
            readings = sum(isinstance(item, Reading) for _, item in inputs)
            self.bound.gated(frame.time, rejected, readings)
        return running.time <= frame.time + TIME_TOLERANCE

    def estimate(self, subject: str) -> Estimate:
        """Return the estimate of a subject, after `observe` has returned True."""
        assert self._filter is not None
        return self._filter.estimate(subject)

    def _started(self, team: Team) -> Centralized:
        started = self._make(team)
        started.report_to(self.residuals.hear, self.residuals.hear_all)
        return started

    def _jumped(self, running: Centralized, time: float) -> bool:
        ahead = max(self._due, running.time + _JUMP_HORIZONS * running.horizon)
        return not running.time - 2 * running.horizon <= time <= ahead

    def _join(self, frame: Frame) -> None:
        team, self._filter, self._due = self._team, None, -math.inf
        self._origins.update((s.agent, s.estimate) for s in frame.steps if s.estimate is not None)
        shared = team.kind.shared_state
        if len(self._origins) < (1 if shared else len(team.members)):
            return
        members = {}
        first = next(iter(self._origins))
        for name, member in team.members.items():
            source = first if shared else name
            origin = self._origins[source]
            covariance = origin.covariance + team.members[source].prior.covariance
            zeros = zero_covariance(len(covariance))
            prior = trusted_estimate(origin.mean, covariance, zeros, frame.time, origin.angles)
            members[name] = replace(member, prior=prior)
        joined = replace(team, members=members, start=frame.time)
        self._filter, self._origins = self._started(joined), {}
        self._feed = FrameInputs(joined)
        self.bound.suspend(frame.time, "the monitor joined after the start")
