"""Today's processor time over that of release 0.1.0, which is taken from the git history.

Each piece of work runs in a fresh process, under the two versions by turns.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import psutil

import fusionnet
from benchmarks.harness import Row
from benchmarks.ledger_cost import LINE
from fusionnet.records import Frame

RELEASE = "1f24b31"
ROOT = Path(__file__).parents[1]
SWARM_RUNS = 5


def audit() -> list[float]:
    """Return the seconds of an audit, and then its figures."""
    fusionnet.audit(LINE, duration=0.3)
    began = time.process_time()
    found = fusionnet.audit(LINE, duration=20, warmup=10)
    figures = found.overconfidence, found.rmse, found.claimed_rmse, found.limit_rmse
    return [time.process_time() - began, *figures]


def swarm() -> list[float]:
    """Return the agents' processor seconds for one step, and the share of late steps."""
    marks = []

    def observe(frame: Frame) -> None:
        if round(frame.time, 3) in (2, 12):
            family = psutil.Process().children(recursive=True)
            marks.append(sum(sum(process.cpu_times()[:2]) for process in family))

    summary = fusionnet.run("ring-tracking", agents=64, duration=13, observe=observe)
    return [(marks[1] - marks[0]) / (64 * 100), summary.late_steps / summary.agent_steps]


def split_ci() -> list[float]:
    """Return the seconds of the simulator's loop on the grid, and on the line of robots."""
    works = ("ring-tracking", {"topology": "grid", "agents": 128}), (LINE, {})
    return [
        min(fusionnet.run(s, transport="sim", duration=6, **more).wall_seconds for _ in range(3))
        for s, more in works
    ]


def _under(package: Path, work: str) -> list[float]:
    code = f"import json, benchmarks.release as r; print(json.dumps(r.{work}()))"
    path = {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT))), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-Pc", code]
    return json.loads(subprocess.check_output(command, env=os.environ | path))


def _row(work: str, new: float, old: float, unit: str, target: float) -> Row:
    measured = f"{new / old:.2f}× ({new:.3g} {unit} against {old:.3g})"
    return Row(work, measured, f"{target:g}×", new <= target * old)


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        unpack = f"git archive {RELEASE} fusionnet scenarios | tar -x -C '{folder}'"
        subprocess.run(unpack, shell=True, cwd=ROOT, capture_output=True)
        if not Path(folder, "fusionnet").exists():
            return [Row("against release 0.1.0", "skipped: it is not in the git history")]
        both = ROOT, Path(folder)
        grid, line = zip(*(_under(package, "split_ci") for package in both), strict=True)
        runs = [[_under(package, "swarm") for package in both] for _ in range(SWARM_RUNS)]
        new, old = (_under(package, "audit") for package in both)
    assert all(abs(a - b) < 1e-9 for a, b in zip(new[1:], old[1:], strict=True))
    steps = [1e3 * median(run[side][0] for run in runs) for side in (0, 1)]
    late = max(run[0][1] for run in runs)
    return [
        _row("split-ci, grid of 128", *grid, "s", 1),
        _row("split-ci, line of 20 robots", *line, "s", 1),
        _row("a step in one of 64 processes", *steps, "ms", 0.5),
        Row(f"late steps, worst of {SWARM_RUNS} runs", f"{late:.2%}", "under 1%", late < 0.01),
        _row("audit of the line of robots, 20 s", new[0], old[0], "s", 0.2),
    ]
