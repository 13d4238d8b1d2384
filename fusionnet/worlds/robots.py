"""Simulated robots that follow a road in line, and sight each other."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fusionnet.arrays import Array, as_count, as_number, as_positive, as_vector
from fusionnet.errors import InputError, suggest
from fusionnet.models import (
    Bicycle,
    DifferentialDrive,
    LeverArmPositionSensor,
    Mounting,
    Odometry,
    PositionSensor,
    Unicycle,
)
from fusionnet.models.sightings import Sighting
from fusionnet.records import Control, Input, Reading
from fusionnet.team import Member
from fusionnet.tracing import audited
from fusionnet.worlds.base import Playback, Stage
from fusionnet.worlds.noise import Noise
from fusionnet.worlds.playing import SimulatedMotion, Simulation, SteppedPlayback

# A driver aims at where it should be this many seconds later.
_LOOK_AHEAD = 1.0
_WINDSCREEN = Mounting()
_FIXES = PositionSensor, LeverArmPositionSensor


class _Road(NamedTuple):
    speed: float
    spacing: float
    sway: float
    surge: float
    wavelength: float

    def point(self, place: int, time: float) -> Array:
        """Return where the robot at this place in line should be."""
        travelled, waves = self.speed * time - place * self.spacing, math.tau / self.wavelength
        x = travelled + self.surge * math.sin(waves * travelled)
        return np.array([x, self.sway * math.sin(waves * x)])

    def departure(self, place: int) -> dict[str, float]:
        """Return the components of a robot's state at the start, by name."""
        x, y = self.point(place, 0.0).tolist()
        slope = self.sway * math.tau / self.wavelength * math.cos(math.tau * x / self.wavelength)
        return {"x": x, "y": y, "heading": math.atan(slope), "vx": self.speed}


class RobotWorld(Simulation):
    """The agents drive along x at `speed`, `spacing` apart, with the first in front.

    Over each `wavelength` the road swings `sway` to either side, and a robot gets up to `surge`
    ahead or behind, so the gaps open and close. True motion is the agent's model with its noise.

    A sensor reads at each of its robot's steps, but a position fix not while x is within
    `tunnel`. A sighting sensor reads every `sighting_every` steps, and sees the robots that are
    `sees` places further back in line. `carriers` gives the places of those who carry a sensor,
    if not all do; −1 is the last. The remaining keys are those of the simulated world.
    """

    def __init__(
        self,
        stage: Stage,
        speed: float = 10.0,
        spacing: float = 20.0,
        sway: float = 0.0,
        surge: float = 0.0,
        wavelength: float = 200.0,
        tunnel: Sequence[float] = (),
        sees: Sequence[int] = (-1, 1),
        sighting_every: int = 1,
        carriers: Mapping[str, Sequence[int]] | None = None,
        noise_scale: float = 1.0,
        latency: float = 0.0,
        latency_jitter: float = 0.0,
    ) -> None:
        if not stage.kind.own_state:
            raise InputError('robots estimate themselves, so set problem = "localization"')
        super().__init__(stage, noise_scale, latency, latency_jitter)
        self.road = _Road(
            as_number(speed, "speed", least=0),
            as_positive(spacing, "spacing"),
            as_number(sway, "sway"),
            as_number(surge, "surge", least=0, most=as_positive(wavelength, "wavelength") / 8),
            wavelength,
        )
        self.tunnel = _stretch(tunnel)
        self.sees = line_places(sees, "sees")
        if 0 in self.sees:
            raise InputError("sees holds 0, but a robot cannot sight itself")
        self.sighting_every = as_count(sighting_every, "sighting_every", least=1)
        self.members = carrying_members(stage, carriers, self._departure)

    def play(self, names: Collection[str], noise: Callable[[str], Noise] | None = None) -> Playback:
        models = [member.model for member in self.members.values()]
        return _RobotPlayback(self, names, self._noise(noise, models))

    def seen_by(self, name: str) -> list[str]:
        """Return the robots that one can sight."""
        names = list(self.members)
        places = (names.index(name) + offset for offset in self.sees)
        return [names[place] for place in places if 0 <= place < len(names)]

    def is_blind(self, name: str, label: str, time: float) -> bool:
        """Return whether a robot's sensor is a position fix that the tunnel hides at `time`."""
        if not isinstance(self.members[name].sensors[label], _FIXES):
            return False
        x = self.road.point(list(self.members).index(name), time)[0]
        return bool(self.tunnel[0] <= x <= self.tunnel[1])

    def _departure(self, place: int, plain: Member) -> dict[str, Any]:
        known = self.road.departure(place)
        given = zip(plain.model.components, plain.prior.mean.tolist(), strict=True)
        return {"prior": {"mean": [known.get(component, value) for component, value in given]}}


def carrying_members(
    stage: Stage,
    carriers: Mapping[str, Sequence[int]] | None,
    keys: Callable[[int, Member], dict[str, Any]] = lambda place, plain: {},
) -> dict[str, Member]:
    """Return the agents without the sensors that they do not carry, and with the world's `keys`."""
    members, labels, carried = {}, set[str](), _carriers(carriers or {}, len(stage.names))
    for place, name in enumerate(stage.names):
        plain = stage.describe(name)
        labels.update(plain.sensors)
        lacking = {label: False for label, places in carried.items() if place not in places}
        only = {"sensor": False} if "sensor" in lacking else {}
        members[name] = stage.describe(name, sensors=lacking, **only, **keys(place, plain))
    for label in carried.keys() - labels:
        raise InputError(f"carriers.{label} is not a sensor; {suggest(label, labels)}")
    return members


def _stretch(tunnel: Sequence[float]) -> tuple[float, float]:
    if isinstance(tunnel, list | tuple) and not tunnel:
        return math.inf, math.inf
    ends = as_vector(tunnel, "tunnel").tolist()
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"tunnel must be [entrance, exit] along x, or [], not {ends}")
    return ends[0], ends[1]


def line_places(places: object, name: str) -> list[int]:
    """Return distinct whole numbers that count places in line."""
    if not isinstance(places, list | tuple) or any(type(place) is not int for place in places):
        raise InputError(f"{name} must be a list of whole numbers, not {places!r}")
    return list(dict.fromkeys(places))


def _carriers(table: object, count: int) -> dict[str, set[int]]:
    if not isinstance(table, Mapping):
        raise InputError(f"carriers must be a table such as {{fix = [0, -1]}}, not {table!r}")
    return {
        label: {p + count if p < 0 else p for p in line_places(places, f"carriers.{label}")}
        for label, places in table.items()
    }


@audited
def _pair(observer: Array, subject: Array) -> Array:
    return np.concatenate([observer, subject])


class _Robot:
    """One robot's true motion, and the control that it drives by until its next step."""

    def __init__(self, name: str, place: int, world: RobotWorld, noise: Noise) -> None:
        self.name, self.place, self.steps = name, place, 0
        self._member = member = world.members[name]
        self._road = world.road
        self.motion = SimulatedMotion(member.model, member.prior, noise)
        self.control = self.steering(0.0)

    def steering(self, time: float) -> Array | None:
        """Return the control that keeps to the road, or None for a model that has no driver.

        A linear robot drives blind, so that its control is a constant in the audit.
        """
        model, period = self._member.model, self._member.period
        if isinstance(model, Odometry):
            way = self._road.point(self.place, time + period) - self._road.point(self.place, time)
            return np.append(way / period, 0.0)[: len(model.controls)]
        if not isinstance(model, Unicycle | Bicycle | DifferentialDrive):
            size = len(getattr(model, "controls", ()))
            return np.zeros(size) if size else None
        # Pure pursuit (Coulter 1992): the arc from the true pose through a point ahead.
        horizon = max(_LOOK_AHEAD, 2 * period)
        aim = self._road.point(self.place, time + horizon)
        ahead, left = _WINDSCREEN.relative(self.motion.state[:3], aim).tolist()
        distance = math.hypot(ahead, left)
        speed = min(distance / horizon, 2 * self._road.speed)
        aside = left if ahead > 0 else math.copysign(distance, left)
        curvature = 2 * aside / max(distance * distance, 1e-2)
        if isinstance(model, Bicycle):
            return np.array([speed, math.atan(curvature * model.wheelbase)])
        if isinstance(model, DifferentialDrive):
            return model.wheels(speed, speed * curvature)
        return np.array([speed, speed * curvature])


class _RobotPlayback(SteppedPlayback):
    def __init__(
        self, world: RobotWorld, names: Collection[str], noise: Callable[[str], Noise]
    ) -> None:
        self._world = world
        self._line = [
            _Robot(name, place, world, noise(f"motion/{name}"))
            for place, name in enumerate(world.members)
        ]
        self._robots = {robot.name: robot for robot in self._line}
        super().__init__(world, names, noise)
        for name in names:
            if (control := self._robots[name].control) is not None:
                self._deliveries.put(name, Control(0.0, control))

    def truth(self, time: float) -> Mapping[str, Array]:
        self._reach(time)
        return {robot.name: robot.motion.state for robot in self._line}

    def _step(self, time: float, dt: float, names: Collection[str]) -> None:
        for robot in self._line:
            robot.motion.move(dt, robot.control)
        for name in names:
            robot = self._robots[name]
            robot.steps += 1
            robot.control = robot.steering(time)
            if name in self._sensors:
                for item in self._sensed(robot, time):
                    self._deliveries.put(name, item)

    def _sensed(self, robot: _Robot, time: float) -> Iterator[Input]:
        world, state = self._world, robot.motion.state
        entrance, way_out = world.tunnel
        covered = entrance <= world.road.point(robot.place, time)[0] <= way_out
        for label, sensor in world.members[robot.name].sensors.items():
            read = self._sensors[robot.name][label].read
            if isinstance(sensor, Sighting):
                for seen in self._in_view(robot):
                    yield Reading(
                        time, label, read(_pair(state, seen.motion.state)), None, seen.name
                    )
            elif not (covered and isinstance(sensor, _FIXES)):
                yield Reading(time, label, read(state))
        if robot.control is not None:
            yield Control(time, robot.control)

    def _in_view(self, robot: _Robot) -> list[_Robot]:
        """Return whom a robot sights in this step. Neighbours take their turns at other steps."""
        if (robot.steps + robot.place) % self._world.sighting_every:
            return []
        places = (robot.place + offset for offset in self._world.sees)
        return [self._line[place] for place in places if 0 <= place < len(self._line)]
