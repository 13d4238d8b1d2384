import json
import tomllib

import pytest

import fusionnet
from benchmarks.campaign import command, scoring
from benchmarks.campaign.draw import RULES, SENSOR_FAULTS, Drawn, draw
from benchmarks.campaign.results import Result, figures
from benchmarks.campaign.scoring import score
from fusionnet.scenario import load_scenario
from fusionnet.scenario.setup import Setup

KNOWN_FAILURES = {0: "at the bound: bearings alone, from a vague start and heading"}
SMALL = {
    "problem": "single-target",
    "duration": 2.0,
    "model": {"kind": "constant-velocity"},
    "prior": {"sigma": 1.0},
    "sensor": {"kind": "range", "anchor": {"circle": 20.0}, "sigma": 0.1},
    "network": {"agents": 3},
}


@pytest.fixture
def small_draw(monkeypatch):
    """Make every scenario a quick one, which is overconfident if its number is odd."""

    def small(number):
        rule = "naive" if number % 2 else "ci"
        traits = {"problem": "single-target", "rule": rule}
        return Drawn(number, SMALL | {"fusion": {"rule": rule}}, traits)

    monkeypatch.setattr(command, "draw", small)
    return small


@pytest.mark.parametrize("number", range(3))
def test_the_first_scenarios_keep_the_bound(number):
    result = score(draw(number), seeds=10)
    if number in KNOWN_FAILURES and result.status == "ran" and not result.passed:
        pytest.xfail(KNOWN_FAILURES[number])
    assert result.passed, result.line()


@pytest.mark.parametrize("number", range(3, 19))
def test_the_next_scenarios_run(number):
    result = score(draw(number), seeds=1)
    assert result.rmse is not None, result.line()


def test_the_draw_is_valid_nonlinear_and_has_every_rule_and_fault():
    drawn = [draw(number) for number in range(200)]
    assert drawn[7] == draw(7)
    for one in drawn:
        team = Setup(load_scenario(one.keys)).team
        parts = [part for m in team.members.values() for part in (m.model, *m.sensors.values())]
        assert team.kind.scans or not all(part.linear for part in parts), one.number
    pairs = {(one.traits["problem"], one.traits["rule"]) for one in drawn}
    assert pairs == {(problem, rule) for problem in RULES for rule in RULES[problem]}
    assert any(one.traits.get("model") == "inertial" for one in drawn)
    assert {kind for one in drawn for kind in one.faults} > {*SENSOR_FAULTS, "crash"}


@pytest.mark.parametrize("name", ["convoy", "airspace", "drones"])
def test_the_scores_are_the_monitor_s(name):
    carriers = {"world.carriers.fix": [0]} if name == "drones" else {}
    keys = load_scenario(name, duration=3, warmup=1, agents=3, set=carriers).keys()
    result = score(Drawn(0, keys, {}), seeds=1, monitor=True)
    summary = fusionnet.run(keys, transport="sim")
    for figure in ("rmse", "claimed_rmse", "anees"):
        assert getattr(result, figure) == pytest.approx(getattr(summary, figure))
    assert result.monitor[0]["verdict"] == summary.verdict


@pytest.mark.usefixtures("small_draw")
def test_a_failure_is_printed_as_a_scenario_that_reproduces_it(capsys):
    assert command.main(["--count", "2", "--seeds", "2"]) == 1
    printed, _, table = capsys.readouterr().out.rpartition("\n work")
    assert "50.0% (1 of 2)" in table
    summary = fusionnet.run(tomllib.loads(printed), transport="sim")
    assert summary.rule == "naive"
    assert summary.rmse > 1.3 * summary.claimed_rmse


def test_a_crash_is_a_failure_that_names_its_seed(small_draw, monkeypatch):
    def simulate(setup, observe, whole=scoring.simulate):
        return whole(setup, observe) if setup.scenario.seed != 1 else 1 / 0

    monkeypatch.setattr(scoring, "simulate", simulate)
    result = score(small_draw(0), seeds=3)
    assert (result.status, result.worst_seed, result.passed) == ("crashed", 1, False)
    assert "ZeroDivisionError" in result.line()


@pytest.mark.usefixtures("small_draw")
def test_a_campaign_resumes_after_a_line_that_was_cut_short(tmp_path):
    out = tmp_path / "results.jsonl"
    options = ["--rule", "ci", "--seeds", "2", "--out", str(out)]
    command.main(["--count", "3", *options])
    first = out.read_text().splitlines()[0]
    out.write_text(out.read_text()[:-20])
    command.main(["--count", "5", *options])
    lines = out.read_text().splitlines()
    assert lines[0] == first
    assert [json.loads(line)["number"] for line in lines] == [0, 2, 4]
    with pytest.raises(SystemExit, match="2"):
        command.main(["--count", "1", *options, "--seeds", "3"])


def test_the_median_anees_leaves_out_sensor_faults():
    results = [
        Result(0, {}, faults, 10, rmse=rmse, claimed_rmse=1.0, anees=anees)
        for faults, rmse, anees in ((["crash"], 1.29, 0.1), ([], 1, 0.3), (["stuck"], 1.31, 9))
    ]
    rows = {row.work: (row.measured, row.met) for row in figures(results)}
    assert rows["true RMSE at most 1.3 times the claimed"] == ("66.7% (2 of 3)", False)
    assert rows["median ANEES, with no sensor fault"] == ("0.20", False)
