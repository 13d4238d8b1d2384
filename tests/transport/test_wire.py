import struct
import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fusionnet.errors import InputError
from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.limits import MAX_MESSAGE_BYTES
from fusionnet.records import Control, Message, Reading, Step
from fusionnet.transport.steps import step_from
from fusionnet.transport.wire import WireError, decode, encode, encoded_size, pack, unpack

LAYOUT = 0xC0FFEE
ESTIMATE = Estimate([1, 2, 3], [[4, 1, 0], [1, 3, 1], [0, 1, 2]], [1, 0, 5], time=1.5, angles=[2])


def carrying(body):
    return pack([1, LAYOUT, "a", 7, 3, 1.5, body, None])


def unchecked(dependent, mean=(0.0, 0.0), angles=()):
    matrix = np.array(dependent, dtype=float)
    return trusted_estimate(np.array(mean), matrix, np.zeros_like(matrix), 0.0, angles)


def test_a_message_comes_back_as_it_went():
    body = {"estimate": ESTIMATE, "anchor": ESTIMATE.as_dependent(), "scan": np.eye(2, 3).T}
    message = decode(encode(Message("é", 7, 3, 1.5, body, "b"), LAYOUT), LAYOUT)
    assert message._replace(body=None) == Message("é", 7, 3, 1.5, None, "b")
    assert repr(message.body) == repr(body)


def test_the_size_of_a_message_is_that_of_its_bytes():
    turned = Estimate(np.zeros(30), 1.0, rotations=[3], angles=[0])
    for body in (
        {},
        {"a": ESTIMATE, "b": [ESTIMATE.as_dependent(), turned], "c": [np.eye(3), np.ones(2, int)]},
    ):
        message = Message("a", 7, 3, 1.5, body)
        assert encoded_size(message, LAYOUT) == len(encode(message, LAYOUT))


@given(
    st.recursive(
        st.none()
        | st.booleans()
        | st.integers(-(2**63), 2**64 - 1)
        | st.floats(allow_nan=False, allow_infinity=False)
        | st.text(max_size=300),
        lambda inner: st.lists(inner, max_size=20) | st.dictionaries(st.text(), inner),
        max_leaves=30,
    )
)
def test_any_plain_tree_passes(tree):
    assert unpack(msgpack.packb(tree), strict=True) == tree


@pytest.mark.parametrize("shape", [(), (0,), (1,), (2,), (0, 2), (40, 3), (9000,), (2, 1, 2, 3)])
def test_arrays_keep_their_shape(shape):
    array = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    np.testing.assert_array_equal(unpack(pack(array)), array.astype(float), strict=True)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "malformed"),
        (b"\xc1", "malformed"),
        (carrying({})[:-1], "malformed"),
        (carrying({}) + b"\0", "malformed"),
        (b"\xdd\xff\xff\xff\xff", "malformed"),
        (carrying({1: 2}), "malformed"),
        (carrying({"x": b"pickle"}), "malformed"),
        (carrying({"x": msgpack.Timestamp(1)}), "malformed"),
        (carrying({"x": msgpack.ExtType(2, struct.pack("<3I", 2, 5, 5))}), "malformed"),
        (carrying({"x": unchecked(np.eye(2), angles=(2,))}), "malformed"),
        (carrying({"x": unchecked(np.eye(257), np.zeros(257))}), "malformed"),
        (pack([1, LAYOUT, "a", 0, 0, 0.0, {}, None]), "malformed"),
        (pack([1, LAYOUT, "a", 0, 1, "noon", {}, None]), "malformed"),
        (pack([1, np.zeros(3), "a", 0, 1, 0.0, {}, None]), "malformed"),
        (pack([2, "a new format"]), "version"),
        (encode(Message("a", 0, 1, 0.0, {}), LAYOUT + 1), "layout"),
        (carrying({"x": "x" * MAX_MESSAGE_BYTES}), "oversized"),
        (carrying({"x": np.zeros((2**31, 0))}), "oversized"),
        (b"\x91" * 5000 + b"\0", "oversized"),
        (carrying({"x": float("nan")}), "not-finite"),
        (msgpack.packb([-float("inf")], use_single_float=True), "not-finite"),
        (carrying({"x": np.array([[1.0, np.inf]])}), "not-finite"),
        (carrying({"x": unchecked(np.eye(2), (1e300, 0.0))}), "not-finite"),
        (carrying({"x": unchecked([[1, 2], [2, 1]])}), "indefinite"),
        (carrying({"x": unchecked([[-1e-12, 0], [0, 1]])}), "indefinite"),
        (carrying({"x": unchecked([[0, 1e-9], [1e-9, 1]])}), "indefinite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused_with_its_reason(data, reason):
    with pytest.raises(WireError) as caught:
        decode(data, LAYOUT)
    assert caught.value.reason == reason


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_definiteness_agrees_with_the_eigenvalues_in_any_units(scale):
    rng = np.random.default_rng(1)
    for lowest in [0.0, 1e-3, -1e-3] * 20:
        basis = np.linalg.qr(rng.normal(size=(5, 5)))[0] * scale ** rng.random((5, 1))
        data = pack(unchecked(basis * [lowest, 1, 2, 3, 4] @ basis.T, np.zeros(5)))
        if lowest < 0:
            with pytest.raises(WireError, match="semi-definite"):
                unpack(data, strict=True)
        else:
            unpack(data, strict=True)


def test_a_megabyte_of_empty_maps_is_never_unpacked():
    data = carrying({"x": [{}] * 2**20})
    decode(carrying({}), LAYOUT)
    tracemalloc.start()
    with pytest.raises(WireError, match="values"):
        decode(data, LAYOUT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000


def test_damage_gives_a_refusal_or_a_valid_message():
    good = carrying({"estimate": ESTIMATE, "rows": np.ones((2, 2)), "seen": [["b", 1, 2.0]]})
    rng = np.random.default_rng(2)
    refused = 0
    for _ in range(3000):
        data = bytearray(good)
        data[rng.integers(len(data))] = rng.integers(256)
        try:
            estimate = decode(bytes(data), LAYOUT).body.get("estimate")
        except WireError:
            refused += 1
            continue
        if isinstance(estimate, Estimate):
            Estimate(estimate.mean, estimate.covariance, angles=estimate.angles)
    assert 300 < refused < 2700


def test_an_object_that_is_not_plain_data_is_named():
    with pytest.raises(InputError, match="this set cannot be sent"):
        carrying({"x": {1, 2}})


def test_a_message_that_nobody_would_take_is_not_sent():
    with pytest.raises(WireError, match="longer than"):
        encode(Message("a", 7, 3, 1.5, {"x": np.zeros(2**18)}), LAYOUT)


def test_a_step_keeps_missing_values():
    inputs = (
        Reading(1.0, "gps", np.array([np.nan, 2.0]), np.eye(2), "b"),
        Control(1.0, np.ones(2)),
    )
    step = Step("a", 2, 1.5, ESTIMATE, {"t": ESTIMATE}, None, inputs, (("b", 1.4),), 2, 300, True)
    assert repr(step_from(unpack(pack(step)))) == repr(step)
    with pytest.raises(WireError):
        step_from(unpack(pack(step._replace(tracks={"t": 1}))))
