"""An IMU's samples between two instants as one control, kept for when the past is redone."""

from typing import cast

import numpy as np

from fusionnet.estimate import Estimate
from fusionnet.estimation.buffer import tick
from fusionnet.estimation.controls import ControlHistory
from fusionnet.filters.levelling import levelled
from fusionnet.filters.yaw import split_by_yaw
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.models.inertial import Inertial, Preintegrated

# Samples are integrated at zero bias, so that the result does not depend on the estimate. Over no
# more than this many seconds, the first-order correction for the real bias is as good as exact.
_LONGEST = 0.25


class Preintegrator:
    """Serves the `history` of one IMU to the prediction of a state that has it at `first`."""

    def __init__(self, model: Inertial, history: ControlHistory, first: int) -> None:
        self._model, self._history, self._first = model, history, first

    def changes(self, start: float, end: float) -> list[float]:
        """Return where a prediction must be cut: where samples begin or cease, and now and then."""
        key = "changes", tick(start), tick(end)
        if (found := self._history.derived.get(key)) is None:
            held, found, latest = self._history.between(start, end), [], start
            for control, following in zip(
                held, [*(each.time for each in held[1:]), end], strict=True
            ):
                ceases = control.until < following - TIME_TOLERANCE
                if ceases and control.until > start:
                    found.append(control.until)
                if ceases or control.value is None or following > latest + _LONGEST:
                    found.append(latest := following)
            self._history.remember(key, found)
        return list(found)

    def control(self, start: float, end: float) -> Preintegrated:
        """Return the samples of a time between two `changes`."""
        key = self._model, tick(start), tick(end)
        if (found := self._history.derived.get(key)) is None:
            held = self._history.between(start, end)
            times = np.array([start, *(control.time for control in held[1:]), end])
            found = self._model.preintegrate(
                np.array([control.value for control in held]), np.diff(times)
            )
            self._history.remember(key, found)
        return cast(Preintegrated, found)

    def aligned(self, estimate: Estimate, samples: Preintegrated) -> Estimate:
        """Return the estimate to predict from: if need be, levelled and split by its yaw."""
        return split_by_yaw(self.levelled(estimate, samples), self._first + 8)

    def levelled(self, estimate: Estimate, samples: Preintegrated) -> Estimate:
        """Return the estimate, levelled if need be. A joint filter splits it by itself."""
        return levelled(estimate, self._model, samples, self._first)
