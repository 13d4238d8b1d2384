"""A sensor that looks at many targets: where it sees, what it misses and what it makes up."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from fusionnet.arrays import Array, as_number
from fusionnet.errors import InputError
from fusionnet.models.base import Model, Sensor, position_indices
from fusionnet.state import space_of
from fusionnet.tracking.views import View, scatter

_STARTING_POINTS = 64
_NEWTON_STEPS = 20


class Detector:
    """Detects each target in `view` with probability `detection`, and adds false detections.

    `clutter` is their mean number in a scan; they are spread evenly over the view. One detection
    must fix a position, as a position sensor or range and bearing do, for a track to start from.
    `fixing` lists the values that do that, and `further` any others, such as a range rate.
    """

    def __init__(
        self, sensor: Sensor, model: Model, view: View, detection: float = 0.9, clutter: float = 0.0
    ) -> None:
        self.sensor = sensor
        self.view = view
        self.detection = as_number(detection, "detection", least=0, most=1)
        self.clutter = as_number(clutter, "clutter", least=0)
        self.position = list(position_indices(model.components))
        self._size = len(model.components)
        axes = [model.components[index] for index in self.position]
        if len(view.bounds[0]) != len(axes):
            raise InputError(f"view must have the dimensions of the position, ({', '.join(axes)})")
        if not 0 < view.volume < math.inf:
            raise InputError(f"view must have a finite size above 0, not {view.volume:g}")
        self._starts = scatter(view, _STARTING_POINTS, np.random.default_rng(0))
        self.fixing, self._inverse = self._fixing_values(axes)
        self.further = [row for row in range(len(sensor.noise)) if row not in self.fixing]
        self._start_readings = self._fixed(self.states_at(self._starts))
        self._space = space_of(
            tuple(i for i, row in enumerate(self.fixing) if row in sensor.angles)
        )

    def states_at(self, positions: Array) -> Array:
        """Return states that have these positions, and zero for all else."""
        states = np.zeros((len(positions), self._size))
        states[:, self.position] = positions
        return states

    def chances(self, means: Array, covariances: Array) -> Array:
        """Return each estimate's probability of detection, allowing that it may be out of view."""
        variances = covariances[:, self.position, self.position].sum(axis=1) / len(self.position)
        depths = self.view.depth(means[:, self.position])
        chances: Array = self.detection * scipy.special.ndtr(
            depths / np.sqrt(np.maximum(variances, 1e-200))
        )
        return chances

    def locate(self, detections: Array) -> tuple[Array, Array]:
        """Return each detection's position, (k, d), and its derivative by `fixing`, (k, d, d)."""
        detections, noise = detections[:, self.fixing], self.sensor.noise.diagonal()[self.fixing]
        if self.sensor.linear:
            positions = self._starts[0] + (detections - self._start_readings[0]) @ self._inverse.T
            return positions, self._inverse[None].repeat(len(detections), axis=0)
        misses = self._space.minus(detections[:, None], self._start_readings)
        scaled = misses / self._start_readings.std(axis=0)
        positions = self._starts[(scaled * scaled).sum(axis=2).argmin(axis=1)]
        for _ in range(_NEWTON_STEPS):
            states = self.states_at(positions)
            inverses = self._inverses(states)
            misses = self._space.minus(detections, self._fixed(states))
            positions = positions + (inverses @ misses[..., None])[..., 0]
            if (misses * misses <= 1e-6 * noise).all():
                break
        return positions, inverses

    def _fixed(self, states: Array) -> Array:
        return self.sensor.measure(states)[:, self.fixing]

    def _inverses(self, states: Array) -> Array:
        size, block = len(self.position), np.ix_(self.fixing, self.position)
        jacobians = np.array([self.sensor.jacobian(state)[block] for state in states])
        inverses: Array = np.linalg.pinv(np.nan_to_num(jacobians.reshape(-1, size, size)))
        return inverses

    def _fixing_values(self, axes: Sequence[str]) -> tuple[list[int], Array]:
        """Return the first values that fix the position, and the inverse of their Jacobian."""
        # In motion, since a value that depends on the velocity may have no gradient at rest.
        state = np.ones(self._size)
        state[self.position] = self._starts[0]
        jacobian = self.sensor.jacobian(state)
        block, others = jacobian[:, self.position], np.delete(jacobian, self.position, axis=1)
        rows: list[int] = []
        for row in np.flatnonzero(~others.any(axis=1)).tolist():
            if np.linalg.matrix_rank(block[[*rows, row]]) > len(rows):
                rows.append(row)
        if len(rows) < len(axes):
            raise InputError(
                f"sensor must give {len(axes)} values that fix ({', '.join(axes)}) and depend on "
                "nothing else, as a position or range-bearing sensor does"
            )
        return rows, np.asarray(np.linalg.inv(block[rows]), dtype=np.float64)
