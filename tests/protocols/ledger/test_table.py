"""Readings that go as the rows of an array, against filterpy on the same readings."""

import zlib

import numpy as np
import pytest

from fusionnet.records import Message, Reading
from tests.protocols.bench import PERIOD, Bench, assert_equal, reading

AGENTS = 12
MIXED = {"agents.a3.sensors.fix": {"kind": "position", "sigma": 0.5}}


def crowd(**keys):
    return Bench("ledger", agents=AGENTS, topology="grid", set={"fusion.window": 3.0, **keys})


def tables(bench):
    return [message for message, _ in bench.sent if "table" in message.body]


def test_all_reach_the_optimum_through_loss_and_a_restart():
    bench, random = crowd(), np.random.default_rng(1)
    bench.lose = lambda message, receiver: random.random() < 0.2
    bench.run(4)
    # Neither of these fits a row.
    bench.give("a2", reading(bench.time + PERIOD / 2, 0.3, noise=np.array([[0.25]])))
    bench.agents["a5"].take(reading(bench.time + PERIOD / 2, np.nan))
    bench.run(2)
    bench.restart("a7")
    bench.lose = lambda message, receiver: False
    bench.run(12, sensing=False)
    assert any(message.body["items"] for message in tables(bench))
    assert not any(key.startswith("rejected") for key in bench.counts)
    for name in bench.agents.keys() - {"a7"}:
        assert_equal(bench.estimates[name], bench.optimum())


def test_a_reading_that_comes_in_both_forms_counts_once():
    """a5 hides that it takes rows, so its entries come and go as lists."""
    bench = crowd()

    def hide(message, receiver):
        if "a5" in (message.sender, receiver):
            message.body.pop("sensors")
        return False

    bench.lose = hide
    bench.run(4)
    bench.run(8, sensing=False)
    assert not any("a5" in (message.sender, message.recipient) for message in tables(bench))
    assert tables(bench)
    for estimate in bench.estimates.values():
        assert_equal(estimate, bench.optimum())


def test_sensors_of_different_sizes_share_a_table():
    results = []
    for hidden in False, True:
        bench = crowd(**MIXED)
        bench.lose = lambda message, _, hide=hidden: hide and not message.body.pop("sensors")
        for step in range(1, 7):
            bench.agents["a3"].take(Reading(step * PERIOD, "fix", np.array([0.1 * step, -1.0])))
            bench.run(1)
        assert {m.body["table"].shape[1] for m in tables(bench)} == (set() if hidden else {5})
        results.append([np.append(e.mean, e.covariance) for e in bench.estimates.values()])
    np.testing.assert_allclose(*results, atol=1e-9)


def message_to_a0(bench, table, **keys):
    """Write a message as docs/wire-format.md says."""
    text = "".join(f"{name}\0sensor\x001\0" for name in sorted(bench.agents))
    body = {"anchor": bench.team.members["a1"].prior, "items": [], "after": 0, "through": 1}
    body |= {"sensors": zlib.crc32(text.encode()), "table": table, **keys}
    return Message("a1", 0, 1, PERIOD, body, "a0")


@pytest.mark.parametrize("twice", [False, True], ids=["alone", "also as an item"])
def test_a_row_is_read_as_the_format_says_and_counts_once(twice):
    bench = crowd()
    agent, place = bench.agents["a0"], sorted(bench.agents).index("a4")
    row = [AGENTS + place, 0.0, PERIOD, 2.5]
    agent.publish(PERIOD)
    plain = ["a4", 0, 1, PERIOD, [2.5], "sensor", None, None]
    table = np.array([row, [row[0], -0.0, *row[2:]]])
    agent.receive(message_to_a0(bench, table, items=[plain] * twice))
    bench.steps, bench.taken = 1, [("a4", reading(PERIOD, 2.5))]
    assert_equal(agent.fuse(PERIOD)[0].estimate, bench.optimum())


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ([[12.0, 0.0, 0.1, 1.0]], {}),
        (np.array([12.0, 0.0, 0.1, 1.0]), {}),
        (np.array([[12.0, 0.0, 0.1]]), {}),
        (np.array([[12.5, 0.0, 0.1, 1.0]]), {}),
        (np.array([[-1.0, 0.0, 0.1, 1.0]]), {}),
        (np.array([[12.0, 2.0**53, 0.1, 1.0]]), {}),
        (np.array([[12.0, 0.0, 0.2, 1.0]]), {}),
        (np.array([[12.0, 0.0, 0.1, 1e60]]), {}),
        (np.zeros((4097, 4)), {}),
        (np.array([[12.0, 0.0, 0.1, 1.0]]), {"sensors": 7}),
    ],
)
def test_a_malformed_table_is_refused(table, keys):
    bench = crowd()
    bench.agents["a0"].publish(PERIOD)
    bench.agents["a0"].receive(message_to_a0(bench, table, **keys))
    assert bench.counts == {"rejected: malformed body": 1}
