"""The centralized reference: one estimator that is given each agent's inputs once."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from fusionnet import fusion
from fusionnet.estimate import Estimate, leading
from fusionnet.estimation.admission import reading_fault
from fusionnet.estimation.buffer import LAST
from fusionnet.estimation.context import Context
from fusionnet.estimation.controls import ControlTimeout, HeldControl
from fusionnet.estimation.diagnosis import Diagnosis, covering
from fusionnet.estimation.estimator import Estimator
from fusionnet.estimation.filter_state import FilterState, Update
from fusionnet.estimation.in_turn import BulkListener, ReadingsInTurn
from fusionnet.estimation.lever_arms import without_turning
from fusionnet.estimation.parameters import with_nothing_private
from fusionnet.estimation.sums import SummedReadings, can_be_summed
from fusionnet.estimation.team import TeamEstimator
from fusionnet.filters.kalman import KalmanFilter
from fusionnet.records import Control, Frame, Input, Reading
from fusionnet.team import Member, Team

# An agent and its input. A control without values says that a robot's odometry has stopped.
Taken = tuple[str, Input]
# Takes an agent, its reading, the prediction of what that measures, and whether it was used.
Listener = Callable[[str, Reading, Estimate, bool], None]


class Centralized:
    """Goes back for inputs that are up to `horizon` seconds late, or as late as agents accept."""

    def __init__(self, team: Team, horizon: float = 0.0) -> None:
        period = max(member.period for member in team.members.values())
        self.horizon = max(horizon, team.fusion.lag + period)
        self.time = team.start
        # Whether its claim is widened to cover an answer that it cannot rule out.
        self.in_doubt = False
        self._size = len(next(iter(team.members.values())).prior.mean)
        self._team = team = with_nothing_private(team)
        self._counts: Counter[str] = Counter()
        self._diagnosis = Diagnosis()
        self._timeouts = {
            name: ControlTimeout(team.fusion.control_timeout, member.model)
            for name, member in team.members.items()
        }
        self._estimator = self._new_estimator(team)
        self._readings = self._new_readings()
        self._in_turn: ReadingsInTurn | None = None
        self._estimate = self._estimator.at(team.start)

    def advance(self, inputs: Iterable[Taken], time: float) -> int:
        """Take inputs in any order and move on to `time`. Return how many readings went unused."""
        estimator, unused, end = self._estimator, 0, max(time, self.time)
        if self._in_turn is not None:
            inputs = self._in_turn.take(inputs, end + self.horizon)
        for agent, item in inputs:
            if item.time > end + self.horizon:
                continue
            if isinstance(item, Control):
                held = HeldControl(item.time, None, item.time)
                if item.value.size:
                    until = self._timeouts[agent].until(item.time, max(self.time - item.time, 0.0))
                    held = HeldControl(item.time, item.value, until)
                estimator.steer(agent, held)
            elif not estimator.takes(item.time):
                unused += 1
            elif self._fits(agent, item):
                self._readings.add(agent, item, LAST)
        estimate, diagnosis = estimator.estimate(end), self._diagnosis
        shifts = *diagnosis.undecided, *diagnosis.ambiguous.values()
        self._estimate, self.time, self.in_doubt = covering(estimate, shifts), end, bool(shifts)
        return unused + self._counts.pop("readings gated", 0)

    def estimate(self, subject: str) -> Estimate:
        """Return the present estimate of a subject, which is named as in `Frame.truth`."""
        return leading(self._estimate, self._size)

    def report_to(self, listener: Listener, bulk: BulkListener | None = None) -> None:
        """Tell a listener of each reading once, however often a late input has it redone.

        `bulk` is told instead of those that a linear team's filter takes several at a time.
        """
        team = self._team
        if bulk and team.kind.shared_state and len(team.members) > 2 and can_be_summed(team):
            self._in_turn = ReadingsInTurn(self._estimator, team, bulk)
        untold: set[Update] = set()

        def watch(agent: str, reading: Reading, update: Update) -> Update:
            untold.add(update)
            return partial(watched, agent, reading, update)

        def watched(
            agent: str, reading: Reading, update: Update, state: FilterState
        ) -> FilterState:
            after, before = update(state), state.belief
            if update in untold:
                untold.remove(update)
                predicted = self._measured(before, agent, reading)
                sensor = self._team.members[agent].sensors[reading.sensor]
                if getattr(sensor, "needs_rate", False):
                    reading = without_turning(reading, sensor, self._estimator.controls_of(agent))
                listener(agent, reading, predicted, after.belief is not before)
            return after

        self._estimator.watch = watch

    def _measured(self, belief: Any, agent: str, reading: Reading) -> Estimate:
        """Return the estimate of the state that a reading measures."""
        return self._estimator.filter.estimate(belief)

    def _new_estimator(self, team: Team) -> Estimator:
        """Return the first agent's filter, started from what all priors know."""
        first = next(iter(team.members.values()))
        priors = [member.prior for member in distinct_priors(team.members.values())]
        prior = fusion.split_ci(*priors) if len(priors) > 1 else priors[0]
        local = first.make_filter()
        if isinstance(local, KalmanFilter) and not getattr(local, "optimal", True):
            # Gains that are fixed for one sensor would make poor use of many.
            local = KalmanFilter(first.model, local.gate, "independent")
        elif local.gaussian and has_dependent_noise(team):
            local = first.make_filter(process_noise="independent")
        # It shares with nobody, so only the sensors' dependent shares are dependent here.
        return Estimator(self._context(prior.as_independent()), local, memory=self.horizon)

    def _new_readings(self) -> SummedReadings:
        return SummedReadings(self._estimator, self._team)

    def _context(self, prior: Estimate) -> Context:
        team, first = self._team, next(iter(self._team.members))
        return Context(
            first,
            team,
            prior.at(team.start),
            0,
            False,
            self._counts,
            central=True,
            diagnosis=self._diagnosis,
        )

    def _fits(self, agent: str, reading: Reading) -> bool:
        return reading.sensor in self._team.members[agent].sensors


class CentralizedTeam(Centralized):
    """The reference of cooperative localization: the joint filter on all robots' states."""

    _estimator: TeamEstimator

    def estimate(self, subject: str) -> Estimate:
        return leading(self._estimator.of(self._estimate, subject), self._size)

    def _measured(self, belief: Any, agent: str, reading: Reading) -> Estimate:
        return self._estimator.of(belief, *filter(None, (agent, reading.subject)))

    def _new_estimator(self, team: Team) -> Estimator:
        priors = {name: member.prior for name, member in team.members.items()}
        context = self._context(next(iter(priors.values())))
        return TeamEstimator(context, priors, self.horizon, missed=False)

    def _new_readings(self) -> SummedReadings:
        joint = self._estimator
        return SummedReadings(joint, self._team, joint.places, joint.follows)

    def _fits(self, agent: str, reading: Reading) -> bool:
        return not reading_fault(self._team, agent, reading)


class FrameInputs:
    """Gathers the inputs of frames, and marks where a robot's odometry has stopped coming."""

    def __init__(self, team: Team) -> None:
        self._robots = team.members if team.kind.own_state else {}
        self._latest: dict[str, tuple[int | None, float]] = {
            name: (None, team.start + robot.phase) for name, robot in self._robots.items()
        }

    def inputs(self, frame: Frame) -> tuple[list[Taken], bool]:
        """Return the frame's inputs, and whether a robot has just gone missing or come back."""
        stepping = {step.agent: step.incarnation for step in frame.steps} if self._robots else {}
        gaps: list[Taken] = []
        for name, (life, time) in list(self._latest.items()):
            restarted = life is not None and stepping.get(name, life) != life
            if restarted or frame.time - time > 1.5 * self._robots[name].period:
                gaps.append((name, Control(time, np.empty(0))))
                del self._latest[name]
        changed = bool(gaps) or not stepping.keys() <= self._latest.keys()
        self._latest.update((name, (life, frame.time)) for name, life in stepping.items())
        return gaps + [(step.agent, item) for step in frame.steps for item in step.inputs], changed


def distinct_priors(members: Iterable[Member]) -> list[Member]:
    """Return one member for each prior that there is."""
    found = {(m.prior.mean.tobytes(), m.prior.covariance.tobytes()): m for m in members}
    return list(found.values())


def has_dependent_noise(team: Team) -> bool:
    """Return whether any sensor declares a share of its noise that is not white."""
    return any(s.dependent_share for m in team.members.values() for s in m.sensors.values())
