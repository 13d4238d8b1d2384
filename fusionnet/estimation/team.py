"""The estimator of a whole team of robots, on their joint state."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate
from fusionnet.estimation.buffer import Rank
from fusionnet.estimation.context import Context
from fusionnet.estimation.controls import ControlHistory
from fusionnet.estimation.estimator import Change, Estimator
from fusionnet.estimation.filter_state import FilterState
from fusionnet.filters.base import Filter
from fusionnet.filters.gate import gate_of
from fusionnet.filters.joint import JointFilter, JointModel, PartialSensor, marginal
from fusionnet.filters.joint_inertial import InertialJointFilter
from fusionnet.filters.linearisation import first_order
from fusionnet.filters.relative import linearise_jointly
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.base import Sensor, controls_of
from fusionnet.models.parameters import imu_of
from fusionnet.records import Reading


class TeamEstimator(Estimator):
    """Takes every robot's odometry, readings and sightings. Its estimates are of all robots.

    Of the `priors`, one that is older than the context's is widened for what the robot may have
    done since. Until its first control a robot stands still, or its motion is unknown if `missed`.
    """

    def __init__(
        self, context: Context, priors: Mapping[str, Estimate], memory: float, missed: bool
    ) -> None:
        members = context.team.members
        self._priors = [priors[name] for name in members]
        self._index = {name: index for index, name in enumerate(members)}
        self._model = JointModel([member.model for member in members.values()])
        joint = InertialJointFilter if imu_of(context.member.model) else JointFilter
        self.poses = self._model.poses
        self._filters = {
            name: joint(self._model, gate_of(member.make_filter()))
            for name, member in members.items()
        }
        self._histories = {name: ControlHistory(missed=missed) for name in members}
        self._steered: dict[str | None, ControlHistory] = {
            name: self._histories[name] for name in members if controls_of(members[name].model)
        }
        controls = list(self._histories.values())
        local = self._filters[context.name]
        super().__init__(context, local, memory=memory, sharing=True, controls=controls)
        self.controls = self._histories[context.name]

    def of(self, joint: Estimate, *robots: str) -> Estimate:
        """Return these robots' part of a joint estimate, all dependent."""
        return marginal(joint, self.places(*robots))

    def places(self, *robots: str | None) -> list[int]:
        """Return the components of these robots. None stands for no robot."""
        return self._model.places(*(self._index[robot] for robot in robots if robot is not None))

    def follows(self, agent: str, reading: Reading, rank: Rank) -> bool:
        """Return whether the other robots that a reading is of have their odometry up to then.

        Until that comes, the reading says next to nothing of anybody.
        """
        own = agent if self._context.central else self._context.name
        needed = reading.time - TIME_TOLERANCE
        if self._context.prior.time < needed:
            for robot in agent, reading.subject:
                history = None if robot == own else self._steered.get(robot)
                if history is not None and history.at(reading.time, rank).until < needed:
                    return False
        return True

    def changed(self, change: Change, time: float, state: FilterState) -> FilterState:
        """Return the changed state, with what the filter keeps beside the estimate."""
        after = super().changed(change, time, state)
        belief = (
            self.filter.absorb(state.belief, after.belief) if after is not state else after.belief
        )
        return after if belief is after.belief else after._replace(belief=belief)

    def _start(self, prior: Estimate) -> Estimate:
        ages = [prior.time - each.time for each in self._priors]
        old = {index: age for index, age in enumerate(ages) if age > TIME_TOLERANCE}
        return self._motion.unseen(self._model.stacked(self._priors, prior.time), old)

    def controls_of(self, agent: str) -> ControlHistory:
        return self._histories[agent]

    def _own_at(self, time: float) -> Estimate:
        return self.of(self.at(time), self._context.name)

    def _first_place(self, agent: str) -> int:
        return self.places(agent)[0]

    def _own_part(self, shift: Array) -> Array:
        return shift if self._context.central else shift[self.places(self._context.name)]

    def _update(
        self, agent: str, reading: Reading, sensor: Sensor, rank: Rank, state: FilterState
    ) -> FilterState:
        if not self.follows(agent, reading, rank):
            return state
        return super()._update(agent, reading, sensor, rank, state)

    def _measurement(
        self, belief: Any, agent: str, reading: Reading, sensor: Sensor
    ) -> tuple[Filter[Any], Reading, Sensor]:
        places = self.places(agent, reading.subject)
        local, lineariser, rigid = self._filters[agent], self.lineariser, False
        apart = isinstance(local, InertialJointFilter) and local.keeps_apart(belief, places)
        if apart and not reading.subject:
            reading, sensor = lineariser.for_hypotheses(
                marginal(belief, places), agent, reading, sensor
            )
        elif not sensor.linear and not apart:
            value, noise, concerned = reading.value, reading.noise, marginal(belief, places)
            straight = partial(lineariser.straight.holds, (agent, reading.sensor, reading.subject))
            if reading.subject:
                pair = self._model.poses[:2]
                line, rigid = linearise_jointly(sensor, value, noise, concerned, pair, straight)
                if line is not None and line.bent and not rigid:
                    line = lineariser.for_vague_pair(agent, reading, sensor, concerned, line)
                if pair and line is not None and line.bent:
                    for robot in (agent, reading.subject):
                        self._fading.begin_turn(self._model.poses[self._index[robot]], belief)
            elif straight(sensor, value, noise, concerned):
                lineariser.curvature.settle((agent, reading.sensor))
                line = first_order(sensor, value, noise, concerned)
            else:
                line = lineariser.line(agent, reading, sensor, concerned)
            if line is not None:
                reading, sensor = reading._replace(value=line.innovation, noise=None), line
        seen = PartialSensor(sensor, places, len(belief.mean), rigid)
        return local, reading, seen
