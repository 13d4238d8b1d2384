"""The monitor: takes the frames of a run, and can say at any time what they show."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from fusionnet.arrays import Array
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.monitor.assessment import Assessment, Circumstances, Observations, assess
from fusionnet.monitor.diagnosis.diagnosis import Counts, Diagnostician
from fusionnet.monitor.information import APPROXIMATE, is_linear
from fusionnet.monitor.loops import FusionHistory
from fusionnet.monitor.matches import TargetChannels
from fusionnet.monitor.reference import Reference, teams_by_model
from fusionnet.monitor.scores import Scoreboard
from fusionnet.problems import kind_of
from fusionnet.records import Frame
from fusionnet.scenario.faults import FaultyWorld
from fusionnet.team import Team
from fusionnet.worlds.base import World
from fusionnet.worlds.playing import Simulation

# The chance that one step of a calibrated agent is above the bound in a `Snapshot`.
POINTWISE = 0.01


class Nees(NamedTuple):
    """A step's NEES per dimension, and what a calibrated one stays below 99 times in 100."""

    value: float
    bound: float


class Snapshot(NamedTuple):
    """The latest frame: the NEES of its agents that had truth, and the centralized estimates."""

    time: float
    nees: Mapping[str, Nees]
    centralized: Mapping[str, Estimate]


class Monitor:
    """Judges whether the agents of a team are overconfident, why, and through which loops.

    Scores and the test against truth cover the steps after `warmup`, in seconds since the team's
    start. The test raises a false alarm in at most `false_alarm` of all runs, however long they
    are; a known `duration` makes it a little keener. Memory does not grow with the run.

    With `references=False` no filter is run beside the agents, and so no cause is found. Of the
    members it then needs only the periods and the models' `components` and `angles`. Given
    the `world`, the monitor knows whether it has seeds, and where it has no readings by design.
    """

    def __init__(
        self,
        team: Team,
        *,
        warmup: float = 0.0,
        duration: float | None = None,
        false_alarm: float = 0.01,
        references: bool = True,
        world: World | None = None,
    ) -> None:
        if not 0 < false_alarm < 1:
            raise InputError(f"false_alarm must be between 0 and 1, not {false_alarm}")
        if not 0 <= warmup < math.inf:
            raise InputError(f"warmup must be a number of seconds, 0 or more, not {warmup}")
        self._team = team
        self._begin = team.start + warmup
        span = max(duration - warmup, 0.0) if duration and duration < math.inf else 0.0
        self._board = board = Scoreboard(next(iter(team.members.values())).model, self._begin, span)
        self._fusions = FusionHistory(team.members)
        self._subjects = kind_of(team).subjects(team)
        self._frame = Frame(team.start, (), None)
        self._estimates: dict[str, Estimate] = {}
        self._false_alarm = false_alarm
        self._linearised = references and not is_linear(team)
        world = world.base if isinstance(world, FaultyWorld) else world
        self._seeded = isinstance(world, Simulation)
        # A centralized filter for each motion model's agents, with its channel for each subject.
        self._references: dict[tuple[str, ...], tuple[Reference, dict[str, int]]] = {}
        if references and (make := kind_of(team).reference(team)) is not None:
            periods = {key: team.members[name].period for name, key in self._subjects.items()}
            for agents, seen in teams_by_model(team).items():
                channels = {key: board.open(false_alarm, periods[key]) for key in periods}
                self._references[agents] = Reference(seen, make), channels
        first = next(iter(self._references.values()), None)
        self._reference = first[0] if first else None
        self._central = first[1] if first else {}
        logs = {agents: each.residuals for agents, (each, _) in self._references.items()}
        self._diagnostician = Diagnostician(team, logs, getattr(world, "is_blind", None))
        self._diagnosing = references
        self._tracks = None
        if team.kind.scans:
            from fusionnet.monitor.multi_target import TrackScores

            self._own, self._twins = (TargetChannels(team, board, false_alarm) for _ in range(2))
            self._tracks, self._channels = TrackScores(team, twins=references), self._own.channels
            return
        rate = false_alarm / len(team.members)
        self._channels = {name: [board.open(rate, m.period)] for name, m in team.members.items()}

    def observe(self, frame: Frame) -> None:
        """Take the next frame. Raises `InputError` if it is not of this team."""
        for step in frame.steps:
            if step.agent not in self._channels:
                raise InputError(f"a frame has a step of {step.agent!r}, who is not in the team")
        self._frame = frame = self._diagnostician.synchronised(frame)
        if self._diagnosing:
            self._diagnostician.observe(frame)
        self._fusions.note(frame.steps)
        truth = {name: np.asarray(state, np.float64) for name, state in (frame.truth or {}).items()}
        if self._tracks is None:
            self._take_estimates(frame, truth)
        else:
            scored = frame.time > self._begin + TIME_TOLERANCE
            self._own.add(frame.time, self._tracks.observe(frame, scored), truth)
            self._twins.add(frame.time, self._tracks.local_matches, truth)
        if self._board.batch.full:
            self._settle()

    def assessment(self, *, quick: bool = False, counts: Counts | None = None) -> Assessment:
        """Return the conclusions so far. If `quick`, as for a display, findings may be older.

        Each agent's `counts` tell a stuck sensor, whose repeats no frame has, from a silent one.
        """
        self._settle()
        reference, record = self._reference, self._board.record
        seen = Observations(
            self._team,
            {name: record(channels) for name, channels in self._channels.items()},
            {subject: record([channel]) for subject, channel in self._central.items()},
            reference.bound.obstacle if reference else "there is no centralized filter",
            self._fusions,
            Circumstances(self._frame.time, self._false_alarm, self._seeded, self._linearised),
            self._diagnostician.diagnosis(quick, counts),
            [record(channels.values()) for _, channels in self._references.values()][1:],
        )
        if self._tracks is None:
            return assess(seen)
        twins = record(chain.from_iterable(self._twins.channels.values()))
        findings = (*self._tracks.findings(), *seen.diagnosis.findings)
        seen = seen._replace(twins=twins, diagnosis=seen.diagnosis._replace(findings=findings))
        scores = {key: getattr(self._tracks, key) for key in kind_of(self._team).scores}
        return replace(assess(seen), **scores)

    def snapshot(self) -> Snapshot:
        """Return what a plot needs of the latest frame, which may be one of the warm-up."""
        from scipy.special import chdtri

        self._settle()
        time, nees = self._frame.time, {}
        for step in self._frame.steps:
            total, size = self._board.nees_at(self._channels[step.agent], time)
            if size:
                nees[step.agent] = Nees(total / size, float(chdtri(size, POINTWISE) / size))
        return Snapshot(time, nees, self._estimates)

    def _take_estimates(self, frame: Frame, truth: Mapping[str, Array]) -> None:
        floors: dict[str, int] = {}
        # The first agent's comes last, so that its rows and estimates stand.
        for reference, channels in reversed(self._references.values()):
            floors = self._take_reference(frame, truth, reference, channels)
        add = self._board.batch.add
        for step in frame.steps:
            if step.estimate is not None:
                subject, channel = self._subjects[step.agent], self._channels[step.agent][0]
                add(channel, frame.time, step.estimate, truth.get(subject), floors.get(subject, -1))

    def _take_reference(
        self,
        frame: Frame,
        truth: Mapping[str, Array],
        reference: Reference,
        channels: Mapping[str, int],
    ) -> dict[str, int]:
        """Return the rows of the centralized estimates that claims can be held against."""
        tolerance = reference.bound.tolerance
        current = reference.observe(frame)
        if reference.bound.tolerance is not tolerance:
            self._board.settle(tolerance)
        self._estimates, rows = {}, {}
        for subject, channel in channels.items() if current else ():
            self._estimates[subject] = estimate = reference.estimate(subject)
            rows[subject] = self._board.batch.add(channel, frame.time, estimate, truth.get(subject))
        reference.residuals.observe(frame.time, self._estimates, truth)
        return rows if reference.bound.holds(frame.time) else {}

    def _settle(self) -> None:
        self._board.settle(self._reference.bound.tolerance if self._reference else APPROXIMATE)
