"""The parts of a simulated world: true motion, noisy sensors and late delivery.

All their arithmetic is audited, so that the exact audit can follow it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable
from functools import partial

import numpy as np

from fusionnet.arrays import Array, as_number
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.base import Model, Sensor
from fusionnet.records import Input, Reading
from fusionnet.state import space_of
from fusionnet.team import Member
from fusionnet.tracing import audited
from fusionnet.worlds.base import Stage
from fusionnet.worlds.noise import Noise, generator, noise_root, seeded_noise
from fusionnet.worlds.schedule import schedule


@audited
def _shifted(state: Array, error: Array) -> Array:
    return state + error


@audited
def _moved(model: Model, state: Array, dt: float, control: Array | None, error: Array) -> Array:
    return space_of(model.angles).plus(model.step(state, dt, control), error)


@audited
def _measured(sensor: Sensor, state: Array, error: Array) -> Array:
    value = sensor.measure(state)
    return space_of(sensor.angles).plus(value, error) if sensor.angles else value + error


class SimulatedMotion:
    """A true `state` that is drawn from a prior, and moves as a model says."""

    def __init__(self, model: Model, prior: Estimate, noise: Noise) -> None:
        self.state = _shifted(prior.mean, noise(noise_root(prior.covariance)))
        self._model = model
        self._draw = noise
        self._noise, self._root = b"", np.empty(0)

    def move(self, dt: float, control: Array | None) -> Array:
        """Move the state on by `dt` seconds, and return it."""
        dt = round(dt, 9)
        noise = self._model.noise(self.state, dt, control)
        if noise.tobytes() != self._noise:
            self._noise, self._root = noise.tobytes(), noise_root(noise)
        self.state = _moved(self._model, self.state, dt, control, self._draw(self._root))
        return self.state


class SimulatedSensor:
    """Gives a sensor's readings: white noise, and a constant bias for its dependent share."""

    def __init__(self, sensor: Sensor, noise: Noise, scale: float = 1.0) -> None:
        root, share = scale * noise_root(sensor.noise), sensor.dependent_share
        self._sensor = sensor
        self._noise = noise
        self._white = math.sqrt(1 - share) * root
        self._bias = noise(math.sqrt(share) * root) if share else None

    def read(self, state: Array) -> Array:
        """Return a new reading of the true `state`."""
        error = self._noise(self._white)
        if self._bias is not None:
            error = _shifted(error, self._bias)
        return _measured(self._sensor, state, error)


class Simulation:
    """What all simulated worlds share. `SimulatedWorld` describes the arguments."""

    start = 0.0
    duration = None
    notes = ()
    members: dict[str, Member]

    def __init__(self, stage: Stage, noise_scale: float, latency: float, jitter: float) -> None:
        stage.require_no_data()
        stage.require_agents()
        self.seed = stage.seed
        self.noise_scale = as_number(noise_scale, "noise_scale", least=0)
        self.latency = as_number(latency, "latency", least=0)
        self.latency_jitter = as_number(jitter, "latency_jitter", least=0)
        self.punctual = not latency and not jitter

    def _noise(
        self, noise: Callable[[str], Noise] | None, models: Iterable[Model]
    ) -> Callable[[str], Noise]:
        """Return the seeded noise, or else the audit's if it can follow these true motions."""
        if noise is None:
            return partial(seeded_noise, self.seed)
        if not all(model.linear for model in models):
            raise InputError("the motion model is nonlinear")
        for name, member in self.members.items():
            for label, sensor in member.sensors.items():
                if not sensor.linear:
                    raise InputError(f"agent {name}'s sensor {label!r} is nonlinear")
        return noise


class Deliveries:
    """Holds each agent's readings for `latency` + uniform(0, `jitter`) seconds."""

    def __init__(self, names: Collection[str], seed: int, latency: float, jitter: float) -> None:
        self._latency = latency
        self._jitter = jitter
        self._random = {name: generator(seed, f"latency/{name}") for name in names if jitter}
        self._queues: dict[str, list[tuple[float, Input]]] = {name: [] for name in names}

    def put(self, name: str, item: Input) -> None:
        """Send an input on its way. A control is never late."""
        arrival = item.time
        if isinstance(item, Reading):
            arrival += self._latency
            if self._jitter:
                arrival += self._jitter * self._random[name].random()
        self._queues[name].append((arrival, item))

    def take(self, name: str, time: float) -> list[Input]:
        """Return the inputs that have reached an agent by `time`."""
        queue, limit = self._queues[name], time + TIME_TOLERANCE
        if len(queue) == 1 and queue[0][0] <= limit:
            return [queue.pop()[1]]
        self._queues[name] = [entry for entry in queue if entry[0] > limit]
        return [item for arrival, item in queue if arrival <= limit]


class SteppedPlayback(ABC):
    """Moves the truth over every agent's steps, so that it is the same in each process."""

    def __init__(
        self, world: Simulation, names: Collection[str], noise: Callable[[str], Noise]
    ) -> None:
        self._time = 0.0
        self._steps = schedule(world.members, world.start)
        self._next = next(self._steps)
        self._deliveries = Deliveries(names, world.seed, world.latency, world.latency_jitter)
        self._sensors = {
            name: {
                label: SimulatedSensor(sensor, noise(f"sensor/{name}/{label}"), world.noise_scale)
                for label, sensor in world.members[name].sensors.items()
            }
            for name in names
        }

    def inputs(self, name: str, time: float) -> Iterable[Input]:
        """Return what has reached agent `name` by `time` and was not returned before."""
        self._reach(time)
        return self._deliveries.take(name, time)

    def _reach(self, end: float) -> None:
        while self._next[0] <= end + TIME_TOLERANCE:
            (time, names), self._next = self._next, next(self._steps)
            self._step(time, time - self._time, names)
            self._time = time

    @abstractmethod
    def _step(self, time: float, dt: float, names: Collection[str]) -> None:
        """Move the truth on by `dt` to `time`, and deliver the inputs of the agents in `names`."""
