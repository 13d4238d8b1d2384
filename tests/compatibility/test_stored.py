"""What release 0.1.0 stored opens whole, and what it computed is computed again."""

import csv
import json

import numpy as np
import pytest

import fusionnet
from fusionnet import RunFolder
from fusionnet.scenario.setup import Setup
from fusionnet.studies import design
from fusionnet.transport.wire import layout_of, unpack
from tests.compatibility.conftest import RELEASED

ESTIMATES = json.loads((RELEASED / "estimates.json").read_text())


def steps_of(folder):
    return [step for frame in RunFolder(folder).frames() for step in frame.steps]


def inputs_of(folder):
    return {
        (step.agent, round(item.time, 4), *item.value.flat)
        for step in steps_of(folder)
        for item in step.inputs
    }


@pytest.mark.parametrize("problem", ["single-target", "localization", "multi-target"])
def test_a_run_folder_is_reported_exported_replayed_and_run_again(problem, released, command):
    folder = released(f"runs/{problem}")
    summary, steps = RunFolder(folder).summary, steps_of(folder)
    assert len(steps) == summary["agent_steps"] == 24

    assert command("report", folder).status == 0
    assert f"{summary['anees']:.2f}" in (folder / "report.html").read_text(encoding="utf-8")

    assert command("export", folder, "--format", "csv", "--out", "tables").status == 0
    with open("tables/estimates.csv") as file:
        exported = [float(row["x"]) for row in csv.DictReader(file)]
    stored = [e.mean[0] for step in steps for e in [step.estimate, *step.tracks.values()] if e]
    assert exported == pytest.approx(stored)

    again = command("run", folder, "--transport", "sim", "--json").json
    assert again.keys() >= summary.keys()
    assert (again["problem"], again["agent_steps"]) == (problem, 24)

    line = "run", folder, "--data", folder, "--rule", "ci", "--transport", "sim", "--out", "replay"
    assert command(*line).status == 0
    assert inputs_of("replay") == inputs_of(folder)


def test_a_study_is_reported_and_resumed(released, command):
    file, folder = released("study.toml"), released("study")
    rows = json.loads((folder / "study.json").read_text())["rows"]
    assert command("report", folder).status == 0
    resumed = fusionnet.study(file, out=folder).rows
    # A run that had been done again would have another `wall_seconds`.
    assert [{key: row[key] for key in rows[0]} for row in resumed] == rows


def test_the_recordings_of_agents_are_reported_exported_and_replayed(released, command):
    folder = released("recordings")
    assert {step.agent for step in steps_of(folder)} == {"a0", "a1"}
    assert command("report", folder).status == 0
    assert command("export", folder, "--format", "tum", "--out", "tum").status == 0
    assert len(np.loadtxt("tum/a1.tum")) == sum(step.agent == "a1" for step in steps_of(folder))
    line = "run", "ring-tracking", "--agents", 2, "--data", folder, "--transport", "sim"
    assert command(*line, "--rule", "ledger", "--out", "replay").status == 0
    assert inputs_of("replay") == inputs_of(folder) != set()


def test_the_last_estimate_of_a_killed_agent_is_read():
    version, layout, last = unpack((RELEASED / "recordings/a0.last").read_bytes(), strict=True)
    assert (version, layout) == (1, layout_of(Setup(fusionnet.load_scenario("ring-tracking")).team))
    means = {s.time: s.estimate.mean for s in steps_of(RELEASED / "recordings") if s.agent == "a0"}
    assert last.time > max(means) or np.array_equal(last.mean, means[last.time])


@pytest.mark.parametrize("rule", ESTIMATES["last"])
def test_linear_estimates_are_those_of_the_release_under_all_faults_at_once(rule):
    frames, options = [], {"rule": rule, "duration": 2, "set": ESTIMATES["set"]}
    fusionnet.run("ring-tracking", **options, transport="sim", observe=frames.append)
    ends = {step.agent: step.estimate for frame in frames for step in frame.steps}
    for name, expected in ESTIMATES["last"][rule].items():
        found = [*ends[name].mean, *ends[name].covariance.diagonal()]
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-9)


def test_a_later_scenario_key_makes_another_run_of_a_study_only_once_it_is_set(monkeypatch):
    trial = design.load_design(RELEASED / "study.toml").trials[0]
    monkeypatch.setitem(design._DEFAULTS["fusion"], "later", 1)

    def key(later):
        fusion = trial.scenario["fusion"] | {"later": later}
        return trial._replace(scenario=trial.scenario | {"fusion": fusion}).key

    assert key(1) == trial.key != key(2)
