"""What tests of real sockets share. Everything here stays on loopback."""

import asyncio
import contextlib
import os
import shutil
import socket
import subprocess
import sys
import time
from collections import Counter
from itertools import islice

import pytest

from fusionnet.transport.broker import wait_for_port
from fusionnet.transport.processes import child_process

MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin")
FUSIONNET = [sys.executable, "-m", "fusionnet"]
PATIENCE = 60.0

needs_mosquitto = pytest.mark.skipif(MOSQUITTO is None, reason="mosquitto is not installed")
needs_broker_with_tls = pytest.mark.skipif(
    not (MOSQUITTO and shutil.which("openssl")), reason="mosquitto or openssl is not installed"
)


def choose_broker(monkeypatch, kind):
    """Make `local_broker` start this kind."""
    if kind == "mosquitto" and MOSQUITTO is None:
        pytest.skip("mosquitto is not installed")
    found = MOSQUITTO if kind == "mosquitto" else None
    monkeypatch.setattr(shutil, "which", lambda name, **_: found)


def _unused_ports():
    """Yield ports from below those that the kernel hands out, so that none is taken meanwhile."""
    # The processes of one `make test` each have a range of their own.
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    block = 32 + int(worker.removeprefix("gw")) % 12 if worker else os.getpid() % 30
    for port in range(10_000 + 500 * block, 32_768):
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        yield port


_ports = _unused_ports()


def free_ports(count):
    return list(islice(_ports, count))


def wait_until(condition, patience=PATIENCE):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


async def until(condition, meanwhile=lambda: None, patience=PATIENCE):
    async with asyncio.timeout(patience):
        while not condition():
            meanwhile()
            await asyncio.sleep(0.02)


@contextlib.contextmanager
def fleet_broker(folder, port):
    """Run mosquitto as the output of `fusionnet fleet` says to."""
    command = [MOSQUITTO, "-c", "mosquitto.conf"]
    with child_process(command, cwd=folder, stderr=subprocess.DEVNULL) as broker:
        assert wait_for_port(port, broker)
        yield


class Ear:
    """A listener that keeps what it is told."""

    def __init__(self):
        self.frames = []
        self.departed = []
        self.troubles = Counter()

    def receive(self, sender, data):
        self.frames.append((sender, data))

    def gone(self, sender):
        self.departed.append(sender)

    def trouble(self, kind, text):
        self.troubles[kind] += 1
