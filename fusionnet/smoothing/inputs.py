"""A team's inputs as one batch, and the centralized filter's pass through them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from fusionnet.arrays import Array
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate
from fusionnet.estimation.admission import reading_fault
from fusionnet.estimation.centralized import Listener, Taken
from fusionnet.estimation.controls import ControlTimeout
from fusionnet.estimation.parameters import with_nothing_private
from fusionnet.filters.gate import gate_of
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.base import controls_of
from fusionnet.problems import kind_of
from fusionnet.records import Control, Reading
from fusionnet.smoothing.batch import BatchProblem, Measurement, Subject
from fusionnet.team import Team

# A filter that has refused so many of a sensor's readings in a row has set it aside.
_SET_ASIDE = 5


class Refusals:
    """Listens to a filter, and finds the readings of sensors that it had set aside.

    Weighed one by one, those of a biased sensor that are near the gate would each pull one way.
    """

    def __init__(self) -> None:
        self._runs: dict[tuple[str, str, str | None], list[float]] = {}
        self._aside: set[tuple[str, str, str | None, float]] = set()

    def listen(self, agent: str, reading: Reading, _: Estimate, used: bool) -> None:
        """Note whether a reading was used."""
        source = agent, reading.sensor, reading.subject
        if used:
            self._runs.pop(source, None)
            return
        (run := self._runs.setdefault(source, [])).append(reading.time)
        if len(run) >= _SET_ASIDE:
            self._aside.update((*source, time) for time in run[-_SET_ASIDE:])

    def others(self, inputs: Iterable[Taken]) -> list[Taken]:
        """Return the inputs without those readings."""
        return [
            (agent, item)
            for agent, item in inputs
            if isinstance(item, Control)
            or (agent, item.sensor, item.subject, item.time) not in self._aside
        ]


class TeamInputs:
    """Makes batches for a team. `subjects` are named as in truth, and `sources` are numbered."""

    def __init__(self, team: Team) -> None:
        kind = kind_of(team)
        reference = kind.reference(team)
        if reference is None:
            raise InputError(
                "this needs a centralized filter, and there is none for many targets, or for a "
                "team whose joint state is too large"
            )
        self.team = team = with_nothing_private(team)
        self._reference = reference
        named = kind.subjects(team)
        self.subjects = list(dict.fromkeys(named.values()))
        self.subject_of = {agent: self.subjects.index(name) for agent, name in named.items()}
        # The agent whose model stands for each subject.
        self.leaders = [next(a for a in named if named[a] == name) for name in self.subjects]
        pairs = ((name, label) for name, member in team.members.items() for label in member.sensors)
        self.sources = {pair: number for number, pair in enumerate(pairs)}
        start = reference(team)
        self._priors = [start.estimate(name) for name in self.subjects]
        self._gates = {name: gate_of(m.make_filter()) for name, m in team.members.items()}

    def batch(
        self, inputs: Iterable[Taken], times: Array, more: Iterable[Measurement] = ()
    ) -> BatchProblem:
        """Return the batch of calibrated inputs over `times`, which begin at the team's start."""
        team, measurements = self.team, list(more)
        steering: list[dict[float, Array | None]] = [{} for _ in self.subjects]
        for agent, item in inputs:
            subjects: tuple[int, ...] = (self.subject_of[agent],)
            if isinstance(item, Control):
                if item.value.size:
                    steering[subjects[0]][item.time] = item.value
                elif controls_of(team.members[agent].model):
                    steering[subjects[0]].setdefault(item.time, None)
                continue
            if (agent, item.sensor) not in self.sources:
                raise InputError(f"{agent} has readings of {item.sensor!r}, but no such sensor")
            if team.kind.own_state and reading_fault(team, agent, item):
                continue
            if team.kind.own_state and item.subject is not None:
                subjects += (self.subject_of[item.subject],)
            sensor = team.members[agent].sensors[item.sensor]
            noise = sensor.noise if item.noise is None else item.noise
            rest = self.sources[agent, item.sensor], subjects, self._gates[agent]
            measurements.append(Measurement(item.time, item.value, noise, sensor, *rest))
        return BatchProblem(
            [*map(self._subject, self.leaders, self._priors, steering)], measurements, times
        )

    def _subject(self, agent: str, prior: Estimate, controls: dict[float, Array | None]) -> Subject:
        """Return a subject whose control is unknown wherever the latest one has timed out."""
        fusion, stamps = self.team.fusion, sorted(controls)
        timeout = ControlTimeout(fusion.control_timeout, self.team.members[agent].model)
        for stamp, following in pairwise([*stamps, math.inf]):
            if controls[stamp] is not None and (until := timeout.until(stamp)) < following:
                controls[until] = None
        stamps, model = sorted(controls), self.team.members[agent].model
        return Subject(model, prior, stamps, [controls[t] for t in stamps], fusion.top_speed)

    def filtered(
        self, inputs: Sequence[Taken], times: Array, listener: Listener | None = None
    ) -> Array:
        """Return the centralized filter's joint means at `times`."""
        central, means = self._reference(self.team), []
        if listener is not None:
            central.report_to(listener)
        due = sorted(inputs, key=lambda taken: taken[1].time)
        ends = np.searchsorted([item.time for _, item in due], times + TIME_TOLERANCE).tolist()
        for time, first, last in zip(times.tolist(), [0, *ends], ends, strict=False):
            central.advance(due[first:last], time)
            means.append([central.estimate(name).mean for name in self.subjects])
        return np.reshape(means, (len(times), -1))

    def joint(self, truth: Mapping[str, Array] | None) -> Array:
        """Return the true joint state, with NaN for what is not known."""
        states = np.full((len(self.subjects), len(self._priors[0].mean)), np.nan)
        for state, name in zip(states, self.subjects, strict=True):
            if truth and name in truth:
                state[: len(truth[name])] = truth[name]
        return states.ravel()
