"""`fusionnet agent` and `fusionnet monitor`, as processes."""

import asyncio
import contextlib
import json
import os
import signal
import subprocess
import time

import aiomqtt
import numpy as np
import psutil
import pytest

from fusionnet import LiveAgent
from fusionnet.estimate import Estimate
from fusionnet.fleet.deployment import Deployment
from fusionnet.fleet.monitoring import FleetMonitor
from fusionnet.fleet.service import serve
from fusionnet.limits import MAX_MESSAGE_BYTES
from fusionnet.recording.folder import RunFolder
from fusionnet.scenario import load_scenario
from fusionnet.scenario.fleet import parse_broker
from fusionnet.transport.broker import local_broker
from fusionnet.transport.processes import child_process
from fusionnet.transport.wire import decode, layout_of, pack
from tests.fleet.rig import fleet_keys, fusing, host_folders, lines_of, posing_as, saved
from tests.transport.rig import FUSIONNET, until, wait_until

pytestmark = pytest.mark.realtime


@contextlib.contextmanager
def started(folder, name, *arguments, stdin=subprocess.DEVNULL):
    """Run an agent, with its estimates in `out` and its log in `log`, until it has stepped."""
    out = folder / "out"
    out.unlink(missing_ok=True)
    with out.open("w") as output, (folder / "log").open("w") as log:
        command = [*FUSIONNET, "agent", *map(str, arguments), "--id", name]
        with child_process(command, cwd=folder, stdin=stdin, stdout=output, stderr=log) as agent:
            wait_until(lambda: lines_of(out) or agent.poll() is not None)
            assert agent.poll() is None, (folder / "log").read_text()
            yield agent


def test_json_lines_in_and_out_then_a_clean_end(tmp_path):
    folder = host_folders(tmp_path / "fleet", fleet_keys()) / "a"
    with started(folder, "a", "scenario.toml", stdin=subprocess.PIPE) as agent:
        agent.stdin.write(
            b'not json\n\n{"reading": [1]}\n{"readng": [1, 2]}\n' + b"x" * (MAX_MESSAGE_BYTES + 9)
            + b'\n\xef\xbb\xbf{"reading": [3, null], "noise": 0.0001}\r\n'
        )  # fmt: skip
        agent.stdin.close()
        wait_until(lambda: lines_of(folder / "out")[-1]["state"]["x"] > 2.99)
        count = len(lines_of(folder / "out"))
        wait_until(lambda: len(lines_of(folder / "out")) > count + 3)
        agent.send_signal(signal.SIGTERM)
        assert agent.wait(30) == 0
    last, log = lines_of(folder / "out")[-1], (folder / "log").read_text()
    assert (last["agent"], last["state"]["y"], np.shape(last["covariance"])) == ("a", 0, (2, 2))
    assert log.count("an input is skipped") == 4
    assert "did you mean 'reading'" in log
    (recording,) = (folder / "recordings").iterdir()
    assert recording.read_bytes().endswith(b"\x89MCAP0\r\n")
    secret = (folder / "keys" / "secret.key").read_text().strip()
    assert secret not in log
    assert secret.encode() not in recording.read_bytes()


@pytest.mark.parametrize("option", ["--input", "--output"])
@pytest.mark.parametrize("path", ["absent/file", "."])
def test_a_stream_that_cannot_be_opened_is_refused_at_the_start(command, option, path):
    result = command("agent", "rumour", "--id", "a", option, path, "--duration", 0)
    assert result.status == 2
    assert f"{path} is not a file or a named pipe" in result.error


def test_after_kill_9_the_recording_lacks_at_most_a_second_and_the_agent_resumes(tmp_path):
    path = saved(tmp_path, fleet_keys("a"))
    os.mkfifo(tmp_path / "inputs")
    with started(tmp_path, "a", path, "--input", "inputs") as agent:
        for axis, line in (("x", '{"reading": [3, null]}\n'), ("y", '{"reading": [null, 4]}\n')):
            (tmp_path / "inputs").write_text(line)
            wait_until(lambda axis=axis: lines_of(tmp_path / "out")[-1]["state"][axis])
        count = len(lines_of(tmp_path / "out"))
        wait_until(lambda: len(lines_of(tmp_path / "out")) > count + 25)
        agent.kill()
    printed = lines_of(tmp_path / "out")
    frames = list(RunFolder(tmp_path / "recordings").frames())
    assert frames[-1].time > printed[-1]["time"] - 1
    assert sum(len(frame.steps[0].inputs) for frame in frames) == 2
    with LiveAgent(path, "a", record=tmp_path / "recordings") as again:
        assert next(iter(again)).estimate.mean == pytest.approx([3, 4], abs=0.1)


async def test_the_broker_announces_an_agent_that_was_killed(tmp_path):
    with local_broker() as url, started(tmp_path, "a", "rumour", "--broker", url) as agent:
        async with aiomqtt.Client(*parse_broker(url).address) as client, asyncio.timeout(60):
            await client.subscribe("fusionnet/rumour/a/all")
            await client.subscribe("fusionnet/rumour/a/gone")
            await anext(client.messages)
            agent.kill()
            async for message in client.messages:
                if message.topic.matches("+/+/+/gone"):
                    break
    assert message.payload == b""


async def test_inputs_estimates_and_truth_over_mqtt_topics():
    keys = fleet_keys("a")
    with local_broker() as url:
        agent = LiveAgent(keys, "a", broker=url, record=None)
        watcher = FleetMonitor(agent.deployment, "mqtt")
        tasks = [
            asyncio.create_task(c) for c in (serve(agent, "mqtt", "mqtt", None), watcher.run())
        ]
        async with aiomqtt.Client(*agent.deployment.broker.address) as client, asyncio.timeout(60):
            await client.subscribe("fusionnet/trial/a/estimates")
            async for message in client.messages:
                await client.publish("fusionnet/trial/a/inputs", '{"reading": [3, 4]}')
                await client.publish("fusionnet/trial/monitor/truth", '{"state": {"x": 3, "y": 4}}')
                if (
                    watcher.summary().verdict != "undecided"
                    and json.loads(message.payload)["state"]["x"]
                ):
                    break
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    assert json.loads(message.payload)["state"] == pytest.approx({"x": 3, "y": 4}, abs=0.1)
    assert watcher.summary().verdict == "consistent"


@pytest.mark.parametrize(
    ("rule", "verdict"), [("split-ci", "consistent"), ("naive", "overconfident")]
)
def test_the_monitor_attaches_judges_and_leaves(command, tmp_path, monkeypatch, rule, verdict):
    class Interrupted(FleetMonitor):
        def seen_enough(self):
            a, b, _ = self.health().values()
            measured = 0 < (a.received_per_second or 0) < 25 and a.clock_offset is not None
            return measured and b.alive and self.summary().agents["a"].verdict == verdict

        async def run(self):
            async with asyncio.TaskGroup() as group:
                group.create_task(super().run())
                await until(self.seen_enough)
                signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("fusionnet.fleet.monitoring.FleetMonitor", Interrupted)
    keys = fleet_keys("abc", fusion={"rule": rule}, fleet={"start": float(round(time.time()))})
    fleet = host_folders(tmp_path / "fleet", keys)
    with (
        LiveAgent(fleet / "a", "a", simulate=True) as a,
        LiveAgent(fleet / "b", "b", simulate=True),
    ):
        fusing(a, "b")
        arguments = "--truth", "world", "--out", "seen", "--json"
        summary = command("monitor", fleet / "monitor", *arguments).json
        left = time.time()
        wait_until(lambda: fusing(a, "b").time > left)
    assert summary["verdict"] == summary["agents"]["a"]["verdict"] == verdict
    assert [figures["alive"] for figures in summary["agents"].values()] == [True, True, False]
    assert 0 < summary["agents"]["a"]["received_per_second"] < 25
    assert abs(summary["agents"]["a"]["clock_offset"]) < 0.05
    assert next(RunFolder(tmp_path / "seen").frames()).truth.keys() == {"target"}


async def test_the_monitors_last_table_is_of_the_moment_that_it_left(monkeypatch):
    with LiveAgent(fleet_keys("a"), "a", record=None) as agent:
        watcher = FleetMonitor(agent.deployment)
        watching = asyncio.create_task(watcher.run())
        await until(lambda: watcher.health()["a"].alive)
        watching.cancel()
        await asyncio.wait([watching])
    monkeypatch.setattr("fusionnet.fleet.monitoring.monotonic", lambda: time.monotonic() + 99)
    assert watcher.health()["a"].alive


def test_a_monitor_with_no_fleet_says_so(command, tmp_path):
    result = command("monitor", saved(tmp_path, fleet_keys()), "--duration", 0.2)
    assert (result.status, result.output.count("silent")) == (0, 2)
    assert "No agent is heard" in result.output


def bad_frames(layout, good):
    """Yield the reason and the bytes of one frame of each kind, a hundred in all."""
    rng, now = np.random.default_rng(0), decode(good, layout).time

    def message(body, sender="a", time=now, layout=layout):
        return pack([1, layout, sender, 5, 1, time, body, None])

    estimate = Estimate([0.0, 0.0], 1.0, time=now)
    kinds = [
        ("malformed", good[:-3]),
        ("not-finite", message({"estimate": estimate, "x": float("nan")})),
        ("indefinite", good.replace(np.float64(0.25).tobytes(), np.float64(-1).tobytes())),
        ("layout", message({"estimate": estimate}, layout=layout ^ 1)),
        ("forged sender", message({"estimate": estimate}, sender="b")),
        ("from the future", message({"estimate": estimate}, time=now + 1e6)),
        ("malformed body", message({"estimate": Estimate([0.0] * 3, 1.0)})),
        ("duplicate", good),
        ("oversized", b"\x91" * 100 + b"\0"),
    ]
    yield from kinds * 10
    yield from (("malformed", b"\xc1" + rng.bytes(200)) for _ in range(10))


async def test_a_hundred_thousand_bad_messages_are_counted_and_dropped(tmp_path):
    keys = fleet_keys(fusion={"rule": "ci"}, period=0.5)
    deployment = Deployment(load_scenario(keys))
    layout, watcher = layout_of(deployment.setup.team), FleetMonitor(deployment)
    watching = asyncio.create_task(watcher.run())

    def good(mean):
        now = time.time()
        body = {"estimate": Estimate(mean, 0.25, time=now)}
        return pack([1, layout, "a", 1, round(now * 1000), now, body, None])

    def state():
        return lines_of(tmp_path / "out")[-1]["state"]

    def counted():
        counts = watcher.summary().counts
        return {
            k[10:]: n for k, n in counts.items() if k.startswith("rejected: ") and k[10:] != "stale"
        }

    def flood(publisher, frames):
        for _, frame in frames * 1000:
            publisher.send(b"\0" + frame)
        for _ in range(5):
            publisher.send(bytes(MAX_MESSAGE_BYTES + 2))

    with started(tmp_path, "b", saved(tmp_path, keys)) as agent:
        with posing_as("a", keys) as publisher:
            publisher.send(b"\0" + (first := good([1.0, 1.0])))
            await until(lambda: state()["x"])
            memory, began = psutil.Process(agent.pid).memory_info().rss, time.time()
            frames = list(bad_frames(layout, first))
            await asyncio.to_thread(flood, publisher, frames)
            expected = {why: 1000 * sum(why == r for r, _ in frames) for why, _ in frames}
            expected["oversized"] += 5
            await until(lambda: sum(counted().values()) >= 100_005)
            ended = time.time()
            assert counted() == expected
            assert psutil.Process(agent.pid).memory_info().rss < memory + 20e6
            await until(lambda: lines_of(tmp_path / "out")[-1]["time"] > ended)
            assert state() == pytest.approx({"x": 1, "y": 1}, abs=0.01)
            times = [line["time"] for line in lines_of(tmp_path / "out")]
            assert np.diff([t for t in times if t > began - 1]) == pytest.approx(0.5, abs=1e-3)

            # This one makes libzmq cut the connection for good.
            publisher.send(bytes(4 * MAX_MESSAGE_BYTES))
            await until(lambda: counted()["oversized"] == expected["oversized"] + 1)
        with posing_as("a", keys) as publisher:
            await until(
                lambda: state()["x"] > 1.9, lambda: publisher.send(b"\0" + good([2.0, 2.0]))
            )
    watching.cancel()
    await asyncio.gather(watching, return_exceptions=True)
    assert len((tmp_path / "log").read_text().splitlines()) < 20
