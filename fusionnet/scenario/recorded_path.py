"""What an IMU and its sensors can observe along the path of a recording.

Noise gives every real path the full rank, so this asks how much is learnt: the covariance of the
first state, given all later readings, from a vague prior (a fixed-point smoother).
"""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimation.context import Context
from fusionnet.estimation.estimator import Estimator
from fusionnet.records import Control, Reading
from fusionnet.state import Space
from fusionnet.team import Team
from fusionnet.worlds.base import World

# So many seconds of a recording are judged at most, in steps of this length.
LONGEST_PATH = 120.0
_STEP = 0.25
# Standard deviations of position, velocity, attitude and the two biases, of a body that knows
# next to nothing. A component is observed if the readings take its own below this share.
_VAGUE = np.repeat([100.0, 10.0, 0.3, 0.3, 0.01], 3)
_OBSERVED = 0.5


class _Stretch(NamedTuple):
    """The state after a step, the IMU's mean sample during it, and the sensors that were read."""

    state: Array
    samples: Array | None
    sensors: list[str]


def hidden_along_recording(team: Team, world: World, name: str, duration: float) -> tuple[str, ...]:
    """Return the components that an agent does not learn from its own inputs, without sightings."""
    member, size = team.members[name], len(_VAGUE)
    model, stretches = member.model, list(_stretches(team, world, name, duration))
    states = _with_one_yaw(team, name, stretches)
    # The state now, and then the first one.
    P, F = np.tile(np.diag(_VAGUE**2), (2, 2)), np.eye(2 * size)
    for (before, state), (_, samples, sensors) in zip(pairwise(states), stretches[1:], strict=True):
        F[:size, :size] = model.jacobian(before, _STEP, samples)[:size, :size]
        P = F @ P @ F.T
        P[:size, :size] += model.noise(before, _STEP, samples)[:size, :size]
        for label, count in Counter(sensors).items():
            sensor = member.sensors[label]
            H = np.pad(np.nan_to_num(sensor.jacobian(state))[:, :size], ((0, 0), (0, size)))
            R = sensor.noise / count + 1e-12 * np.eye(len(H))
            K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
            rest = np.eye(2 * size) - K @ H
            P = rest @ P @ rest.T + K @ R @ K.T
    hidden = P.diagonal()[size:] > (_OBSERVED * _VAGUE) ** 2
    return tuple(name for name, still in zip(model.components, hidden, strict=False) if still)


def _stretches(team: Team, world: World, name: str, duration: float) -> Iterator[_Stretch]:
    """Follow the path with the agent's own filter."""
    member, playback = team.members[name], world.play([name])
    estimator = Estimator(Context(name, team, member.prior, 0, False, Counter()))
    for step in range(1, int(duration / _STEP) + 1):
        time = team.start + step * _STEP
        inputs = [member.calibrated(item) for item in playback.inputs(name, time)]
        own = [item for item in inputs if isinstance(item, Control) or item.subject is None]
        for item in own:
            estimator.observe(item)
        samples = [item.value for item in own if isinstance(item, Control)]
        sensors = [item.sensor for item in own if isinstance(item, Reading)]
        mean = np.mean(samples, axis=0) if samples else None
        yield _Stretch(estimator.estimate(time).mean, mean, sensors)


def _with_one_yaw(team: Team, name: str, stretches: list[_Stretch]) -> list[Array]:
    """Return the states, each with the yaw from which the gyro leads to the next.

    An estimate of an unknown yaw wanders, and would seem to be a body that turns.
    """
    model = team.members[name].model
    space, states = Space(rotations=(6,)), [stretch.state for stretch in stretches]
    for index in range(len(states) - 1, 0, -1):
        moved = model.step(states[index - 1], _STEP, stretches[index].samples)
        turn = np.zeros(len(moved))
        turn[8] = space.minus(states[index], moved)[8]
        states[index - 1] = space.plus(states[index - 1], turn)
    return states
