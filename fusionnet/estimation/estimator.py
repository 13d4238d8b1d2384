"""The one way from inputs to a belief, for every rule, every problem and the reference."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from fusionnet import fusion
from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, leading
from fusionnet.estimation.admission import reading_fault
from fusionnet.estimation.buffer import LAST, OutOfSequenceBuffer, Rank, tick
from fusionnet.estimation.conflicts import Conflicts, conflict, reaching
from fusionnet.estimation.context import Context
from fusionnet.estimation.controls import ControlHistory, ControlTimeout, HeldControl
from fusionnet.estimation.diagnosis import CONTROL_TIMEOUT, TWO_SOLUTIONS
from fusionnet.estimation.filter_state import FilterState, Update
from fusionnet.estimation.gate import SourceId, source_of
from fusionnet.estimation.isolation import HEALTHY, isolation_settings
from fusionnet.estimation.lever_arms import without_turning
from fusionnet.estimation.lineariser import Lineariser, updated_belief
from fusionnet.estimation.motion import Motion
from fusionnet.estimation.solutions import SecondSolution
from fusionnet.filters.arguments import checked_control
from fusionnet.filters.base import Filter, is_unimodal
from fusionnet.filters.gate import gate_of
from fusionnet.filters.kalman import KalmanFilter
from fusionnet.filters.linearisation import first_order
from fusionnet.limits import MAX_VALUE, TIME_TOLERANCE
from fusionnet.models.base import Sensor, controls_of
from fusionnet.records import Control, Input, Reading, record

Change = Callable[[Estimate], Estimate]


class Estimator:
    """An agent's local filter, which uses each input at its stamp, in whatever order they come.

    An input that is more than `fusion.lag` seconds late is counted and dropped, but such a
    control still holds from as early as it can. `filter` replaces the agent's own.

    A rule that changes the past gives its `memory` in seconds. If it is `sharing` readings with
    others, a life that starts from an estimate takes none of that estimate's own instant, which
    it may hold already. Estimators with the same `controls` need each control only once.
    """

    # Given an agent, its reading and the update by it, returns what is to be done instead.
    watch: Callable[[str, Reading, Update], Update] | None = None

    def __init__(
        self,
        context: Context,
        filter: Filter[Any] | None = None,
        *,
        memory: float | None = None,
        sharing: bool = False,
        controls: Sequence[ControlHistory] | None = None,
    ) -> None:
        team, prior = context.team, context.prior
        self.filter = context.member.make_filter() if filter is None else filter
        if controls is None:
            # A shared target's prior has been moved over the time that was missed.
            missed = team.kind.own_state and context.resumes_late
            controls = [ControlHistory(not context.restarted, missed)]
        self.controls = controls[0]
        self._context = context
        self._gaussian = self.filter.gaussian
        self._motion = Motion(self.filter, controls, team.fusion.top_speed)
        self._others_motion = self._motion
        if not self._gaussian or context.public is not None:
            plain = KalmanFilter(context.shared.model)
            self._others_motion = Motion(plain, controls, team.fusion.top_speed)
        self._memory = context.lateness if memory is None else memory
        self._first_open = tick(prior.time) + (sharing and context.restarted)
        self._present = prior.time
        self._timeout = ControlTimeout(team.fusion.control_timeout, context.member.model)
        self._quiet = True
        self._linearises = is_unimodal(self.filter) and getattr(self.filter, "optimal", True)
        self.lineariser = Lineariser(context, self._first_place)
        self._fading = self.lineariser.fading
        self.isolation = isolation_settings(context, gate_of(self.filter))
        self._conflicts = Conflicts(context, self.isolation)
        self._gated = 0
        self._second = SecondSolution(context)
        start = FilterState(self._start(prior), prior.time, self._motion.no_baselines, HEALTHY)
        if self.isolation.gate < math.inf:
            known = self.filter.estimate(start.belief).covariance
            self.isolation = self.isolation._replace(start=known)
        in_order = memory is None and not context.lateness
        self._buffer = OutOfSequenceBuffer(start, prior.time, self._advance, in_order)

    def observe(self, item: Input) -> None:
        """Use one of the agent's own readings or controls. Sightings are left to the rule."""
        if (reading := self.admit(item)) is not None and not self.is_sighting(reading):
            self.add(self._context.name, reading)

    def estimate(self, time: float) -> Estimate:
        """Return the estimate for `time`, which becomes the present."""
        buffer = self._buffer
        state = buffer.at(time if time > buffer.earliest else buffer.earliest)
        if state.gated > self._gated:
            self._context.counts["readings gated"] += state.gated - self._gated
            self._gated = state.gated
        blind = not self.controls.idle and self._has_timed_out(time)
        if not self._second.done:
            self._second.step(self._own_at(time), self._own_at, self.predicted)
            self._quiet &= self._second.shift is None
        if blind or state.health is not HEALTHY or not self._quiet:
            self._diagnose(state, blind)
        if time > self._present:
            self.move_on(time)
        if self._gaussian and state.belief._time == time >= state.time:
            estimate: Estimate = state.belief
            return estimate
        return self._estimate_of(state, time)

    def apply(self, time: float, change: Change) -> None:
        """Replace the estimate for `time` by `change` of it.

        A late input calls `change` again, on a better estimate, so it must be a pure function.
        """
        time = max(time, self._buffer.earliest)
        self._buffer.insert(time, LAST, partial(self.changed, change, time))

    def predicted(self, estimate: Estimate, time: float) -> Estimate:
        """Return another estimate of the same state moved on to `time`, by the known controls."""
        return estimate if estimate._time == time else self._others_motion.predicted(estimate, time)

    def admit(self, item: Input) -> Reading | None:
        """Keep a control of the agent's own, or return a reading if it can still be used."""
        context = self._context
        if type(item) is Reading and context.team.kind.shared_state:
            if self.isolation.gate < math.inf:
                self._conflicts.readings[item.sensor] = item
            if item.time > self._present + TIME_TOLERANCE:
                return item
        now = tick(item.time)
        earliest = self._present - context.team.fusion.lag
        late = now < tick(earliest)
        fault = ""
        if isinstance(item, Control):
            checked_control(item.value, context.member.model)
            late = late or not self._buffer.reaches(item.time)
            if not late or item.time >= self._timeout.latest:
                since = max(item.time, earliest, self.earliest) if late else item.time
                self.steer(context.name, HeldControl(since, item.value, self.holds_until(item)))
        else:
            if context.team.kind.own_state:
                fault = reading_fault(context.team, context.name, item)
            late = late or not self.takes(item.time)
        if late or fault:
            context.counts[fault or "inputs too late"] += 1
            return None
        if now < tick(self._present):
            context.counts["inputs reordered"] += 1
        return item if isinstance(item, Reading) else None

    def holds_until(self, control: Control) -> float:
        """Note a control of the agent's own, and return when it times out unless another comes."""
        return self._timeout.until(control.time, max(self._present - control.time, 0.0))

    def is_sighting(self, reading: Reading) -> bool:
        """Return whether a reading that was admitted is of another robot."""
        return reading.subject is not None and self._context.team.kind.own_state

    def takes(self, time: float) -> bool:
        """Return whether a reading with this stamp can still be put in its place."""
        return tick(time) >= self.first_instant

    @property
    def first_instant(self) -> int:
        """The `tick` of the earliest stamp that it `takes`."""
        return max(self._first_open, tick(self._buffer.earliest))

    def steer(self, agent: str, control: HeldControl, rank: Rank = LAST) -> None:
        """Use an agent's control from its stamp on."""
        self.controls_of(agent).add(control, rank)
        self._buffer.redo(control.time)

    def add(
        self, agent: str, reading: Reading, rank: Rank = LAST, sensor: Sensor | None = None
    ) -> None:
        """Use any agent's reading at its stamp. `sensor` stands in for the real one."""
        if not self._second.done:
            self._second.note(agent, reading)
        sensor = sensor or self._context.team.members[agent].sensors[reading.sensor]
        update: Update = partial(self._update, agent, reading, sensor, rank)
        self._buffer.insert(
            reading.time, rank, self.watch(agent, reading, update) if self.watch else update
        )

    def passed(self, reading: Reading) -> bool:
        """Return whether the reading of the agent's own that was just added has been used."""
        return not self.state(reading.time).health.rejects(self.source(reading))

    def source(self, reading: Reading) -> SourceId:
        """Return the source of one of the agent's own readings."""
        return source_of(self._context.name, reading, self._context.member.sensors[reading.sensor])

    def revise(self, time: float, action: Update, rank: Rank = LAST) -> None:
        """Apply a pure function to the whole state at `time`, by default after its readings."""
        self._buffer.insert(time, rank, action)

    def redo(self, time: float) -> None:
        """Note that controls or revisions after `time` are no longer what they were."""
        self._buffer.redo(time)

    def changed(self, change: Change, time: float, state: FilterState) -> FilterState:
        """Return the state in which the estimate is `change` of what it was."""
        local, belief = self.filter, state.belief
        before = belief if self._gaussian else local.estimate(belief)
        # Steps too short to predict over would otherwise add up to another instant.
        if abs(before._time - time) > TIME_TOLERANCE / 10:
            before = before.at(time)
        after = change(before)
        if after is before:
            return state
        if not math.hypot(*after._mean.tolist()) < MAX_VALUE:
            self._context.counts["results not finite"] += 1
            return state
        if state.health is not HEALTHY and after.mean is not before.mean:
            neighbours = len(self._context.team.graph.pred[self._context.name])
            health = state.health.fused(before, after, self.isolation.gate, neighbours)
            state = state._replace(health=health)
        belief = after if self._gaussian else local.absorb(belief, after)
        return record(FilterState, (belief, *state[1:]))

    def intersect(
        self, others: Sequence[Estimate], time: float, *, if_tighter: bool = False
    ) -> None:
        """Fuse estimates by CI at `time`, or as soon after it as is still remembered.

        The estimate for a time holds only readings stamped up to then, so all later ones still
        count in full. `if_tighter` leaves out a fusion that would not change the covariance,
        which saves redoing everything after it.
        """
        time = max(time, self._buffer.earliest)
        known = self.controls.known_since()
        moved = [self.predicted(other, time) for other in others if other.time >= known]
        moved, criterion = self.reconciled(moved, time), self._context.team.fusion.criterion

        def fuse(own: Estimate) -> Estimate:
            return fusion.ci(own, *moved, criterion=criterion)

        if moved and not (if_tighter and _keeps_variances(fuse, self.at(time))):
            self.apply(time, fuse)

    def reconciled(self, others: list[Estimate], time: float) -> list[Estimate]:
        """Return the estimates to fuse at `time`. With a gate, wild disagreements are settled."""
        if self.isolation.gate == math.inf or not (others and self._context.team.fusion.screening):
            return others
        own = leading(self.at(time), len(others[0]._mean))
        if not conflict(own, others):
            return others
        now = max(time, self._present)
        others, shifts = self._conflicts.settled(own, others, now, self.state(now).health, self.at)
        if shifts:
            self.apply(time, lambda estimate: reaching(estimate, shifts))
        self._quiet = False
        return others

    def trial(self, changes: Iterable[tuple[float, Change]], time: float) -> Estimate:
        """Return the estimate for `time` that these changes would give, without making them."""
        actions = [(stamp, partial(self.changed, change, stamp)) for stamp, change in changes]
        return self.filter.estimate(self._buffer.trial(actions, time).belief)

    def state(self, time: float) -> FilterState:
        """Return the state for `time`, or for the earliest time remembered if that is later."""
        return self._buffer.at(max(time, self._buffer.earliest))

    def at(self, time: float) -> Estimate:
        """Return the estimate of `state(time)`, and leave the present where it is."""
        return self._estimate_of(self.state(time), time)

    def move_on(self, time: float) -> None:
        """Make `time` the present, and forget what is too old to be changed."""
        if time > self._present:
            self._present = time
            self._buffer.forget(time - self._memory)
            for history in self._motion.controls:
                if not history.idle:
                    history.forget(self._buffer.start.time)

    @property
    def earliest(self) -> float:
        """The earliest time that is remembered."""
        return self._buffer.earliest

    def _estimate_of(self, state: FilterState, time: float) -> Estimate:
        estimate: Estimate = state.belief if self._gaussian else self.filter.estimate(state.belief)
        time = max(time, state.time)
        return estimate if estimate._time == time else estimate.at(time)

    def _start(self, prior: Estimate) -> Any:
        return self.filter.start(prior)

    def controls_of(self, agent: str) -> ControlHistory:
        """Return the controls that move an agent's subject."""
        return self.controls

    def _own_at(self, time: float) -> Estimate:
        return self.at(time)

    def _first_place(self, agent: str) -> int:
        return 0

    def _own_part(self, shift: Array) -> Array:
        return shift

    def _has_timed_out(self, time: float) -> bool:
        _, value, until = self.controls.at(time)
        steered = value is not None and controls_of(self._context.member.model) > 0
        return steered and until < time - TIME_TOLERANCE

    def _diagnose(self, state: FilterState, blind: bool) -> None:
        estimate, health = self.filter.estimate(state.belief), state.health
        name, diagnosis = self._context.name, self._context.diagnosis
        overruled = self._conflicts.undecided(state.time)
        second = [] if self._second.shift is None else [self._second.shift]
        doubts = [(CONTROL_TIMEOUT, "")] * blind + [(TWO_SOLUTIONS, "")] * len(second)
        diagnosis.conditions = frozenset(health.conditions(name) + doubts)
        diagnosis.undecided = [*map(self._own_part, health.undecided(estimate) + overruled)]
        diagnosis.ambiguous = {k: self._own_part(s) for k, s in health.ambiguous(estimate).items()}
        if second and self._second.better:
            diagnosis.ambiguous[f"{name}: {TWO_SOLUTIONS}"] = second[0]
        else:
            diagnosis.undecided += second
        self._second.doubt(sum(suspect.aside for suspect in health.suspects.values()))
        self._quiet = health is HEALTHY and not blind and not overruled and not second

    def _advance(self, state: FilterState, time: float) -> FilterState:
        before, start, baselines, health, gated, pedigree = state
        if time <= start + TIME_TOLERANCE:
            return state
        belief, baselines = self._motion.advance(before, baselines, start, time)
        if start < self._fading.until:
            belief = self._fading.faded(self.filter, belief, time - start)
        if health is not HEALTHY and health.is_open():
            F, Q = self._motion.linearised(self.filter.estimate(before), start, time)
            health = health.moved(F, Q, self.filter.estimate(belief))
        return record(FilterState, (belief, time, baselines, health, gated, pedigree))

    def _update(
        self, agent: str, reading: Reading, sensor: Sensor, rank: Rank, state: FilterState
    ) -> FilterState:
        before, time, baselines, health, gated, pedigree = state
        if getattr(sensor, "needs_rate", False):
            reading = without_turning(reading, sensor, self.controls_of(agent))
        local, taken, model = self._measurement(before, agent, reading, sensor)
        belief = updated_belief(local, before, taken, model)
        if health is not HEALTHY or (belief is before and gate_of(local) < math.inf):
            estimate = local.estimate(before)
            line = first_order(model, taken.value, taken.noise, estimate)
            if line is not None and math.hypot(*line.innovation, *line.H.flat) < MAX_VALUE:
                finding = self.lineariser.curvature.finding_time
                settings = self.isolation._replace(gate=gate_of(local), finding=finding)
                source, passed = source_of(agent, reading, sensor), belief is not before
                health, start = health.weigh(source, line, estimate, passed, settings)
                if start is None:
                    belief = before
                elif start is not estimate:
                    belief = local.absorb(before, start)
                    local, taken, model = self._measurement(belief, agent, reading, sensor)
                    belief = updated_belief(local, belief, taken, model)
        gated += belief is before and (agent == self._context.name or self._context.central)
        return record(FilterState, (belief, time, baselines, health, gated, pedigree))

    def _measurement(
        self, belief: Any, agent: str, reading: Reading, sensor: Sensor
    ) -> tuple[Filter[Any], Reading, Sensor]:
        """Return the filter that is to take a reading, and the reading and sensor to give it."""
        local = self.filter
        if sensor.linear or not self._linearises:
            return local, reading, sensor
        return local, *self.lineariser.for_filter(local, belief, agent, reading, sensor)


def _keeps_variances(change: Change, estimate: Estimate) -> bool:
    variances = (e.covariance.diagonal().tolist() for e in (estimate, change(estimate)))
    return all(map(math.isclose, *variances))
