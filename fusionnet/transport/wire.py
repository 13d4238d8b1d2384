"""Messages as bytes. docs/wire-format.md describes the format for other implementations."""

import struct
import threading
import zlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from fusionnet.errors import InputError
from fusionnet.estimate import Estimate, trusted_estimate, zero_covariance
from fusionnet.kernels import validation
from fusionnet.limits import MAX_MESSAGE_BYTES, MAX_STATE_SIZE
from fusionnet.records import Message
from fusionnet.state import space_of, with_rotations
from fusionnet.team import Team

VERSION = 1
# Incarnations and sequence numbers stay exact in a float64.
MAX_COUNTER = 2**53

_FLOAT = np.dtype("<f8")
_ESTIMATE_HEAD = struct.Struct("<HHId")
_TOO_LONG = "oversized", f"it is longer than {MAX_MESSAGE_BYTES:,} bytes"
_FAULTS = {
    validation.MALFORMED: ("malformed", "it is damaged, or is not in fusionnet's format"),
    validation.TOO_DEEP: ("oversized", f"it is nested more than {validation.MAX_DEPTH} deep"),
    validation.TOO_MANY: ("oversized", f"it holds more than {validation.MAX_VALUES:,} values"),
    validation.NOT_FINITE: ("not-finite", "it holds NaN, infinity or a number near overflow"),
    validation.INDEFINITE: ("indefinite", "a covariance in it is not positive semi-definite"),
}


class WireError(InputError):
    """Bytes were refused. `reason` is one of a few fixed words, fit to be counted."""

    def __init__(self, reason: str, text: str) -> None:
        super().__init__(reason, text)
        self.reason = reason

    def __str__(self) -> str:
        return str(self.args[1])


def layout_text(team: Team) -> str:
    """Return what agents must agree on to understand each other: problem, rule and state."""
    states = sorted({",".join(member.model.components) for member in team.members.values()})
    return " ".join((team.problem, team.fusion.rule, *states))


def layout_of(team: Team) -> int:
    """Return the fingerprint of `layout_text` that every message carries."""
    return zlib.crc32(layout_text(team).encode())


@lru_cache(maxsize=32)
def _upper(size: int) -> NDArray[np.intp]:
    """Return the flat indices of a matrix's upper triangle, row by row."""
    return np.flatnonzero(np.triu(np.ones((size, size))))


@lru_cache(maxsize=32)
def _mirrored(size: int, part: int) -> NDArray[np.intp]:
    """Return where each entry of a covariance part is among a packed estimate's doubles."""
    count = size * (size + 1) // 2
    places = np.zeros((size, size), dtype=np.intp)
    places.flat[_upper(size)] = np.arange(count)
    places[:] = np.maximum(places, places.T) + 2 + size + part * count
    return places


@lru_cache(maxsize=32)
def _marks(angles: tuple[int, ...]) -> tuple[int, ...]:
    """Return the index of each angle, rotation and vector, rising, with its kind above it."""
    space = space_of(angles)
    kinds = enumerate((space.angles, space.rotations, space.vectors))
    marked = sorted((index, kind) for kind, indices in kinds for index in indices)
    return tuple(kind << validation.KIND_SHIFT | index for index, kind in marked)


@lru_cache(maxsize=32)
def _angles(marks: tuple[int, ...]) -> tuple[int, ...]:
    found: tuple[list[int], list[int], list[int]] = [], [], []
    for kind, index in (divmod(mark, 1 << validation.KIND_SHIFT) for mark in marks):
        found[kind].append(index)
    return with_rotations(*found)


def _pack_estimate(estimate: Estimate) -> bytes:
    mean, independent = estimate._mean, estimate._independent
    angles = estimate._angles and _marks(estimate._angles)
    size = len(mean)
    upper = _upper(size)
    split = independent is not zero_covariance(size)
    return (
        _ESTIMATE_HEAD.pack(size, 1 + split, len(angles), estimate._time)
        + mean.tobytes()
        + estimate._dependent.take(upper).tobytes()
        + (independent.take(upper).tobytes() if split else b"")
        + (struct.pack(f"<{len(angles)}H", *angles) if angles else b"")
    )


def _unpack_estimate(data: bytes) -> Estimate:
    size, parts, count, time = _ESTIMATE_HEAD.unpack_from(data)
    if size > MAX_STATE_SIZE:
        raise ValueError(f"a state has {size} components; the limit is {MAX_STATE_SIZE}")
    numbers = np.frombuffer(data, _FLOAT, len(data) // 8)
    return trusted_estimate(
        numbers[2 : 2 + size].copy(),
        numbers[_mirrored(size, 0)],
        numbers[_mirrored(size, 1)] if parts == 2 else zero_covariance(size),
        time,
        _angles(struct.unpack(f"<{count}H", data[-2 * count :])) if count else (),
    )


def _lower(value: object) -> object:
    """Turn what msgpack does not know into what it does."""
    if isinstance(value, Estimate):
        extension = validation.ESTIMATE, _pack_estimate(value)
    elif isinstance(value, np.ndarray):
        numbers = value.astype(_FLOAT, copy=False).tobytes()
        if value.ndim == 1:
            extension = validation.VECTOR, numbers
        else:
            shape = struct.pack(f"<{1 + value.ndim}I", value.ndim, *value.shape)
            extension = validation.ARRAY, shape + numbers
    elif isinstance(value, Mapping):
        return dict(value)
    elif isinstance(value, np.generic):
        return value.item()
    else:
        raise InputError(
            f"this {type(value).__name__} cannot be sent or recorded; use numbers, strings, "
            "arrays, estimates, and lists and string-keyed maps of these"
        )
    # The constructor's checks would take as long as all the rest.
    return tuple.__new__(msgpack.ExtType, extension)


def _lift(code: int, data: bytes) -> object:
    """Build the array or estimate of an extension that has passed validation."""
    if code == validation.ESTIMATE:
        return _unpack_estimate(data)
    if code == validation.VECTOR:
        return np.frombuffer(data, _FLOAT).copy()
    shape = struct.unpack_from(f"<{data[0]}I", data, 4)
    return np.frombuffer(data, _FLOAT, offset=4 + 4 * data[0]).reshape(shape).copy()


@lru_cache(maxsize=32)
def _blank(size: int, split: bool, angles: tuple[int, ...]) -> msgpack.ExtType:
    """Return an extension as long as that of any such estimate."""
    zeros = zero_covariance(size)
    like = trusted_estimate(np.zeros(size), zeros, zeros.copy() if split else zeros, 0.0, angles)
    return msgpack.ExtType(validation.ESTIMATE, _pack_estimate(like))


@lru_cache(maxsize=32)
def _blank_vector(size: int) -> object:
    return _lower(np.zeros(size))


def _lower_blank(value: object) -> object:
    if type(value) is np.ndarray and value.ndim == 1:
        return _blank_vector(len(value))
    if type(value) is not Estimate:
        return _lower(value)
    size = len(value._mean)
    return _blank(size, value._independent is not zero_covariance(size), value._angles)


class _PerThread(threading.local):
    """A packer is dear to make, and its buffer cannot be shared."""

    def __init__(self) -> None:
        self.pack = msgpack.Packer(default=_lower).pack
        self.pack_blank = msgpack.Packer(default=_lower_blank).pack


_packer = _PerThread()


def pack(tree: object) -> bytes:
    """Return the bytes of plain data with arrays and estimates in it. Tuples become lists."""
    return _packer.pack(tree)


def unpack(data: bytes, *, strict: bool = False) -> Any:
    """Return the tree that `pack` was given, or raise `WireError`.

    `strict` is for bytes from the network: it bounds their size, packed and unpacked, and
    refuses NaN, infinity and covariances that are not positive semi-definite.
    """
    if strict and len(data) > MAX_MESSAGE_BYTES:
        raise WireError(*_TOO_LONG)
    verdict = validation.validate(data, strict) if data else validation.MALFORMED
    if verdict != validation.SOUND:
        raise WireError(*_FAULTS[verdict])
    try:
        return msgpack.unpackb(data, ext_hook=_lift)
    except (ValueError, TypeError):
        raise WireError(*_FAULTS[validation.MALFORMED]) from None


def encode(message: Message, layout: int) -> bytes:
    """Return the bytes of a message, for a team whose `layout_of` is `layout`.

    Raises `WireError` if they are more than any receiver would take.
    """
    data = _packer.pack((VERSION, layout, *message))
    if len(data) > MAX_MESSAGE_BYTES:
        raise WireError(*_TOO_LONG)
    return data


def encoded_size(message: Message, layout: int) -> int:
    """Return `len(encode(message, layout))`, without writing out vectors and estimates."""
    size = len(_packer.pack_blank((VERSION, layout, *message)))
    if size > MAX_MESSAGE_BYTES:
        raise WireError(*_TOO_LONG)
    return size


def decode(data: bytes, layout: int) -> Message:
    """Return the message in `data`, or raise `WireError` if it cannot be trusted to be one."""
    return message_from(unpack(data, strict=True), layout)


def message_from(fields: object, layout: int) -> Message:
    """Return the message that an unpacked tree holds, or raise `WireError`."""
    if type(fields) is not list or not fields or type(fields[0]) is not int:
        raise WireError("malformed", "it is not a message")
    if fields[0] != VERSION:
        raise WireError("version", f"it is in wire format {fields[0]}; this is {VERSION}")
    if len(fields) != 8:
        raise WireError("malformed", f"it has {len(fields)} fields instead of 8")
    _, theirs, sender, incarnation, sequence, time, body, recipient = fields
    if not (
        type(theirs) is type(incarnation) is type(sequence) is int
        and 0 <= incarnation < MAX_COUNTER
        and 0 < sequence < MAX_COUNTER
        and type(sender) is str
        and type(time) in (float, int)
        and abs(time) < validation.MAX_TIME
        and type(body) is dict
        and (recipient is None or type(recipient) is str)
    ):
        raise WireError("malformed", "a field of the message has the wrong type or range")
    if theirs != layout:
        raise WireError("layout", "it is for another problem, rule or state")
    return Message(sender, incarnation, sequence, float(time), body, recipient)
