"""Applies an instant's linear readings in one compiled call, and tells what each was met with."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fusionnet.arrays import FLOAT, Array
from fusionnet.estimate import Estimate, trusted_estimate, zero_covariance
from fusionnet.estimation.estimator import Estimator
from fusionnet.kernels.compiling import unchecked
from fusionnet.kernels.kalman import correct_in_turn
from fusionnet.limits import MAX_VALUE
from fusionnet.models.base import Sensor
from fusionnet.records import Input, Reading
from fusionnet.team import Team

# Takes agents with their readings, and for each a row of the mean and the covariance before it.
BulkListener = Callable[[Sequence[tuple[str, Reading]], Array], None]


class ReadingsInTurn:
    """Serves the reference filter of a team around one target whose readings `can_be_summed`.

    The listener hears of each reading once, however often a late input has it redone.
    """

    def __init__(self, estimator: Estimator, team: Team, listener: BulkListener) -> None:
        self._estimator, self._listener = estimator, listener
        origin = np.zeros(len(estimator.filter.model.components))
        self._sensors = {
            (name, label): ((len(sensor.noise),), _whitened(sensor, origin))
            for name, member in team.members.items()
            for label, sensor in member.sensors.items()
        }

    def take(self, inputs: Iterable[tuple[str, Input]], latest: float) -> list[tuple[str, Input]]:
        """Use the plain readings that are stamped up to `latest`, and return the other inputs."""
        rest: list[tuple[str, Input]] = []
        groups: defaultdict[tuple[float, tuple[int]], list[Any]] = defaultdict(list)
        for pair in inputs:
            agent, item = pair
            if type(item) is Reading and item.noise is None:
                time, label, value, _, _ = item
                shape, sensor = self._sensors.get((agent, label), (None, b""))
                if value.shape == shape and value.dtype is FLOAT:
                    groups[time, shape] += pair, sensor, value.tobytes()
                    continue
            rest.append(pair)
        for (time, _), group in groups.items():
            taken, sensors, values = group[::3], b"".join(group[1::3]), b"".join(group[2::3])
            whole = math.hypot(*memoryview(values).cast("d")) < MAX_VALUE
            if whole and time <= latest and self._estimator.takes(time):
                arrays = np.frombuffer(sensors), np.frombuffer(values)
                self._estimator.apply(time, partial(self._updated, *arrays, len(taken), taken))
            else:
                rest += taken
        return rest

    def _updated(
        self,
        sensors: Array,
        values: Array,
        count: int,
        untold: list[tuple[str, Reading]],
        before: Estimate,
    ) -> Estimate:
        size, parts = len(before._mean), (before._mean, before._dependent, before._independent)
        moments = np.empty((count, size + size * size))
        mean, covariance = np.empty(size), np.empty((size, size))
        unchecked(correct_in_turn)(*parts, sensors, values, moments, mean, covariance)
        if untold:
            self._listener(untold, moments)
            untold.clear()
        return trusted_estimate(mean, covariance, zero_covariance(size), before._time, ())


def _whitened(sensor: Sensor, origin: Array) -> bytes:
    """Return a sensor's rows, as `correct_in_turn` takes them."""
    root = np.linalg.inv(np.linalg.cholesky(sensor.noise))
    line = np.column_stack([np.atleast_2d(sensor.jacobian(origin)), sensor.measure(origin)])
    return np.hstack([root @ line, root], dtype=np.float64).tobytes()
