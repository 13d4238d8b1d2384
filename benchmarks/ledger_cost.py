"""What the ledger costs beside split-ci, with the monitor on. Times are processor time."""

import os
import time
from pathlib import Path
from typing import Any

import fusionnet
from benchmarks.harness import Row

LINE = {
    "problem": "localization",
    "world": {"kind": "robots", "speed": 1.0, "sees": [1], "carriers": {"fix": [0]}},
    "model": {"kind": "odometry", "speed_sigma": 0.3},
    "prior": {"sigma": 1.0},
    "sensors": {
        "fix": {"kind": "position", "sigma": 0.5},
        "camera": {"kind": "sighting-position", "sigma": 0.2},
    },
    "network": {"topology": "line", "agents": 20},
    "fusion": {"criterion": "trace"},
}
TWO_HOPS = {"rule": "ledger", "set": {"fusion.hops": 2}}


def _run(scenario: Any, **options: Any) -> tuple[float, float, Any]:
    """Return the seconds and the bytes of one agent's step, and the summary."""
    fusionnet.run(scenario, transport="sim", **options | {"duration": 0.2, "warmup": 0})
    began = time.process_time()
    summary = fusionnet.run(scenario, transport="sim", **options)
    seconds, steps = time.process_time() - began, summary.agent_steps
    return seconds / steps, summary.as_dict()["messages"]["bytes"] / steps, summary


def _row(work: str, ratio: float, target: float) -> Row:
    return Row(work, f"{ratio:.2f}×", f"{target:g}×", ratio <= target)


def _beside_split_ci(scenario: Any, **options: Any) -> tuple[float, float, Any]:
    (a, b, _), (c, d, summary) = (_run(scenario, rule=r, **options) for r in ("split-ci", "ledger"))
    return c / a, d / b, summary


def measure() -> list[Row]:
    grid = _beside_split_ci("ring-tracking", topology="grid", agents=128, duration=6)
    line = _beside_split_ci(LINE, duration=20)
    rows = [
        _row("ledger over split-ci, grid of 128: time", grid[0], 10),
        _row("ledger over split-ci, line of 20 robots: time", line[0], 4),
        _row("ledger over split-ci, line of 20 robots: bytes", line[1], 5),
    ]
    settled = {"duration": 20, "warmup": 10}
    pairwise, near = _run(LINE, **settled), _run(LINE, **settled, **TWO_HOPS)
    few, many = (_run(LINE, agents=count, duration=3, **TWO_HOPS) for count in (20, 200))
    rows += [
        _row(
            "2 hops over split-ci: claimed RMSE",
            near[2].claimed_rmse / pairwise[2].claimed_rmse,
            0.72,
        ),
        _row("2 hops over split-ci: true RMSE", near[2].rmse / pairwise[2].rmse, 1),
        Row(
            "2 hops over split-ci: time; bytes",
            f"{near[0] / pairwise[0]:.1f}×; {near[1] / pairwise[1]:.1f}×",
        ),
        _row("2 hops, 200 robots over 20: time of one", many[0] / few[0], 1.5),
        _row("2 hops, 200 robots over 20: bytes of one", many[1] / few[1], 1.5),
    ]
    data = Path(os.environ.get("FUSIONNET_DATA", "")) / "MRCLAM_Dataset6"
    if not data.is_dir():
        return [*rows, Row("ledger, mrclam", "skipped: set FUSIONNET_DATA")]
    _, size, summary = _beside_split_ci("mrclam", data=data)
    return [
        *rows,
        _row("ledger over split-ci, mrclam: bytes", size, 8),
        _row(
            "ledger over centralized, mrclam: RMSE", summary.rmse / summary.centralized_rmse, 1.03
        ),
    ]
