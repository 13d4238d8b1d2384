"""An MQTT broker on loopback, for the length of one run."""

import asyncio
import contextlib
import importlib.util
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from fusionnet.errors import InputError, RunError
from fusionnet.transport.processes import child_process

_HOST = "127.0.0.1"
_START_SECONDS = 60.0
# Where systems put mosquitto, and leave it off an ordinary user's PATH.
_SBIN = "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"


@contextlib.contextmanager
def local_broker(port: int | None = None) -> Iterator[str]:
    """Run mosquitto if it is installed, or else amqtt, and give its URL."""
    with socket.create_server((_HOST, 0)) as probe:
        port = port or int(probe.getsockname()[1])
    with contextlib.ExitStack() as running:
        with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w+") as log:
            command = _command(port, Path(folder))
            broker = running.enter_context(child_process(command, stdout=log, stderr=log))
            if not wait_for_port(port, broker):
                log.seek(0)
                raise RunError(f"the MQTT broker did not start: {log.read()[-1000:].strip()}")
        yield f"mqtt://{_HOST}:{port}"


def wait_for_port(port: int, server: "subprocess.Popen[bytes]") -> bool:
    """Wait until `server` listens on a loopback port. Return False if it ends or never does."""
    deadline = time.monotonic() + _START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection((_HOST, port), timeout=1):
            return True
        time.sleep(0.02)
    return False


def _command(port: int, folder: Path) -> list[str]:
    if mosquitto := shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), *_SBIN])):
        settings = folder / "mosquitto.conf"
        settings.write_text(
            f"listener {port} {_HOST}\nallow_anonymous true\nset_tcp_nodelay true\n"
            "max_queued_messages 100000\nlog_type error\n"
        )
        return [mosquitto, "-c", str(settings)]
    if importlib.util.find_spec("amqtt") is None:
        raise InputError(
            "there is no MQTT broker: give yours with --broker URL, install mosquitto, "
            "or install fusionnet with the extra broker"
        )
    return [sys.executable, "-P", "-m", __name__, str(port)]


async def _serve(port: int) -> None:
    from amqtt.broker import Broker

    listeners = {"default": {"type": "tcp", "bind": f"{_HOST}:{port}"}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    await Broker({"listeners": listeners, "plugins": plugins}).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1])))
