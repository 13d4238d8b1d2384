"""How each live vector depends on the noises."""

import weakref
from collections.abc import Iterable
from functools import partial

import numpy as np

from fusionnet.arrays import Array
from fusionnet.errors import InputError
from fusionnet.worlds.noise import Noise

MAX_NUMBERS = 2**27
_SPARE_COLUMNS = 64


class Loadings:
    """Holds for each traced vector v a matrix L such that the real vector would be v + L·ξ.

    The noises ξ are independent and standard normal, and v is what the vector is when they are
    all zero. Column 0 is apart: it is the vector's shift under one particular draw of ξ, against
    which a run with that draw can be checked.

    A vector is known by its identity and forgotten when it is freed. When the columns run out,
    the basis is turned so that the live vectors need no more columns than they have components.

    Agents that keep a past have many live vectors, which makes that turn dear. But the noise from
    before the previous turn reaches them only through the few vectors of that time that have been
    read since, so it is enough to turn those columns, into as many as those have components.
    """

    def __init__(self) -> None:
        self._entries: dict[int, tuple[weakref.ref[Array], Array]] = {}
        # The loadings from before the latest turn, by id, and those of them that have been read.
        self._earlier: dict[int, Array] = {}
        self._read: dict[int, Array] = {}
        self._used = self._turned = 1
        self.width = _SPARE_COLUMNS

    def get(self, vector: Array) -> Array | None:
        """Return the loading of a vector, or None if it is not traced."""
        entry = self._entries.get(id(vector))
        if entry is None:
            return None
        if (key := id(loading := entry[1])) in self._earlier:
            self._read[key] = loading
        return loading

    def put(self, vector: Array, loading: Array) -> None:
        """Trace a vector, unless it is traced already."""
        key = id(vector)
        if key not in self._entries:
            self._entries[key] = weakref.ref(vector, partial(self._entries.pop, key)), loading

    def stream(self, sample: Noise) -> Noise:
        """Return noise that is zero, with columns of its own. `sample` fills column 0."""

        def draw(root: Array) -> Array:
            size, columns = root.shape
            if self._used + columns > self.width:
                self._make_room(columns)
            vector, loading = np.zeros(size), np.zeros((size, self.width))
            loading[:, 0] = sample(root)
            loading[:, self._used : self._used + columns] = root
            self._used += columns
            self.put(vector, loading)
            return vector

        return draw

    def _make_room(self, columns: int) -> None:
        # The vectors are held meanwhile, so that none is freed half-way.
        held = [(ref(), loading) for ref, loading in list(self._entries.values())]
        live = [(vector, loading) for vector, loading in held if vector is not None]
        rows = self._stacked(loading for _, loading in live)
        sources = self._read | {id(one): one for _, one in live if id(one) in self._earlier}
        old, recent = rows[:, 1 : self._turned], rows[:, self._turned : self._used]
        if sum(map(len, sources.values())) + recent.shape[1] < 0.75 * len(rows):
            span = np.linalg.qr(self._stacked(sources.values())[:, 1 : self._turned].T)[0]
            old = old.dot(span)
        elif len(rows) < self._used - 1:
            old = np.transpose(np.linalg.qr(rows[:, 1 : self._used].T, mode="r"))
            recent = rows[:, :0]
        self._used = self._turned = 1 + old.shape[1] + recent.shape[1]
        self.width = self._used + max(len(rows) // 2, columns, _SPARE_COLUMNS)
        if len(rows) * self.width > MAX_NUMBERS:
            raise InputError(
                f"its {len(live):,} estimates and readings in play need more than 1 GiB to follow"
            )
        turned = np.zeros((len(rows), self.width))
        np.concatenate([rows[:, :1], old, recent], axis=1, out=turned[:, : self._used])
        first, self._earlier, self._read = 0, {}, {}
        for vector, _ in live:
            loading, first = turned[first : first + len(vector)], first + len(vector)
            self._entries[id(vector)] = self._entries[id(vector)][0], loading
            self._earlier[id(loading)] = loading

    def _stacked(self, loadings: Iterable[Array]) -> Array:
        return np.concatenate([np.zeros((0, self.width)), *loadings])
