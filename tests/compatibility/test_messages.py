"""Today's agents and those of release 0.1.0 understand each other."""

import json
import os
import pickle
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from itertools import count
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest

from fusionnet.transport.wire import unpack
from tests.compatibility import peer
from tests.compatibility.conftest import RELEASED
from tests.conftest import ROOT
from tests.transport.rig import FUSIONNET, free_ports

LOGS = msgpack.unpackb((RELEASED / "messages.msgpack").read_bytes())
TRACKING = [pair for pair in peer.PAIRS if pair.startswith("multi-target")]


def assert_same_form(new, old, where="message"):
    """All is as it was, but for the values of real numbers, and keys that a receiver ignores."""
    assert type(new) is type(old), where
    if isinstance(old, dict):
        for key in old:
            assert_same_form(new[key], old[key], f"{where}.{key}")
    elif isinstance(old, msgpack.ExtType):
        assert (new.code, len(new.data)) == (old.code, len(old.data)), where
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_same_form(*pair, f"{where}[{index}]")
    elif not isinstance(old, float):
        assert new == old, where


def assert_same_means(pair, new, old):
    """The treatment of nonlinear problems may improve, and trackers now fuse more warily."""
    assert np.shape(new) == np.shape(old)
    if pair not in TRACKING:
        assert np.allclose(new, old, rtol=0, atol=1e-9 if "single-target" in pair else 0.1)


def assert_takes_over_the_tracks(receiver, log):
    """A station with no scans of its own has exactly the tracks that it is first sent."""
    step = next(step for step in log if msgpack.unpackb(step["sent"][0][1])[6]["tracks"])
    frame = step["sent"][0][1]
    sent = [track[1].mean for track in unpack(frame)[6]["tracks"]]
    receiver.publish(step["time"], [])
    found = receiver.fuse(step["time"], [frame])["means"]
    assert np.shape(found) == np.shape(sent)
    assert np.allclose(found, sent, rtol=0, atol=1e-9)


@pytest.mark.parametrize("pair", TRACKING)
def test_ours_takes_over_the_tracks_of_a_released_agent(pair):
    assert_takes_over_the_tracks(peer.Peer(pair, "a0"), LOGS[pair]["a1"])


@pytest.mark.parametrize("pair", peer.PAIRS)
def test_in_the_place_of_a_released_agent_ours_fuses_and_answers_as_it_did(pair):
    for name, log in LOGS[pair].items():
        ours = peer.Peer(pair, name)
        assert sum(len(step["fused"]) for step in log) >= 3
        for step in log:
            sent = ours.publish(step["time"], step["inputs"])
            result = ours.fuse(step["time"], step["heard"])
            assert (result["fused"], result["rejected"]) == (step["fused"], [])
            assert_same_means(pair, result["means"], step["means"])
            new, old = sent + result["replies"], step["sent"] + step["replies"]
            assert_same_form(*([msgpack.unpackb(data) for _, data in side] for side in (new, old)))


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """Return how to start Python with the released code, which is interpreted to save compiling."""
    folder = tmp_path_factory.mktemp("release")
    unpack = f"git archive 1f24b31 fusionnet scenarios | tar -x -C '{folder}'"
    subprocess.run(unpack, shell=True, cwd=ROOT, capture_output=True)
    if not (folder / "fusionnet").exists():
        pytest.skip("the release is not in this copy's git history")
    return {
        "cwd": folder,
        "env": os.environ | {"PYTHONPATH": str(folder), "NUMBA_DISABLE_JIT": "1"},
    }


@pytest.fixture(scope="module")
def released_peer(release):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, peer.__file__], **pipes, **release) as server:

        def call(who, method, *arguments):
            pickle.dump((who, method, arguments), server.stdin)
            server.stdin.flush()
            return pickle.load(server.stdout)

        def start(pair, name):
            who = pair, name, next(serials)
            publish, fuse = (partial(call, who, method) for method in ("publish", "fuse"))
            return SimpleNamespace(publish=publish, fuse=fuse)

        serials = count()
        yield start


@pytest.mark.parametrize("old", [["a1"], ["a0", "a2"]], ids=["old middle", "old ends"])
@pytest.mark.parametrize("pair", peer.PAIRS)
def test_a_mixed_fleet_fuses_as_one_of_our_own(pair, old, released_peer):
    steps = peer.inputs_of(pair)
    pure = peer.converse({name: peer.Peer(pair, name) for name in peer.NAMES}, steps)
    peers = {name: (released_peer if name in old else peer.Peer)(pair, name) for name in peer.NAMES}
    for name, log in peer.converse(peers, steps).items():
        assert [step["fused"] for step in log] == [step["fused"] for step in pure[name]]
        assert any(step["fused"] for step in log)
        assert log[-1]["rejected"] == []
        assert_same_means(pair, log[-1]["means"], pure[name][-1]["means"])


@pytest.mark.parametrize(
    ("pair", "short"), [("crowd ledger", "table"), ("localization ledger", "brief")]
)
def test_a_ledger_keeps_its_short_forms_from_a_released_neighbour(pair, short, released_peer):
    steps = peer.inputs_of(pair)
    pure = peer.converse({name: peer.Peer(pair, name) for name in peer.NAMES}, steps)
    peers = {
        name: (released_peer if name == "a0" else peer.Peer)(pair, name) for name in peer.NAMES
    }
    mixed = peer.converse(peers, steps)
    sent = [message for step in mixed["a1"] for message in step["sent"]]
    assert {to for to, frame in sent if short in unpack(frame)[6]} == {"a2"}
    for name, log in mixed.items():
        assert log[-1]["rejected"] == []
        tolerance = 1e-9 if short == "table" else 0.1
        np.testing.assert_allclose(log[-1]["means"], pure[name][-1]["means"], atol=tolerance)


@pytest.mark.parametrize("pair", TRACKING)
def test_a_released_agent_takes_over_our_tracks(pair, released_peer):
    log = peer.converse({name: peer.Peer(pair, name) for name in peer.NAMES}, peer.inputs_of(pair))
    assert_takes_over_the_tracks(released_peer(pair, "a0"), log["a1"])


@pytest.mark.realtime
def test_a_released_agent_and_ours_fuse_over_zeromq(release, tmp_path):
    line = [*FUSIONNET, "agent", "ring-tracking", "--agents", "2", "--input", "none", "--no-record"]
    line += [f'--set=agents.a{i}.address="127.0.0.1:{p}"' for i, p in enumerate(free_ports(2))]
    line += ["--duration", "60"]
    with ExitStack() as stack:
        agents = {}
        for name, how in {"a0": release, "a1": {"cwd": tmp_path}}.items():
            started = subprocess.Popen([*line, "--id", name], stdout=subprocess.PIPE, **how)
            agents[name] = stack.enter_context(started)
            stack.callback(started.terminate)
        for name, other in ("a0", "a1"), ("a1", "a0"):
            assert any(json.loads(text)["fused"] == [other] for text in agents[name].stdout)
