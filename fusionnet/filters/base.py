"""The shape that every local filter has."""

import inspect
from collections.abc import Mapping
from typing import Any, Protocol, Self, TypeVar

from numpy.typing import ArrayLike

from fusionnet.errors import InputError
from fusionnet.estimate import Estimate
from fusionnet.models.base import Model, Sensor

Belief = TypeVar("Belief")


class Filter(Protocol[Belief]):
    """Takes an immutable belief and returns one; it holds none itself.

    For the Kalman family the belief is the `Estimate`. Other filters have modes or particles.
    """

    @property
    def model(self) -> Model:
        """The motion model, whose components are those of the estimates."""

    @property
    def gaussian(self) -> bool:
        """Whether the belief is an `Estimate`, with a split form that can be relied on."""

    def start(self, prior: Estimate) -> Belief:
        """Return the belief that stands for `prior`."""

    def predict(self, belief: Belief, /, dt: float, control: ArrayLike | None = None) -> Belief:
        """Return the belief `dt` seconds later."""

    def update(
        self, belief: Belief, /, reading: ArrayLike, sensor: Sensor, noise: ArrayLike | None = None
    ) -> Belief:
        """Return the belief given a reading; `noise` replaces the sensor's for this reading.

        Values that are NaN are left out. If the gate rejects the reading, or nothing is left
        of it, the result is `belief` itself.
        """

    def estimate(self, belief: Belief, /) -> Estimate:
        """Return the belief's mean and covariance."""

    def absorb(self, belief: Belief, /, fused: Estimate) -> Belief:
        """Return a belief of the same form as `belief` whose estimate is `fused`."""


def is_unimodal(filter: Filter[Any]) -> bool:
    """Return whether a filter's belief has the state in one place, so cannot hold an arc."""
    return filter.gaussian or getattr(filter, "unimodal", False)


class KeepsArguments:
    """Remembers what it was built from, so that a rule can have it with one setting changed."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *positional: Any, **keywords: Any) -> Self:
        self = super().__new__(cls)
        self._arguments = positional, keywords
        return self


def rebuilt(local: Any, changes: Mapping[str, Any], defaults: Mapping[str, Any]) -> Filter[Any]:
    """Return a filter like `local`, with `changes`, and `defaults` for what it was not given.

    A filter that keeps no arguments must have an attribute for each, or need no change.
    """
    signature, name = inspect.signature(type(local).__init__), type(local).__name__
    keys = list(signature.parameters)[1:]
    changes = {key: value for key, value in changes.items() if getattr(local, key, None) != value}
    if isinstance(local, KeepsArguments):
        given = signature.bind(local, *local._arguments[0], **local._arguments[1]).arguments
        changes = {key: defaults[key] for key in keys if key in defaults.keys() - given} | changes
    else:
        given = {key: getattr(local, key) for key in keys if hasattr(local, key)}
    result: Filter[Any] = local
    if changes:
        arguments = {key: given[key] for key in keys if key in given} | changes
        for key, parameter in signature.parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                arguments = arguments.pop(key, {}) | arguments
        try:
            if not isinstance(local, KeepsArguments) and len(given) < len(keys):
                raise TypeError("it does not keep all its arguments as attributes")
            result = type(local)(**arguments)
        except TypeError as error:
            raise InputError(
                f"this {name} cannot be built again with another {min(changes)} ({error}); "
                "give its class as the filter's kind"
            ) from error
    return result
