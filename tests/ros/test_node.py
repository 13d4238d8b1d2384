"""`fusionnet ros` against real rclpy."""

import json
import math
import os
import re

import numpy as np
import pytest

import fusionnet
from fusionnet import RunFolder
from tests.conftest import ROOT
from tests.fleet.rig import fleet_keys, saved
from tests.ros.harness import in_ros

pytestmark = pytest.mark.realtime


@pytest.mark.parametrize(
    "options", [("--seconds", 20, "--speed", 5), ("--seconds", 5, "--real-time")], ids=["5x", "1x"]
)
def test_two_nodes_publish_consistent_estimates_at_the_odometrys_rate(options, tmp_path):
    result = json.loads(in_ros("drive_team.py", *options, cwd=tmp_path))
    print(result)
    for robot in result["robots"].values():
        assert robot["estimates"] > 0.8 * 20 * options[1]
        assert robot["anees"] < 3
        # Alone, r2 would claim at least its prior's 0.42 m.
        assert robot["claimed_rmse"] < 0.42


def test_remapping_best_effort_initialpose_diagnostics_and_the_transform(tmp_path):
    world = {
        "kind": "logs",
        "controls": {"topic": "odom"},
        "readings": {"topic": "/fix", "values": ["x", "y"]},
    }
    model = {"kind": "unicycle", "speed_sigma": 0.001, "turn_sigma": 0.001}
    keys = fleet_keys("a", problem="localization", model=model, world=world)
    keys["fusion"] = {"control_timeout": 1000.0}
    result = json.loads(in_ros("drive_one.py", saved(tmp_path, keys), cwd=tmp_path))
    assert result["frames"] == ["world", "body", "world", "odom"]
    assert result["place"] == pytest.approx([10, 20])
    assert result["variances"] == pytest.approx([4, 9, 1e6, 1e6, 1e6, 0.25], rel=0.01)
    # The body is 2 m along odom's x, which points north.
    assert result["transform"] == pytest.approx([10, 18, math.pi / 2])
    assert "nobody publishes on /fix" in result["diagnosis"]


def test_imu_messages_go_in_and_an_orientation_comes_out(tmp_path):
    readings = {"topic": "/mocap", "values": ["x", "y", "z", "roll", "pitch", "yaw"]}
    world = {"kind": "logs", "controls": {"topic": "/imu"}, "readings": readings}
    keys = fleet_keys("a", problem="localization", model={"kind": "inertial"}, world=world)
    keys["prior"] = {"sigma": [1.0] * 3 + [0.1] * 3 + [2.0] * 3 + [0.05] * 3 + [0.002] * 3}
    keys["sensor"] = {"kind": "pose", "sigma": 0.02}
    result = json.loads(in_ros("drive_imu.py", saved(tmp_path, keys), cwd=tmp_path))
    assert result["estimates"] > 150
    assert result["miss"] < 0.02
    assert result["rate"] == pytest.approx([0, 0, 1], abs=0.01)
    assert max(result["variances"]) < 0.1**2


def test_a_bag_played_into_a_node_gives_the_estimates_of_its_replay(recording, tmp_path):
    husky = recording("husky")
    seconds, frames = float(os.environ.get("FUSIONNET_BAG_SECONDS", 10)), []
    docs = (ROOT / "docs" / "recordings.md").read_text()
    scenario = tmp_path / "husky.toml"
    scenario.write_text(re.search(r"(?s)husky.toml -->\n```toml\n(.*?)```", docs)[1])
    fusionnet.run(scenario, data=husky, transport="sim", duration=seconds, observe=frames.append)
    start = frames[0].time - (frames[1].time - frames[0].time)
    in_ros("play_bag.py", scenario, "husky", husky / "test1.bag", start, seconds, cwd=tmp_path)
    recorded = RunFolder(tmp_path / "recordings").frames()
    live = {round(frame.time - start, 3): frame.steps[0].estimate for frame in recorded}
    gaps = [
        np.abs(frame.steps[0].estimate.mean - estimate.mean).max()
        for frame in frames
        if (estimate := live.get(round(frame.time - start, 3)))
    ]
    print(len(gaps), "of", len(frames), "steps; quantiles", np.quantile(gaps, [0.5, 0.9, 1]))
    assert len(gaps) > 0.9 * len(frames)
    assert np.quantile(gaps, 0.9) < 1e-3
