"""The geometry of a state or a reading: ⊞, ⊟ and the mean.

Everything that adds a correction to a state, or subtracts two states or readings, does it here.
Covariances describe the steps that `plus` takes and `minus` returns. A component is a plain number,
an angle, or one of the three of a rotation vector. A rotation's step is about the world's axes:
R ⊞ δ = Exp(δ) R.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import import_module
from typing import Any, Self

import numpy as np

from fusionnet.arrays import Array, read_only

# A mean of rotations that has just moved by less, in radians, needs only its last step.
_SETTLED = 1e-10


class AnglesAndRotations(tuple[int, ...]):
    """The indices of a state's angles, which stand wherever those do, for one with rotations too.

    `rotations` has the first index of each rotation vector. `vectors` has that of each position
    or velocity that belongs to the next rotation after it, and so turns with it as one pose.
    """

    rotations: tuple[int, ...]
    vectors: tuple[int, ...]

    def __new__(
        cls, angles: Iterable[int], rotations: Iterable[int], vectors: Iterable[int]
    ) -> Self:
        marks = super().__new__(cls, angles)
        marks.rotations, marks.vectors = tuple(rotations), tuple(vectors)
        return marks

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self), self.rotations, self.vectors

    def __bool__(self) -> bool:
        return True

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.__getnewargs__() == other.__getnewargs__()

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.__getnewargs__())

    def __repr__(self) -> str:
        return f"AnglesAndRotations{self.__getnewargs__()}"


def with_rotations(
    angles: Iterable[int], rotations: Sequence[int], vectors: Iterable[int] = ()
) -> tuple[int, ...]:
    """Return the `angles` of a state that also has these rotations, if any."""
    if not rotations:
        return tuple(sorted(angles))
    belonging = (index for index in vectors if index < max(rotations))
    return AnglesAndRotations(sorted(angles), sorted(rotations), sorted(belonging))


@dataclass(frozen=True, slots=True)
class Space:
    """Vectors of shape (..., n) whose components are plain, apart from `angles` and `rotations`."""

    angles: tuple[int, ...] = ()
    rotations: tuple[int, ...] = ()
    vectors: tuple[int, ...] = ()

    def plus(self, state: Array, step: Array) -> Array:
        """Return state ⊞ step: the state that lies `step` away."""
        total = state + step
        for first in self.rotations:
            part = ..., slice(first, first + 3)
            total[part] = _rotations().composed(step[part], state[part])
        return self._wrapped(total) if self.angles else total

    def minus(self, state: Array, origin: Array) -> Array:
        """Return state ⊟ origin: the shortest step from `origin` to `state`."""
        step = state - origin
        for first in self.rotations:
            part = ..., slice(first, first + 3)
            step[part] = _rotations().composed(state[part], -origin[part])
        return self._wrapped(step) if self.angles else step

    def mean(self, weights: Array, points: Array) -> tuple[Array, Array]:
        """Return the weighted mean of points, shape (k, n), and each point ⊟ that mean."""
        # Sums of differences keep the precision that sums of large coordinates would lose.
        reference = points[weights.argmax()].copy()
        for index in self.angles:
            reference[index] = np.angle(weights @ np.exp(1j * points[:, index]))
        # The mean of rotations is found by iteration, as the point from which the steps cancel.
        for _ in range(8 if self.rotations else 0):
            reference = self.plus(reference, step := weights @ self.minus(points, reference))
            if max(abs(step[first : first + 3]).max() for first in self.rotations) < _SETTLED:
                break
        deviations = self.minus(points, reference)
        shift = weights @ deviations
        return self.plus(reference, shift), deviations - shift

    def unwrapped(self, states: Sequence[Array]) -> list[Array]:
        """Return copies whose angles are within π of their circular mean, to be mixed linearly."""
        copies = [state.copy() for state in states]
        for index in self.angles:
            values = [state.item(index) for state in copies]
            centre = math.atan2(math.fsum(map(math.sin, values)), math.fsum(map(math.cos, values)))
            for state, value in zip(copies, values, strict=True):
                state[index] = value - math.tau * round((value - centre) / math.tau)
        return copies

    def normalised(self, state: Array) -> Array:
        """Return the same state in its usual form: angles in (−π, π], rotations of at most π."""
        if self.rotations:
            return self.plus(state, np.zeros(state.shape[-1]))
        return self._wrapped(state.copy()) if self.angles else state

    def step_jacobian(self, step: Array) -> Array:
        """Return J such that x ⊞ (step + e) = (x ⊞ step) ⊞ J e, for any x and a small e."""
        J = np.tile(np.eye(step.shape[-1]), (*step.shape[:-1], 1, 1))
        for first in self.rotations:
            part = slice(first, first + 3)
            J[..., part, part] = _rotations().left_jacobian(step[..., part])
        return J

    def invariant_correction(self, state: Array, step: Array) -> tuple[Array, Array]:
        """Return a state after a filter's correction, and M, which takes its covariance to M P Mᵀ.

        This is the right-invariant extended filter (Barrau and Bonnabel, 2017) in ordinary
        coordinates. Turning the whole world about an axis u moves a vector p by u × p. M keeps
        that direction of the error the same motion while p is corrected, so that readings which
        cannot show it do not seem to.
        """
        step, M, rotations = step.copy(), np.eye(len(step)), _rotations()
        for first in self.vectors:
            rotation = next(index for index in self.rotations if index > first)
            vector, turn = slice(first, first + 3), slice(rotation, rotation + 3)
            step[vector] = rotations.left_jacobian(step[turn]).dot(step[vector])
            M[vector, turn] = rotations.cross_matrix(-step[vector])
        return self.plus(state, step), M

    def hides_yaw(self, state: Array, H: Array) -> bool:
        """Return whether a reading with this Jacobian stays as it is if the world turns about z."""
        turning = np.zeros(len(state))
        turning[np.add(self.rotations, 2)] = 1.0
        for first in self.vectors:
            turning[first : first + 2] = -state[first + 1], state[first]
        return bool((abs(H.dot(turning)) <= 1e-6 * abs(H).dot(abs(turning))).all())

    def _wrapped(self, state: Array) -> Array:
        for index in self.angles:
            if state.ndim > 1:
                state[..., index] -= math.tau * np.ceil((state[..., index] - math.pi) / math.tau)
            elif math.pi <= abs(angle := state.item(index)) < math.inf:
                state[index] = angle - math.tau * math.ceil((angle - math.pi) / math.tau)
        return state


@lru_cache(maxsize=256)
def space_of(angles: tuple[int, ...]) -> Space:
    """Return the space in which these components are angles, with any rotations that they carry."""
    if isinstance(angles, AnglesAndRotations):
        return Space(tuple(angles), angles.rotations, angles.vectors)
    return Space(angles)


def selected_angles(angles: tuple[int, ...], places: Sequence[int]) -> tuple[int, ...]:
    """Return the `angles` of the components at `places`. A rotation counts only if it is whole."""
    if not angles:
        return ()
    space, places = space_of(angles), list(places)

    def triples(firsts: Sequence[int]) -> list[int]:
        wanted = [[first, first + 1, first + 2] for first in firsts]
        return [index for index in range(len(places)) if places[index : index + 3] in wanted]

    own = (index for index, place in enumerate(places) if place in space.angles)
    return with_rotations(own, triples(space.rotations), triples(space.vectors))


def observed_rotations(matrix: Array, angles: tuple[int, ...]) -> tuple[int, ...]:
    """Return the first of each three rows of matrix · state that are one of its rotations."""
    if not space_of(angles).rotations:
        return ()
    picks = [int(row.argmax()) if row.max() == abs(row).sum() == 1 else -1 for row in matrix]
    return space_of(selected_angles(angles, picks)).rotations


def joined_angles(parts: Iterable[tuple[tuple[int, ...], int]]) -> tuple[int, ...]:
    """Return the `angles` of states one after the other, given the angles and the size of each."""
    found: tuple[list[int], list[int], list[int]] = [], [], []
    first = 0
    for angles, size in parts:
        space = space_of(sorted_angles(angles))
        for indices, own in zip(found, (space.angles, space.rotations, space.vectors), strict=True):
            indices += [first + index for index in own]
        first += size
    return with_rotations(*found)


def sorted_angles(angles: Iterable[int]) -> tuple[int, ...]:
    """Return the `angles` that a model declares, as an estimate holds them."""
    return angles if isinstance(angles, AnglesAndRotations) else tuple(sorted(angles))


@lru_cache(maxsize=256)
def angle_mask(angles: tuple[int, ...], size: int) -> Array:
    """Return 1 for each component of an angle or a rotation and 0 for others, for the kernels."""
    turns = [first + axis for first in space_of(angles).rotations for axis in range(3)]
    return read_only(np.isin(np.arange(size), [*angles, *turns]).astype(np.float64))


@cache
def _rotations() -> Any:
    """Only a state that has rotations need load the compiler."""
    return import_module("fusionnet.rotations")
