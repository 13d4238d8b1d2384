"""Smooth a stored run."""

import csv
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fusionnet.arrays import Array
from fusionnet.errors import InputError
from fusionnet.estimate import Estimate
from fusionnet.estimation.centralized import FrameInputs, Taken
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.monitor.scores import Totals
from fusionnet.monitor.whitening import Whitener
from fusionnet.recording.export import as_cell, claim_files
from fusionnet.recording.folder import SCENARIO, RunFolder
from fusionnet.recording.replay import prepare
from fusionnet.scenario import Source, load_scenario
from fusionnet.scenario.setup import Setup
from fusionnet.smoothing.batch import BatchProblem
from fusionnet.smoothing.inputs import Refusals, TeamInputs
from fusionnet.smoothing.smoother import estimates_of, solve

SMOOTHED = "smoothed.csv"


@dataclass(frozen=True)
class Smoothed:
    """A run's best trajectories in hindsight: `estimates` for each step, by target or robot.

    The errors are those of position, and None without truth. `outliers` counts those of the
    `readings` that lie beyond the gate, or whose sensor the filter had set aside.
    """

    estimates: Mapping[str, Sequence[Estimate]]
    rmse: float | None
    claimed_rmse: float | None
    anees: float | None
    centralized_rmse: float | None
    readings: int
    outliers: int
    iterations: int
    converged: bool
    file: Path | None = None

    def as_dict(self) -> dict[str, Any]:
        """Return all but the estimates, as strict JSON can hold it."""
        keys = {key: value for key, value in vars(self).items() if key != "estimates"}
        return keys | {"file": self.file and str(self.file)}


def smooth(
    run: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    scenario: Source | None = None,
    data: str | os.PathLike[str] | None = None,
    duration: float | None = None,
    set: Mapping[str, Any] | None = None,
    force: bool = False,
    report: Callable[[int], None] | None = None,
) -> Smoothed:
    """Return a stored run's best trajectories in hindsight, as `fusionnet smooth` does.

    The models are those of the run's own scenario, or of `scenario`, changed by `set`.
    smoothed.csv is written if the folder `out` is given. `report` is told of each iteration.
    """
    folder = RunFolder(run)
    setup = _set_up(folder, scenario, data, set)
    team = TeamInputs(setup.team)
    if duration is not None and not duration > 0:
        raise InputError(f"duration must be above 0, not {duration}")
    file = None if out is None else Path(out) / SMOOTHED
    if file is not None and not force:
        claim_files([file], force)
    inputs, steps, truth = _read(folder, team, duration or math.inf)
    batch = team.batch(inputs, np.concatenate([[setup.team.start], steps]))
    readings, refusals = len(batch.measurements), Refusals()
    guess = team.filtered(inputs, batch.times, refusals.listen)
    if len(kept := refusals.others(inputs)) < len(inputs):
        batch = team.batch(kept, batch.times)
    solution = solve(batch, guess, report)
    estimates = {n: estimates_of(batch, solution, i, steps) for i, n in enumerate(team.subjects)}
    if file is not None:
        claim_files([file], force)
        _write(file, batch.subjects[0].model.components, estimates)
    scored = steps > setup.team.start + setup.scenario.warmup + TIME_TOLERANCE
    rows, truth = batch.index(steps[scored]), truth[scored]
    covariances = solution.covariances[rows]
    totals = _totals(batch, solution.means[rows], covariances, truth)
    filtered = _totals(batch, guess[rows], covariances, truth)
    scores = totals.rmse, totals.claimed_rmse, totals.anees, filtered.rmse
    outliers = solution.outliers + readings - len(batch.measurements)
    return Smoothed(estimates, *scores, readings, outliers, *solution[3:], file)


def _set_up(
    folder: RunFolder,
    source: Source | None,
    data: str | os.PathLike[str] | None,
    changes: Mapping[str, Any] | None,
) -> Setup:
    """Build the team as the run did, since a recording may bring its agents and their priors."""
    stored = folder.path / SCENARIO
    if source is None and not stored.is_file():
        raise InputError(f"{folder.path} has no {SCENARIO}; give the robots' one with --scenario")
    if source is not None and data is None and stored.is_file():
        data = load_scenario(stored).world.get("data")
    scenario = load_scenario(stored if source is None else source, data=data, set=changes)
    if not stored.is_file() and data is None:
        scenario = load_scenario(scenario, data=folder.path)
    setup = prepare(scenario)
    header, members = folder.header, setup.team.members
    components = list(next(iter(members.values())).model.components)
    if (list(members), components) != (header.agents, header.components):
        raise InputError(
            f"the scenario does not fit {folder.path}, whose agents are "
            f"{', '.join(header.agents[:12])}, with the state {', '.join(header.components)}"
        )
    return setup


def _read(folder: RunFolder, team: TeamInputs, duration: float) -> tuple[list[Taken], Array, Array]:
    """Return the inputs under the team's calibration, the times of the steps, and the truth."""
    members, start, feed = team.team.members, team.team.start, FrameInputs(team.team)
    inputs: list[Taken] = []
    truth = {}
    for frame in folder.raw_frames():
        if frame.time > start + duration + TIME_TOLERANCE:
            break
        # A step is there twice if both its robot and the monitor recorded it.
        steps = tuple({(step.agent, step.incarnation): step for step in frame.steps}.values())
        taken, _ = feed.inputs(frame._replace(steps=steps))
        inputs += [(agent, members[agent].calibrated(item)) for agent, item in taken]
        if frame.time >= start:
            truth[frame.time] = team.joint(frame.truth)
    if not truth:
        raise InputError(f"{folder.path} has no steps in the time that is to be smoothed")
    return inputs, np.array(sorted(truth)), np.array([truth[time] for time in sorted(truth)])


def _totals(batch: BatchProblem, means: Array, covariances: Array, truth: Array) -> Totals:
    whiten = Whitener(batch.subjects[0].model)
    parts = ((means[:, b], covariances[:, b, b], truth[:, b]) for b in batch.blocks)
    figures = np.vstack([whiten(*map(np.ascontiguousarray, part))[1] for part in parts])
    return Totals(*figures.sum(axis=0).tolist())


def _write(file: Path, names: Sequence[str], estimates: Mapping[str, Sequence[Estimate]]) -> None:
    covariances = [f"cov_{row}_{column}" for row in names for column in names]
    with file.open("w", newline="", encoding="utf-8") as opened:
        table = csv.writer(opened)
        table.writerow(["time", "agent", *map(as_cell, names), *covariances])
        for step in zip(*estimates.values(), strict=True):
            for subject, estimate in zip(estimates, step, strict=True):
                values = [*estimate.mean.tolist(), *estimate.covariance.ravel().tolist()]
                table.writerow([round(estimate.time, 6), as_cell(subject), *values])
