"""Biases and scales that are estimated as further components of the state (state augmentation).

For a sensor's value and for a control alike, what is reported is scale · true + bias.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from fusionnet.arrays import Array, observed_angles
from fusionnet.models.base import Model, Sensor
from fusionnet.models.sightings import Sighting
from fusionnet.state import space_of

# Controls are nudged by this share of their size. A central difference is then good to about 1e-10.
_NUDGE = 1e-5


class Parameter(NamedTuple):
    """The `kind` of error in value `row` of a `sensor`, or of the control if that is None.

    It is the component `name`, which starts with the standard deviation `sigma`, and is a random
    walk of the density `drift`. Parameters of one name are one component. One with no `row`
    only holds a place in the state for other agents. A `shared` one is in every agent's state.
    """

    name: str
    kind: Literal["bias", "scale"]
    sigma: float
    drift: float = 0.0
    shared: bool = False
    sensor: str | None = None
    row: int | None = None

    @property
    def nominal(self) -> float:
        """The value at which it changes nothing."""
        return float(self.kind == "scale")


def distinct(parameters: Sequence[Parameter]) -> list[Parameter]:
    """Return one parameter for each component, in the order of the state."""
    return list({parameter.name: parameter for parameter in parameters}.values())


def unaugmented(part: Any) -> Any:
    """Return a model or a sensor as it was before any parameter was added."""
    while isinstance(part, AugmentedModel | AugmentedSensor):
        part = part.base
    return part


def imu_of(model: Any) -> Any:
    """Return the inertial model that a model is or extends, or None."""
    base = unaugmented(model)
    return base if hasattr(base, "preintegrate") else None


class Distortion:
    """The scale and the bias of each of the `size` values of one sensor, or of the control.

    They are read from the parameters' values: a vector, or stack, in the order of `distinct`.
    """

    def __init__(self, parameters: Sequence[Parameter], sensor: str | None, size: int) -> None:
        names = [parameter.name for parameter in distinct(parameters)]
        self.to_bias, self.to_scale = np.zeros((2, size, len(names)))
        for each in parameters:
            if each.sensor == sensor and each.row is not None:
                picker = self.to_scale if each.kind == "scale" else self.to_bias
                picker[each.row, names.index(each.name)] = 1.0
        self.scaled = bool(self.to_scale.any())
        self._unscaled = 1.0 - self.to_scale.sum(axis=1)

    def scale(self, values: Array) -> Array:
        """Return the scale of each value."""
        scale: Array = values.dot(self.to_scale.T) + self._unscaled
        return scale

    def applied(self, true: Array, values: Array) -> Array:
        """Return what is reported of `true`."""
        reported: Array = self.scale(values) * true + values.dot(self.to_bias.T)
        return reported

    def removed(self, reported: Array, values: Array) -> Array:
        """Return what is true, given what is reported."""
        true: Array = (reported - values.dot(self.to_bias.T)) / self.scale(values)
        return true

    def jacobian(self, true: Array) -> Array:
        """Return the derivative of `applied` by the parameters."""
        return self.to_bias + true[:, None] * self.to_scale


class AugmentedModel:
    """Moves as `base` does under the corrected control, with the parameters after its state."""

    def __init__(self, base: Model, parameters: Sequence[Parameter]) -> None:
        self.base, self.parameters, self.angles = base, parameters, base.angles
        self.controls: tuple[str, ...] | None = getattr(base, "controls", None)
        self.components = (*base.components, *(each.name for each in distinct(parameters)))
        self._size = len(base.components)
        self._drifts = np.array([each.drift for each in distinct(parameters)])
        self._errors = Distortion(parameters, None, len(self.controls or ()))
        self._distorted = np.flatnonzero((self._errors.to_bias + self._errors.to_scale).sum(axis=1))
        self.linear = base.linear and not self._errors.scaled

    def step(self, state: Array, dt: float, control: Array | None = None) -> Array:
        if state.ndim > 1 and control is not None and len(self._distorted):
            return np.array([self.step(row, dt, control) for row in state])
        inner, control = self._split(state, control)
        return np.concatenate([self.base.step(inner, dt, control), state[..., self._size :]], -1)

    def jacobian(self, state: Array, dt: float, control: Array | None = None) -> Array:
        (inner, control), size = self._split(state, control), self._size
        F = np.eye(len(state))
        F[:size, :size] = self.base.jacobian(inner, dt, control)
        F[:size, size:] = self._by_parameters(state, dt, control)
        return F

    def noise(self, state: Array, dt: float, control: Array | None = None) -> Array:
        (inner, control), size = self._split(state, control), self._size
        Q = np.zeros((len(state), len(state)))
        Q[:size, :size] = self.base.noise(inner, dt, control)
        if self._drifts.any():
            # A drift moves the state already within the step, as white acceleration does.
            walk, J = np.diag(self._drifts**2 * dt), self._by_parameters(state, dt, control)
            Q[:size, :size] += J @ walk @ J.T / 3
            Q[:size, size:] = J @ walk / 2
            Q[size:, :size], Q[size:, size:] = Q[:size, size:].T, walk
        return Q

    def _split(self, state: Array, control: Array | None) -> tuple[Array, Array | None]:
        """Return the state of `base` and the true control. No control has no error either."""
        if control is not None and len(self._distorted):
            control = self._errors.removed(control, state[self._size :])
        return np.ascontiguousarray(state[..., : self._size]), control

    def _by_parameters(self, state: Array, dt: float, control: Array | None) -> Array:
        """Return the derivative of the step of `base` by the parameters, at the true control."""
        inner, values = state[: self._size], state[self._size :]
        if control is None or not len(self._distorted):
            return np.zeros((self._size, len(values)))
        space, by_control = space_of(self.angles), np.zeros((self._size, len(control)))
        for index in self._distorted:
            nudge = np.zeros(len(control))
            nudge[index] = max(1.0, abs(control[index])) * (1.0 if self.linear else _NUDGE)
            more, less = (self.base.step(inner, dt, u) for u in (control + nudge, control - nudge))
            change = more - less if self.linear else space.minus(more, less)
            by_control[:, index] = change / (2 * nudge[index])
        slopes: Array = -(by_control / self._errors.scale(values)) @ self._errors.jacobian(control)
        return slopes


class AugmentedSensor:
    """The sensor `base`, which is called `label`, on a state of `model` and then the parameters."""

    def __init__(
        self, base: Sensor, label: str, model: Model, parameters: Sequence[Parameter]
    ) -> None:
        self.base, self.noise, self.dependent_share = base, base.noise, base.dependent_share
        self.components = (*model.components, *(each.name for each in distinct(parameters)))
        self._errors = Distortion(parameters, label, len(base.noise))
        self.linear, self.angles = base.linear and not self._errors.scaled, base.angles
        self.needs_rate = getattr(base, "needs_rate", False)
        size, whole = len(model.components), len(self.components)
        self._values = slice(size, whole)
        # A sighting reads the subject's state too, but has the observer's parameters.
        self._places = [*range(size), *range(whole, whole + size * isinstance(base, Sighting))]
        if base.linear and not base.angles:
            H = np.atleast_2d(base.jacobian(np.zeros(len(self._places))))
            self.angles = observed_angles(H, model.angles)

    def measure(self, state: Array) -> Array:
        true = self.base.measure(state.take(self._places, -1))
        return self._errors.applied(true, state[..., self._values])

    def jacobian(self, state: Array) -> Array:
        inner, errors = state.take(self._places), self._errors
        H = np.zeros((len(self.noise), len(state)))
        H[:, self._places] = errors.scale(state[self._values])[:, None] * self.base.jacobian(inner)
        scaled = errors.scaled
        H[:, self._values] = errors.jacobian(self.base.measure(inner)) if scaled else errors.to_bias
        return H


class AugmentedSighting(AugmentedSensor, Sighting):
    """An `AugmentedSensor` that sees another robot."""
