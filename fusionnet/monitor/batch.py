"""Estimates waiting to be judged, stacked so that kernels can take many at once."""

import numpy as np
from numpy.typing import NDArray

from fusionnet.arrays import Array
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate

Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

# Estimates wait until they hold about this many numbers, and are then judged together.
_CAPACITY = 32_768


class Batch:
    """Collects estimates of one size."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._unknown = np.full(size, np.nan)
        self._numbers: list[float] = []
        self._arrays: list[Array] = []

    @property
    def full(self) -> bool:
        """Whether it is time to `take`."""
        return len(self._arrays) * self._size * (self._size + 1) >= 2 * _CAPACITY

    def add(
        self, channel: int, time: float, estimate: Estimate, truth: Array | None, floor: int = -1
    ) -> int:
        """Keep an estimate with its float64 truth, and return its row.

        `floor` is the row of the centralized estimate that it is held against, or −1.
        """
        known = self._unknown if truth is None else truth
        if len(known) != self._size or len(estimate._mean) != self._size:
            raise InputError(
                f"at time {time} an estimate has {len(estimate.mean)} components and its truth "
                f"{len(known)}, but the model has {self._size}"
            )
        row = len(self._numbers) // 3
        self._numbers += channel, floor, time
        self._arrays += estimate._mean, known, estimate._dependent, estimate._independent
        return row

    def take(self) -> tuple[Integers, Integers, Array, Array, Array, Array]:
        """Return and forget the channels, floors, times, means, covariances and truths."""
        n = self._size
        numbers = np.array(self._numbers).reshape(-1, 3)
        rows = np.frombuffer(b"".join(map(np.ndarray.tobytes, self._arrays)))
        rows = rows.reshape(len(numbers), 2 + 2 * n, n)
        self._numbers, self._arrays = [], []
        channels, floors = numbers.T[:2].astype(np.int64, order="C")
        covariances = rows[:, 2 : 2 + n] + rows[:, 2 + n :]
        means, truths = rows[:, 0].copy(), rows[:, 1].copy()
        return channels, floors, numbers[:, 2].copy(), means, covariances, truths


def lengthened(array: Array, length: int) -> Array:
    """Return `array` with at least `length` rows, the new ones zero."""
    if len(array) >= length:
        return array
    longer = np.zeros((max(length, 2 * len(array)), *array.shape[1:]))
    longer[: len(array)] = array
    return longer
