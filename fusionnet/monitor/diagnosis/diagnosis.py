"""Weighs all symptoms against each other, and puts the cause before its effects."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimation.diagnosis import STUCK
from fusionnet.monitor.diagnosis import advice
from fusionnet.monitor.diagnosis import residuals as column
from fusionnet.monitor.diagnosis.motion import MotionTest, examine_motion
from fusionnet.monitor.diagnosis.residuals import ResidualLog
from fusionnet.monitor.diagnosis.series import (
    LEAST,
    ResidualPlot,
    SensorStatistics,
    Series,
    by_channel,
    plot,
    statistics,
)
from fusionnet.monitor.diagnosis.silences import Gap, Silences
from fusionnet.monitor.diagnosis.symptoms import Symptom, symptoms_of
from fusionnet.monitor.findings import Finding
from fusionnet.problems import kind_of
from fusionnet.records import Frame
from fusionnet.team import Team

# The chance of any finding in a healthy run, which is shared out over all tests.
FALSE_FINDING = 0.01
MOST_FINDINGS = 8
MOST_PLOTS = 24
_TESTS_PER_CHANNEL = 5
# A fault shows in the innovations of other sensors too, but with less than this share of its size.
_LEAK = 0.3
_OFTEN_GATED = 0.05
_PRIOR_SIGMAS = 6.0
_CLOCK_ERROR = 0.02

# Whether an agent's sensor is meant to be silent at a time.
Blindness = Callable[[str, str, float], bool]
# What each agent has counted, by event.
Counts = Mapping[str, Mapping[str, int]]
# A finding, and the sum of the squared residuals, in standard deviations, that it accounts for.
_Weighed = tuple[float, Finding]


class RunDiagnosis(NamedTuple):
    """The findings, the worst first, and what each sensor's residuals look like."""

    findings: tuple[Finding, ...] = ()
    sensors: tuple[SensorStatistics, ...] = ()
    residuals: tuple[ResidualPlot, ...] = ()


class Diagnostician:
    """Follows a run. `logs` has the residuals under each motion model, by the agents who use it."""

    def __init__(
        self, team: Team, logs: Mapping[tuple[str, ...], ResidualLog], blind: Blindness | None
    ) -> None:
        self._team = team
        self._logs = logs
        self._blind = blind
        self._subjects = kind_of(team).subjects(team)
        self._silences = Silences(team)
        self._clocks: dict[str, float] = {}
        self._counts: Counts = {}
        self._opening: list[Frame] = []
        self._frames = self._diagnosed = 0
        self._latest = RunDiagnosis()

    def synchronised(self, frame: Frame) -> Frame:
        """Return the frame with every stamp on its own clock, and note the clocks that differ."""
        if all(abs(step.time - frame.time) <= _CLOCK_ERROR for step in frame.steps):
            return frame
        steps = []
        for step in frame.steps:
            if abs(ahead := step.time - frame.time) > _CLOCK_ERROR:
                self._clocks[step.agent] = max(ahead, self._clocks.get(step.agent, 0.0), key=abs)
                inputs = tuple(item._replace(time=item.time - ahead) for item in step.inputs)
                step = step._replace(time=frame.time, inputs=inputs)
            steps.append(step)
        return frame._replace(steps=tuple(steps))

    def observe(self, frame: Frame) -> None:
        """Take the next frame, once it is synchronised."""
        self._silences.note(frame.steps)
        self._frames += 1
        if self._frames <= 2:
            self._opening.append(frame._replace(steps=()))

    def diagnosis(self, quick: bool = False, counts: Counts | None = None) -> RunDiagnosis:
        """Return what the run shows. If `quick`, the last result serves while little is new."""
        new, self._counts = self._frames - self._diagnosed, counts or self._counts
        if counts or new > (min(LEAST + self._frames // 4, 100) if quick else 0):
            with np.errstate(all="ignore"):
                self._latest, self._diagnosed = self._diagnose(), self._frames
        return self._latest

    def _diagnose(self) -> RunDiagnosis:
        tables = {agents: log.table() for agents, log in self._logs.items()}
        if not any(map(len, tables.values())):
            return RunDiagnosis(_ranked([*self._others()]))
        motion = {
            who: test
            for agents, table in tables.items()
            for who, test in self._motion(agents, table).items()
        }
        # The sensors are judged under the motion model that fits best.
        best = min(tables, key=lambda agents: motion[agents].along if len(tables) > 1 else 0)
        table, channels = tables[best], self._logs[best].channels
        rate = FALSE_FINDING / (_TESTS_PER_CHANNEL * len(channels))
        threshold = NormalDist().inv_cdf(rate / 2) ** 2
        rows = zip(channels, by_channel(table, len(channels)), strict=True)
        series = [Series.of(channel, own) for channel, own in rows if len(own)]
        symptoms = symptoms_of(series, threshold)
        cleared = all(s.true for s in series if len(s.rows) >= LEAST)
        failed = self._failed(motion, symptoms, threshold, cleared)
        symptoms = _without_leaks(
            symptoms, max((test.along for test in failed.values()), default=0)
        )
        # A narrow gate lets the filter stray, as too little process noise does.
        if advice.has_narrow_gate(self._team) and (gated := _gated(series)):
            symptoms, failed = [*(s for s in symptoms if s.certain), *gated], {}
        weighed = [*self._sensor_findings(symptoms), *self._motion_findings(failed, cleared)]
        findings = _ranked([*weighed, *self._others()])
        # Channels are in the order of their first readings, but a reader looks them up by agent.
        places = {name: place for place, name in enumerate(self._team.members)}
        found = statistics(table, channels)
        figures = {s: found[s] for s in sorted(found, key=lambda s: (places[s[0]], s[1]))}
        sensors = tuple(
            SensorStatistics(*source, *[*row, round(self._silences.longest(*source), 3)])
            for source, row in figures.items()
        )
        return RunDiagnosis(findings, sensors, self._plots(series, findings, figures))

    def _motion(self, agents: tuple[str, ...], table: Array) -> dict[tuple[str, ...], MotionTest]:
        """Test the model of these agents on each subject that they estimate."""
        watchers = defaultdict(list)
        for name in agents:
            watchers[self._subjects[name]].append(name)
        subjects = np.array([self._subjects[c.agent] for c in self._logs[agents].channels])
        values = 1 + max((channel.place for channel in self._logs[agents].channels), default=0)
        seen = subjects[table[:, column.CHANNEL].astype(int)]
        return {
            tuple(who): examine_motion(table[seen == key], values) for key, who in watchers.items()
        }

    def _failed(
        self,
        motion: Mapping[tuple[str, ...], MotionTest],
        symptoms: Sequence[Symptom],
        threshold: float,
        cleared: bool,
    ) -> dict[tuple[str, ...], MotionTest]:
        """Return the tests that fail by more than faulty sensors, or a worse robot, account for."""
        if any("swamped" in symptom.figures for symptom in symptoms):
            return {}
        known = sum(s.size * s.samples for s in symptoms if s.true)
        likely = sum(s.size * s.samples for s in symptoms if s.certain)
        failed = {
            who: test
            for who, test in motion.items()
            if test.fails(threshold, cleared and not known)
            and (test.along - 1) * test.freedom > (known if test.follows_readings else likely)
        }
        worst = max((test.along for test in failed.values()), default=0.0)
        leak = _LEAK if self._team.kind.own_state else 0.0
        return {who: test for who, test in failed.items() if test.along - 1 >= leak * (worst - 1)}

    def _motion_findings(
        self, failed: Mapping[tuple[str, ...], MotionTest], cleared: bool
    ) -> Iterator[_Weighed]:
        groups = [{who: test} for who, test in failed.items()]
        if self._team.kind.own_state and len(failed) > max(len(self._team.members) / 2, 1):
            groups = [dict.fromkeys([tuple(self._team.members)], max(failed.values()))]
        for group in groups:
            ((agents, test),) = group.items()
            finding = advice.process_noise_finding(self._team, agents, test.factor, cleared)
            yield test.along * test.freedom * len(agents), finding

    def _sensor_findings(self, symptoms: Sequence[Symptom]) -> Iterator[_Weighed]:
        alike = defaultdict(list)
        for symptom in sorted(symptoms, key=lambda symptom: -symptom.size):
            alike[symptom.kind, *advice.sources_of(symptom)].append(symptom)
        weights = [(sum(s.size * s.samples for s in same), same) for same in alike.values()]
        for weight, same in sorted(weights, key=lambda pair: -pair[0])[:MOST_FINDINGS]:
            yield weight, advice.sensor_finding(self._team, same)

    def _others(self) -> Iterator[_Weighed]:
        """Yield the findings that need no residuals."""
        if self._clocks:
            yield math.inf, advice.clock_finding(self._team, self._clocks)
        yield from self._silent()
        yield from self._priors()

    def _silent(self) -> Iterator[_Weighed]:
        """Yield one finding for all the sources that fell silent at the same time."""
        found = [[g for g in gaps if not self._meant(g)] for gaps in self._silences.found()]
        found = sorted(filter(None, found), key=lambda gaps: -gaps[0].seconds)
        for _ in range(MOST_FINDINGS):
            if not found:
                return
            first = found[0][0]
            stuck = self._stuck(first)
            alike = [_coincide(first, g[0]) and self._stuck(g[0]) == stuck for g in found]
            together = list(compress(found, alike))
            found = [gaps for gaps, taken in zip(found, alike, strict=True) if not taken]
            missed = sum(g.seconds / (g.interval or 1.0) for gaps in together for g in gaps)
            # Without controls nothing can be predicted, so all else may be an effect of that.
            weight = math.inf if first.sensor is None else missed
            yield weight, advice.silence_finding(self._team, together, stuck)

    def _stuck(self, gap: Gap) -> bool:
        """Return whether the agent left out enough repeats of this sensor to make the gap."""
        counts = self._counts.get(gap.agent, {})
        lasted = counts.get("readings stuck", 0) * (gap.interval or gap.seconds)
        return bool(counts.get(f"{STUCK}: {gap.sensor}")) and lasted > 0.7 * gap.seconds

    def _meant(self, gap: Gap) -> bool:
        blind, times = self._blind, gap.since + gap.seconds * np.array([0.1, 0.5, 0.9])
        return bool(blind and gap.sensor and all(blind(gap.agent, gap.sensor, t) for t in times))

    def _priors(self) -> Iterator[_Weighed]:
        """Hold each prior against the first truth, allowing for as much motion as then follows."""
        if len(self._opening) < 2:
            return
        (first, _, truth), (second, _, following) = self._opening
        wrong = {}
        for name, member in self._team.members.items():
            subject, prior, elapsed = self._subjects[name], member.prior, first - self._team.start
            soon = 0 <= elapsed <= member.phase + 1.5 * member.period and second > first
            if soon and truth and following and subject in truth and subject in following:
                state, minus = np.array(truth[subject]), prior.space.minus
                moved = abs(minus(np.array(following[subject]), state)) * elapsed / (second - first)
                variance = (
                    prior.covariance + member.model.noise(prior.mean, member.period)
                ).diagonal()
                sigmas = np.nan_to_num(
                    (abs(minus(prior.mean, state)) - 2 * moved) / np.sqrt(variance)
                )
                if _PRIOR_SIGMAS < sigmas.max() < 1e100:
                    wrong[name] = float(sigmas.max())
        if wrong:
            worst = max(wrong.values())
            yield worst**2, advice.prior_finding(self._team, wrong, worst)

    def _plots(
        self,
        series: Sequence[Series],
        findings: Sequence[Finding],
        figures: Mapping[tuple[str, str], Sequence[float]],
    ) -> tuple[ResidualPlot, ...]:
        """Plot the sensors that findings name, and then those with the largest innovations."""
        values = defaultdict(list)
        for each in series:
            values[each.channel[:2]].append(each)
        named = {(finding.agent, finding.sensor) for finding in findings}
        worst = set(sorted(values, key=lambda s: (s not in named, -figures[s][0]))[:MOST_PLOTS])
        return tuple(plot(values[s], self._team.start) for s in figures if s in worst)


def _without_leaks(symptoms: Sequence[Symptom], straying: float) -> list[Symptom]:
    """Drop what innovations show only because the filter is pulled by a larger fault."""
    largest = max((symptom.size for symptom in symptoms if symptom.certain), default=0.0)
    return [
        s
        for s in symptoms
        if s.true or (s.size >= straying and s.size * len(s.channels) ** 0.5 >= _LEAK * largest)
    ]


def _gated(series: Sequence[Series]) -> list[Symptom]:
    """Return the symptom of sound readings that a gate is too narrow for."""
    shares = [(s, 1 - s.rows[:, column.USED].mean()) for s in series if len(s.rows) >= LEAST]
    often = [(s, share) for s, share in shares if share > _OFTEN_GATED]
    if not often:
        return []
    share = float(np.mean([share for _, share in often]))
    count = sum(len(s.rows) for s, _ in often)
    return [Symptom("gate", [s.channel for s, _ in often], False, share, count, {"share": share})]


def _coincide(gap: Gap, other: Gap) -> bool:
    slack = 0.1 * gap.seconds + 2 * gap.interval
    alike = (gap.sensor is None) == (other.sensor is None)
    return alike and max(abs(gap.since - other.since), gap.seconds - other.seconds) <= slack


def _ranked(weighed: Sequence[_Weighed]) -> tuple[Finding, ...]:
    """Return the worst findings. The longest time without readings is never left out."""
    findings = [finding for _, finding in sorted(weighed, key=lambda pair: -pair[0])]
    silence = [finding for finding in findings if finding.kind in ("silence", "stuck")][:1]
    shown = findings[:MOST_FINDINGS]
    return (*shown, *(finding for finding in silence if finding not in shown))
