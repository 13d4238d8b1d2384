"""Simulated drones that fly curves in three dimensions, read their IMUs and sight each other."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from fusionnet.arrays import Array, as_count, as_number, as_positive
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.inertial import INERTIAL, Inertial
from fusionnet.models.parameters import unaugmented
from fusionnet.models.sightings import Sighting
from fusionnet.records import Control, Reading
from fusionnet.rotations import composed, rotation_matrix
from fusionnet.team import Member
from fusionnet.worlds.base import Playback, Stage
from fusionnet.worlds.noise import Noise, generator, noise_root
from fusionnet.worlds.playing import Simulation, SteppedPlayback
from fusionnet.worlds.robots import carrying_members, line_places

# A drone takes about this many seconds to come up to speed from rest.
_TAKE_OFF = 3.0


class _DronePath:
    """A Lissajous curve about `centre`. Like a multirotor, the body leans into its acceleration."""

    def __init__(self, centre: Array, world: "DroneWorld", gravity: float, name: str) -> None:
        random = generator(world.seed, f"flight/{name}")
        self._centre, self._gravity = centre, np.array([0.0, 0.0, gravity])
        # The fourth axis is the yaw.
        self._sizes = np.array([world.reach, world.reach, world.reach / 2, 1.5])
        self._rates = world.speed / world.reach * random.uniform(0.4, 1.0, 4)
        self._phases = random.uniform(0, math.tau, 4)
        self._facing = random.uniform(-math.pi, math.pi)

    def states(self, times: Array) -> Array:
        """Return position, velocity and attitude, shape (k, 9)."""
        ramp = np.tanh(times / _TAKE_OFF)[:, None]
        phases = self._phases + self._rates * (times[:, None] - _TAKE_OFF * ramp)
        rates, speeding = self._rates * ramp**2, self._rates * 2 * ramp * (1 - ramp**2) / _TAKE_OFF
        sines, cosines = self._sizes * np.sin(phases), self._sizes * np.cos(phases)
        x, y, z = ((cosines * speeding - sines * rates**2)[:, :3] + self._gravity).T
        level = np.hypot(x, y)
        lean = np.array([-y, x, 0 * z]) * np.arctan2(level, z) / np.maximum(level, 1e-12)
        attitude = composed(lean.T, np.outer(self._facing + sines[:, 3], [0, 0, 1.0]))
        return np.hstack([self._centre + sines[:, :3], (cosines * rates)[:, :3], attitude])

    def samples(self, times: Array) -> Array:
        """Return the specific force and the angular rate that lead from each time to the next."""
        states, dt = self.states(times), np.diff(times)[:, None]
        force = np.diff(states[:, 3:6], axis=0) / dt + self._gravity
        force = (force[:, None] @ rotation_matrix(states[:-1, 6:]))[:, 0]
        return np.hstack([force, composed(-states[:-1, 6:], states[1:, 6:]) / dt])


class DroneWorld(Simulation):
    """The agents start from rest, round a circle of `radius` at `height`, and fly at about `speed`.

    Each keeps within `reach` of its place, and within half of that in height. Its IMU gives `rate`
    samples a second, with the noise and the biases that its model and its prior declare. A prior's
    position, velocity and attitude are the true ones with an error of the declared size.

    A sighting sensor sees the drones that are `sees` places further round the circle. The
    remaining keys are those of the world `robots`.
    """

    def __init__(
        self,
        stage: Stage,
        radius: float = 20.0,
        height: float = 10.0,
        reach: float = 6.0,
        speed: float = 4.0,
        rate: float = 200.0,
        sees: Sequence[int] = (-1, 1),
        sighting_every: int = 1,
        carriers: Mapping[str, Sequence[int]] | None = None,
        noise_scale: float = 1.0,
        latency: float = 0.0,
        latency_jitter: float = 0.0,
    ) -> None:
        if not stage.kind.own_state:
            raise InputError('drones estimate themselves, so set problem = "localization"')
        super().__init__(stage, noise_scale, latency, latency_jitter)
        self.reach, self.speed = as_positive(reach, "reach"), as_number(speed, "speed", least=0)
        self.rate = as_number(rate, "rate", least=10, most=10_000)
        self.sees = line_places(sees, "sees")
        self.sighting_every = as_count(sighting_every, "sighting_every", least=1)
        radius, height = as_number(radius, "radius", least=0), as_number(height, "height")
        self.members, self.flights = {}, {}
        for place, (name, member) in enumerate(carrying_members(stage, carriers).items()):
            if member.model.components != INERTIAL:
                raise InputError("drones need the model 'inertial'")
            turn = math.tau * place / len(stage.names)
            centre = np.array([radius * math.cos(turn), radius * math.sin(turn), height])
            self.flights[name] = _DronePath(centre, self, _imu(member).gravity, name)
            self.members[name] = replace(member, prior=self._prior(name, member.prior))

    def play(self, names: Collection[str], noise: Callable[[str], Noise] | None = None) -> Playback:
        models = [member.model for member in self.members.values()]
        return _DronePlayback(self, names, self._noise(noise, models))

    def seen_by(self, name: str) -> list[str]:
        """Return the drones that one can sight."""
        names = list(self.members)
        seen = (names[(names.index(name) + step) % len(names)] for step in self.sees)
        return [other for other in dict.fromkeys(seen) if other != name]

    def prior_error(self, name: str, prior: Estimate) -> Array:
        """Return a drone's true state at the start ⊟ the mean of its prior."""
        draws = generator(self.seed, f"prior/{name}").standard_normal(len(prior.mean))
        error: Array = noise_root(prior.covariance).dot(draws)
        return error

    def _prior(self, name: str, given: Estimate) -> Estimate:
        start = np.append(self.flights[name].states(np.zeros(1)), given.mean[9:])
        error = np.append(self.prior_error(name, given)[:9], np.zeros(6))
        return Estimate(given.space.plus(start, -error), given.covariance, angles=given.angles)


def _imu(member: Member) -> Inertial:
    return cast(Inertial, member.model)


class _DronePlayback(SteppedPlayback):
    def __init__(
        self, world: DroneWorld, names: Collection[str], noise: Callable[[str], Noise]
    ) -> None:
        super().__init__(world, names, noise)
        self._world, self._names = world, list(world.members)
        self._biases = {
            name: (member.prior.mean + world.prior_error(name, member.prior))[9:]
            for name, member in world.members.items()
        }
        self._walks = {name: generator(world.seed, f"biases/{name}") for name in self._names}
        self._random = {name: generator(world.seed, f"imu/{name}") for name in names}
        self._sampled, self._turns = dict.fromkeys(names, 0), dict.fromkeys(names, 0)
        self._states: dict[str, Array] = {}
        for name in names:
            self._sample(name, 0.0)

    def truth(self, time: float) -> Mapping[str, Array]:
        self._reach(time)
        return {name: self._state(name, self._time) for name in self._names}

    def _state(self, name: str, time: float) -> Array:
        if name not in self._states:
            pose = self._world.flights[name].states(np.array([time]))
            self._states[name] = np.append(pose, self._biases[name])
        return self._states[name]

    def _step(self, time: float, dt: float, names: Collection[str]) -> None:
        self._states = {}
        for name, member in self._world.members.items():
            drifts = np.repeat([_imu(member).accelerometer_drift, _imu(member).gyro_drift], 3)
            walk = drifts * math.sqrt(dt) * self._walks[name].standard_normal(6)
            self._biases[name] = self._biases[name] + walk
        for name in names:
            if name in self._sensors:
                self._sample(name, time)
                self._read(name, time)

    def _sample(self, name: str, time: float) -> None:
        """Deliver the IMU's samples that are stamped up to `time`."""
        world, imu = self._world, _imu(self._world.members[name])
        first, self._sampled[name] = (
            self._sampled[name],
            int((time + TIME_TOLERANCE) * world.rate) + 1,
        )
        times = np.arange(first, self._sampled[name] + 1) / world.rate
        if len(times) > 1:
            true = (
                world.flights[name].samples(times).reshape(-1, 3).dot(imu.mounting).reshape(-1, 6)
            )
            sigmas = np.repeat([imu.accelerometer_sigma, imu.gyro_sigma], 3) * math.sqrt(world.rate)
            errors = self._biases[name] + sigmas * self._random[name].standard_normal(true.shape)
            for stamp, sample in zip(times.tolist(), true + errors, strict=False):
                self._deliveries.put(name, Control(stamp, sample))

    def _rate(self, name: str, time: float) -> Array:
        """Return what a gyro without noise reads at an instant."""
        turning = self._world.flights[name].samples(np.array([time - 1e-4, time]))[0, 3:]
        rate: Array = turning.dot(_imu(self._world.members[name]).mounting)
        return rate + self._biases[name][3:]

    def _read(self, name: str, time: float) -> None:
        world, place, state = self._world, self._names.index(name), self._state(name, time)
        self._turns[name] += 1
        due = not (self._turns[name] + place) % world.sighting_every
        for label, sensor in world.members[name].sensors.items():
            read = self._sensors[name][label].read
            if not isinstance(sensor, Sighting):
                value = read(state)
                if getattr(sensor, "needs_rate", False):
                    value = value + unaugmented(sensor).by_rate.dot(self._rate(name, time))
                self._deliveries.put(name, Reading(time, label, value))
                continue
            for other in world.seen_by(name) if due else ():
                value = read(np.append(state, self._state(other, time)))
                self._deliveries.put(name, Reading(time, label, value, None, other))
