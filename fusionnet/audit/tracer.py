"""Measures the gains of audited functions, and carries the loadings through them."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fusionnet.arrays import Array
from fusionnet.audit.loadings import Loadings
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.tracing import TRACER

# The indices and keys that lead to a vector, within tuples, lists and dictionaries.
Path = tuple[Any, ...]

# A function is probed in its first calls and then now and again. That only serves to name the
# culprit: what escapes it is caught when the whole run is checked against a noisy one.
_PROBED_CALLS = 16
_PROBE_EVERY = 64


class Tracer:
    """Follows means and readings through `audited` functions.

    For a call y = f(x), each traced component of x is nudged in turn, which gives the gain
    G = ∂y/∂x, exactly if f is affine. The loading of y is then G times that of x. Whatever is
    not traced counts as a constant; `stranger` is the first function that got such an estimate.
    """

    def __init__(self, loadings: Loadings) -> None:
        self._loadings = loadings
        self._calls: Counter[object] = Counter()
        self._random = np.random.default_rng(0)
        self.stranger: str | None = None

    def __call__(
        self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        # Audited functions within this one are part of its gain.
        token = TRACER.set(None)
        try:
            result = function(*args, **kwargs)
            self._follow(_Call(function, args, kwargs), _vectors(result))
        finally:
            TRACER.reset(token)
        return result

    def _follow(self, call: "_Call", outputs: list[Array]) -> None:
        loadings = self._loadings
        if all(loadings.get(output) is not None for output in outputs):
            return
        inputs, rows = [], []
        for path, vector, is_mean in call.inputs():
            if (loading := loadings.get(vector)) is not None:
                inputs.append((path, vector))
                rows.append(loading)
            elif is_mean and self.stranger is None:
                self.stranger = call.name
        base = np.concatenate(outputs)
        if inputs:
            nudge = 1.0 + max(max(map(abs, vector.tolist())) for _, vector in inputs)
            gain = call.gain(inputs, base, nudge)
            if self._due_for_probe(call.function):
                call.probe(
                    inputs, base, gain, 100 * nudge * self._random.normal(size=gain.shape[1])
                )
            total = gain.dot(np.concatenate(rows))
        else:
            total = np.zeros((len(base), loadings.width))
        first = 0
        for output in outputs:
            loadings.put(output, total[first : first + len(output)])
            first += len(output)

    def _due_for_probe(self, function: Callable[..., Any]) -> bool:
        key = getattr(function, "__code__", type(function))
        count = self._calls[key] = self._calls[key] + 1
        return count <= _PROBED_CALLS or not count % _PROBE_EVERY


@contextmanager
def tracing(tracer: Tracer | None) -> Iterator[None]:
    """Trace the audited functions that are called within, or with None leave them alone."""
    token = TRACER.set(tracer)
    try:
        yield
    finally:
        TRACER.reset(token)


class _Call:
    """One call of an audited function, which can be made again with other vectors."""

    def __init__(
        self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> None:
        self.function = function
        self._arguments = [*args, *kwargs.values()]
        self._keywords = tuple(kwargs)
        self._positional = len(args)

    @property
    def name(self) -> str:
        return str(getattr(self.function, "__qualname__", self.function))

    def inputs(self) -> list[tuple[Path, Array, bool]]:
        """Return each vector among the arguments: its path, itself, and whether it is a mean."""
        found: list[tuple[Path, Array, bool]] = []
        _search(self._arguments, (), found)
        return found

    def gain(self, inputs: list[tuple[Path, Array]], base: Array, nudge: float) -> Array:
        """Return ∂outputs/∂inputs."""
        columns: list[Array] = []
        for path, vector in inputs:
            for index in range(len(vector)):
                nudged = vector.copy()
                nudged[index] += nudge
                columns += self._outputs(_replaced(self._arguments, path, nudged))
        stacked = np.concatenate(columns) if columns else base[:0]
        if len(stacked) != len(base) * sum(len(vector) for _, vector in inputs):
            raise self._not_affine()
        gain: Array = (stacked.reshape(-1, len(base)) - base).T / nudge
        return gain

    def probe(
        self, inputs: list[tuple[Path, Array]], base: Array, gain: Array, shift: Array
    ) -> None:
        """Raise `InputError` unless the gain predicts what a shift of all inputs does."""
        arguments, first = self._arguments, 0
        for path, vector in inputs:
            arguments = _replaced(arguments, path, vector + shift[first : first + len(vector)])
            first += len(vector)
        outputs = np.concatenate([base[:0], *self._outputs(arguments)])
        scale = np.abs(base) + np.abs(gain) @ np.abs(shift) + np.abs(shift).max()
        if (
            len(outputs) != len(base)
            or not (abs(outputs - base - gain @ shift) <= 1e-6 * scale).all()
        ):
            raise self._not_affine()

    def _outputs(self, arguments: list[Any]) -> list[Array]:
        if not self._keywords:
            return _vectors(self.function(*arguments))
        keywords = dict(zip(self._keywords, arguments[self._positional :], strict=True))
        return _vectors(self.function(*arguments[: self._positional], **keywords))

    def _not_affine(self) -> InputError:
        return InputError(
            f"the result of {self.name} is not an affine function of the means and readings"
        )


def _search(value: Any, path: Path, found: list[tuple[Path, Array, bool]]) -> None:
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(item, Estimate):
            found.append(((*path, key), item.mean, True))
        elif isinstance(item, np.ndarray):
            if item.ndim == 1 and item.size and item.dtype == np.float64:
                found.append(((*path, key), item, False))
        elif isinstance(item, (tuple, list, dict)):
            _search(item, (*path, key), found)


def _vectors(result: Any) -> list[Array]:
    if isinstance(result, Estimate):
        return [result._mean]
    if type(result) is np.ndarray and result.ndim == 1 and result.size and result.dtype == float:
        return [result]
    found: list[tuple[Path, Array, bool]] = []
    _search((result,), (), found)
    return [vector for _, vector, _ in found]


def _replaced(container: Any, path: Path, vector: Array) -> Any:
    """Return a copy of a tuple, list or dictionary with another vector at `path`."""
    key = path[0]
    old = container[key]
    if len(path) > 1:
        new = _replaced(old, path[1:], vector)
    elif isinstance(old, Estimate):
        new = trusted_estimate(vector, old._dependent, old._independent, old._time, old._angles)
    else:
        new = vector
    if not isinstance(container, tuple):
        copy = container.copy()
        copy[key] = new
        return copy
    return tuple.__new__(type(container), (*container[:key], new, *container[key + 1 :]))
