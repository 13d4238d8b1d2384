"""The extended Kalman filter on the states of several robots, one after the other."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, trusted_estimate, zero_covariance
from fusionnet.filters.heading import pose_places
from fusionnet.filters.invariant import along_arcs, swung_about
from fusionnet.filters.kalman import KalmanFilter, propagate
from fusionnet.models.base import Model, Sensor, controls_of
from fusionnet.models.linear import is_plain
from fusionnet.state import joined_angles, selected_angles
from fusionnet.tracing import audited

_CACHED_INTERVALS = 32


class JointModel:
    """Robots with like states and independent errors. The control is a list, one for each.

    If all are linear, it may also be one vector of all their controls.
    """

    def __init__(self, models: Sequence[Model]) -> None:
        self.models = models
        self.size = size = len(models[0].components)
        self._blocks = [slice(index * size, (index + 1) * size) for index in range(len(models))]
        self.components = tuple(name for model in models for name in model.components)
        self.poses = [p for i, m in enumerate(models) if (p := pose_places(m, size * i))]
        self.angles = joined_angles((model.angles, size) for model in models)
        self.linear = all(model.linear for model in models)
        self._plain = (
            [model for model in models if is_plain(model)] if all(map(is_plain, models)) else []
        )
        self._rest = [np.zeros(controls_of(model)) for model in models]
        self._transitions: dict[float, tuple[Array, ...]] = {}

    def places(self, *robots: int) -> list[int]:
        """Return the components of these robots."""
        places: list[int] = []
        for robot in robots:
            places += range(robot * self.size, (robot + 1) * self.size)
        return places

    def step(self, state: Array, dt: float, control: Any = None) -> Array:
        if not self._plain:
            return np.concatenate(self._each("step", state, dt, control))
        F, B, _ = self._transition(dt)
        if type(control) is not np.ndarray:
            pairs = zip(control or self._rest, self._rest, strict=True)
            control = np.concatenate([r if u is None else u for u, r in pairs])
        moved: Array = F.dot(state) + B.dot(control)
        return moved

    def jacobian(self, state: Array, dt: float, control: Any = None) -> Array:
        if self._plain:
            return self._transition(dt)[0]
        return diagonal_blocks(self._each("jacobian", state, dt, control))

    def noise(self, state: Array, dt: float, control: Any = None) -> Array:
        if self._plain:
            return self._transition(dt)[2]
        return diagonal_blocks(self._each("noise", state, dt, control))

    @audited
    def stacked(self, estimates: Sequence[Estimate], time: float) -> Estimate:
        """Return the joint estimate of robots whose errors are independent."""
        mean = np.concatenate([estimate.mean for estimate in estimates])
        covariance = diagonal_blocks([estimate.covariance for estimate in estimates])
        return trusted_estimate(mean, zero_covariance(len(mean)), covariance, time, self.angles)

    def _transition(self, dt: float) -> tuple[Array, ...]:
        """Return F, B and Q of robots that are all linear."""
        if dt not in self._transitions:
            if len(self._transitions) >= _CACHED_INTERVALS:
                self._transitions.clear()
            parts = zip(*(model.transition(dt) for model in self._plain), strict=True)
            self._transitions[dt] = tuple(diagonal_blocks(blocks) for blocks in parts)
        return self._transitions[dt]

    def _each(self, method: str, state: Array, dt: float, controls: Any) -> list[Array]:
        robots = zip(self.models, self._blocks, controls or [None] * len(self.models), strict=True)
        return [getattr(model, method)(state[block], dt, u) for model, block, u in robots]


class JointFilter(KalmanFilter):
    """The extended Kalman filter of a `JointModel`."""

    model: JointModel

    @audited
    def predict(self, estimate: Estimate, dt: float, control: Any = None) -> Estimate:
        """Return the estimate `dt` seconds later, given a list of the robots' controls."""
        model, motion = self.model, (estimate.mean, dt, control)
        mean, F, Q = model.step(*motion), model.jacobian(*motion), model.noise(*motion)
        return propagate(estimate, mean, F, Q, dt, shared=False)

    def update(
        self, estimate: Estimate, reading: ArrayLike, sensor: Sensor, noise: ArrayLike | None = None
    ) -> Estimate:
        """Return the estimate given a reading; with invariant errors if the sensor is `rigid`."""
        updated = super().update(estimate, reading, sensor, noise)
        poses = self.model.poses
        if updated is estimate or not poses or not isinstance(sensor, PartialSensor):
            return updated
        if sensor.rigid:
            return along_arcs(estimate, updated, poses)
        if len(sensor.places) > self.model.size:
            return updated
        return swung_about(estimate, updated, poses, poses[sensor.places[0] // self.model.size])


class PartialSensor:
    """A sensor of the components at `places`, as a sensor of a state of `size` components.

    It is `rigid` if it reads the same however the whole team is moved and turned.
    """

    def __init__(self, sensor: Sensor, places: list[int], size: int, rigid: bool = False) -> None:
        self.rigid = rigid
        self.noise, self.dependent_share = sensor.noise, sensor.dependent_share
        self.angles, self.linear = sensor.angles, sensor.linear
        self.whole, self.places, self._size = sensor, places, size
        self._indices, self._columns = _selection(tuple(places))
        if (stale := getattr(sensor, "stale", None)) is not None:
            self.stale = np.zeros((size, stale.shape[1]))
            self.stale[places] = stale

    def measure(self, state: Array) -> Array:
        return self.whole.measure(state.take(self._indices, -1))

    def jacobian(self, state: Array) -> Array:
        H = np.zeros((len(self.noise), self._size))
        H[:, self._columns] = self.whole.jacobian(state.take(self._indices))
        return H


@lru_cache(maxsize=1024)
def _selection(places: tuple[int, ...]) -> tuple[NDArray[np.intp], NDArray[np.intp] | slice]:
    """Return places as an array, and as the quickest index, which is a slice if they run on."""
    indices = np.array(places, np.intp)
    run = places and places == tuple(range(places[0], places[-1] + 1))
    return indices, slice(places[0], places[-1] + 1) if run else indices


@audited
def _picked(mean: Array, indices: NDArray[np.intp]) -> Array:
    return mean.take(indices)


def marginal(estimate: Estimate, places: list[int]) -> Estimate:
    """Return the estimate of the components at `places`, all dependent."""
    indices, index = _selection(tuple(places))
    if type(index) is slice:
        covariance = estimate._dependent[index, index] + estimate._independent[index, index]
    else:
        covariance = estimate.covariance.take(indices, 0).take(indices, 1)
    angles = estimate._angles and selected_angles(estimate._angles, places)
    zeros = zero_covariance(len(places))
    return trusted_estimate(
        _picked(estimate._mean, indices), covariance, zeros, estimate._time, angles
    )


def diagonal_blocks(blocks: Sequence[Array]) -> Array:
    """Return `scipy.linalg.block_diag` of the blocks, in a tenth of its time."""
    if len(blocks) == 1:
        return blocks[0]
    matrix = np.zeros((sum(map(len, blocks)), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        rows, columns = block.shape
        matrix[row : row + rows, column : column + columns] = block
        row, column = row + rows, column + columns
    return matrix
