"""Findings: each injected fault is named, its advice works, and healthy runs have none."""

import json
import shlex

import numpy as np
import pytest
from scipy.signal import lfilter

import fusionnet
from benchmarks.findings import CASES, RANGES, RING, Site, judged, trial
from fusionnet.monitor import Finding, Monitor
from fusionnet.monitor.diagnosis.fit import BIAS, EPISODE, LAG, SCALE, fit_errors
from fusionnet.monitor.findings import sensor_key
from fusionnet.records import Frame
from fusionnet.report.writing import read_page
from tests.monitor.swarms import assessed, played, without_truth

THRESHOLD = 13.0


def fault(kind, **keys):
    return {"faults": [{"kind": kind, **keys}]}


@pytest.mark.parametrize("name", CASES)
def test_the_first_finding_names_the_fault_and_its_keys_help(name):
    for outcome in trial(CASES[name], CASES[name].sites[0], seed=0):
        assert outcome.named
        assert outcome.helped is not False


@pytest.mark.parametrize("site", [RING, RANGES], ids=["ring", "ranges"])
def test_healthy_runs_have_no_findings(site):
    assert [found.findings for seed in range(3) for found in judged(site, seed, {})] == [()] * 6


def test_a_tunnel_is_no_silence_but_the_same_gap_elsewhere_is():
    site = Site("convoy", {"duration": 5, "network.agents": 2, "world.tunnel": [10, 40]}, ())
    assert judged(site, 0, {}, (True,))[0].findings == ()
    (found,) = judged(
        site, 0, fault("silence", agent="a1", input="fix", at=0.5, until=2.5), (True,)
    )
    assert [(f.kind, f.agent, f.sensor) for f in found.findings] == [("silence", "a1", "fix")]


def test_an_agent_that_is_down_has_no_silent_sensor():
    assert assessed(*played(agents=3, set=fault("crash", agent="a1", at=2, until=6))).findings == ()


def test_a_sensor_that_never_reads_is_silent():
    found = assessed(
        *played(agents=4, duration=6, set=fault("silence", agent="a1", input="sensor"))
    )
    assert [(f.kind, f.agent) for f in found.findings] == [("silence", "a1")]


def test_the_statistics_equal_those_of_a_plain_kalman_filter():
    keys = {"model": {"kind": "constant-position", "axes": 1, "q": 0.5}, "prior": {"sigma": 2}}
    keys |= {"sensor": {"kind": "position", "sigma": 0.7}, "world.noise_scale": 1.5}
    team, frames = played(agents=1, set=keys)
    mean, variance, scaled = 0.0, 4.0, []
    for frame in frames:
        variance += 0.05
        innovation, spread = frame.steps[0].inputs[0].value[0] - mean, variance + 0.49
        scaled.append(innovation / np.sqrt(spread))
        mean, variance = mean + variance / spread * innovation, variance * 0.49 / spread
    (sensor,) = assessed(team, without_truth(frames)).sensors
    centred = scaled - np.mean(scaled)
    correlation = centred[1:] @ centred[:-1] / (centred @ centred)
    expected = np.mean(np.square(scaled)), np.mean(scaled), correlation, 0.1
    figures = sensor.nis, sensor.mean, sensor.correlation, sensor.longest_gap
    assert figures == pytest.approx(expected, abs=1e-4)


def test_the_fit_recovers_known_terms_among_outliers():
    random, times = np.random.default_rng(1), np.linspace(0, 30, 600)
    X = np.column_stack([np.ones(600), 20 * np.sin(times / 3), 5 * np.cos(times)])
    u = X @ [1.5, 0.1, -0.4] + random.standard_normal(600)
    u[::25] += 40
    fit = fit_errors(u, X, THRESHOLD, 0.0)
    assert fit.terms[[BIAS, SCALE, LAG, EPISODE]] == pytest.approx([1.5, 0.1, -0.4, 0], rel=0.1)
    assert np.flatnonzero(fit.outlying > 0.5).tolist() == list(range(0, 600, 25))
    assert fit.variance == fit.lasting == 0


@pytest.mark.parametrize(("share", "sigma"), [(0.5, 13), (0.8, 40)])
def test_a_burst_of_outliers_is_no_bias_but_a_level_among_outliers_is(share, sigma):
    X, taken = np.outer(np.ones(100), [1, 0, 0]), []
    for random in map(np.random.default_rng, range(1000, 1040)):
        burst, level = random.standard_normal((2, 100))
        burst[30:60] += sigma * random.standard_normal(30) * (random.random(30) < share)
        level[30:60] += 6
        level[::12] -= sigma
        taken.append([bool(fit_errors(u, X, THRESHOLD, 0).terms[EPISODE]) for u in (burst, level)])
    assert np.mean(taken, axis=0) == pytest.approx([0, 1], abs=0.051)


def test_a_sensor_that_sticks_is_told_from_one_that_falls_silent_at_the_same_time():
    spell = {"at": 2, "until": 5}
    faults = [
        {"kind": "stuck", "agent": "a1", **spell},
        {"kind": "silence", "agent": "a3", "input": "sensor", **spell},
    ]
    summary = fusionnet.run("range-network", transport="sim", duration=6, set={"faults": faults})
    assert {(f.kind, f.agent) for f in summary.findings} == {("stuck", "a1"), ("silence", "a3")}


def test_errors_that_last_count_for_more_and_a_declared_share_excuses_them():
    u = lfilter([0.44], [1, -0.9], np.random.default_rng(0).standard_normal(2000))
    X = np.outer(np.ones(2000), [1, 0, 0])
    # With a correlation of 0.9, sums of eight have 6.2 times the variance that white ones have.
    assert fit_errors(u, X, THRESHOLD, 0.0).lasting == pytest.approx(6.2, rel=0.2)
    excused = fit_errors(u + 1, X, THRESHOLD, 0.5)
    assert not excused.lasting
    assert not excused.terms.any()


def test_advice_builds_on_the_present_calibration():
    keys = fault("sensor-bias", agent="a2", offset=6.0)
    keys |= {"agents.a2.sensor.calibration.bias": 2.0}
    (finding,) = assessed(*played(agents=4, set=keys)).findings
    assert finding.set == {"agents.a2.sensor.calibration.bias": pytest.approx(6.0, abs=0.3)}


def test_a_fault_of_all_sensors_is_one_finding_with_one_key():
    (finding,) = assessed(*played(agents=4, set=fault("sensor-bias", offset=3.0))).findings
    assert (finding.kind, finding.agent, finding.sensor) == ("bias", None, "sensor")
    assert finding.set == {"sensor.calibration.bias": pytest.approx(3.0, abs=0.2)}


def test_noise_is_named_even_where_the_gate_has_made_the_filter_lose_its_way():
    team, frames = played(rule="local", set={"world.noise_scale": 10, "filter.gate": 9})
    (finding,) = assessed(team, without_truth(frames)).findings
    assert finding.set == {"sensor.calibration.noise_scale": pytest.approx(10, rel=0.25)}


def test_a_gate_that_rejects_sound_readings_is_found():
    (finding,) = assessed(*played(agents=4, set={"filter.gate": 1.5})).findings
    assert (finding.kind, finding.set) == ("gate", {"filter.gate": 16})


@pytest.mark.parametrize("agent", ["a0", "a2"])
@pytest.mark.parametrize(
    ("kind", "key", "value"),
    [
        ("process-noise", "model.q", 0.001),
        ("noise", "sensor.calibration.noise_scale", 0.1),
        ("prior", "prior", {"mean": [90, 0, 0, 0], "sigma": 0.1}),
    ],
)
def test_the_cause_names_the_agent_whose_model_is_wrong(agent, kind, key, value):
    keys = {f"agents.{agent}.{key}": value, "world.model": {"kind": "constant-velocity"}}
    team, frames = played(agents=4, set=keys if kind != "prior" else {})
    if kind == "prior":
        # A simulated target starts from the first agent's prior, so only the team is told wrong.
        team = played(agents=4, duration=0.1, set=keys)[0]
    found = assessed(team, frames)
    assert (found.findings[0].kind, found.findings[0].agent) == (kind, agent)
    assert f"of agent {agent} " in found.sentence
    if kind != "prior":
        assert (found.verdict, found.cause) == ("overconfident", "model-mismatch")


def test_a_fault_that_comes_late_in_a_long_run_is_found():
    keys = fault("sensor-bias", agent="a1", offset=5.0, at=290) | {
        "sensor": {"kind": "position", "sigma": 1}
    }
    (finding,) = assessed(*played(agents=2, rule="local", duration=300, set=keys)).findings
    assert (finding.kind, finding.agent) == ("bias", "a1")
    assert "from 290.0 s on" in finding.sentence or "from 290.1 s on" in finding.sentence


def test_a_display_gets_findings_soon_and_the_last_word_is_fresh():
    team, frames = played(agents=4, set=fault("sensor-bias", agent="a1", offset=4.0))
    monitor, shown = Monitor(team), []
    for frame in without_truth(frames):
        monitor.observe(frame)
        shown.append(bool(monitor.assessment(quick=True).findings))
    assert shown.index(True) < 50
    assert monitor.assessment() == assessed(team, without_truth(frames))


@pytest.mark.parametrize("value", [0.0, 1e-300, 1e90, np.nan])
def test_absurd_readings_leave_strict_json(value):
    team, frames = played(agents=3, duration=4)

    def spoilt(step):
        return step._replace(inputs=tuple(i._replace(value=np.array([value])) for i in step.inputs))

    frames = [Frame(f.time, (spoilt(f.steps[0]), *f.steps[1:]), f.truth) for f in frames]
    for shown in (frames, without_truth(frames)):
        found = assessed(team, shown)
        parts = (*found.findings, *found.sensors, *found.residuals)
        assert json.dumps([vars(part) for part in parts], allow_nan=False)


def test_options_survive_the_shell_with_any_name():
    key = f"{sensor_key('left arm.1', 'gps')}.calibration.bias"
    options = Finding("bias", None, None, "", {key: [0.5, -1.0]}).options
    assert shlex.split(options) == [
        "--set",
        'agents."left arm.1".sensors.gps.calibration.bias=[0.5,-1.0]',
    ]


def test_the_summary_and_the_report_have_the_findings_and_the_residuals(tmp_path):
    keys = fault("sensor-bias", agent="a1", offset=4.0)
    summary = fusionnet.run("ring-tracking", transport="sim", agents=4, set=keys, out=tmp_path)
    stored = json.loads((tmp_path / "summary.json").read_text())
    assert stored["findings"] == [vars(finding) for finding in summary.findings]
    assert list(stored["findings"][0]) == ["kind", "agent", "sensor", "sentence", "set"]
    blocks = {block.title: block for block in read_page(tmp_path).blocks}
    assert blocks["Findings"].rows[0][2] == summary.findings[0].options
    charts = blocks["Residuals of each sensor"].charts
    means = {chart.title: np.mean(chart.layers[1].y) for chart in charts}
    assert means == pytest.approx({"a0": 0, "a1": 4, "a2": 0, "a3": 0}, abs=0.35)


def test_on_real_ranges_the_first_advice_is_the_cure(recording):
    scenario = recording("plaza") / "first-guess.toml"
    options = {"transport": "sim", "duration": 100}
    before = fusionnet.run(scenario, **options)
    assert before.findings[0].set == {"sensor.calibration.scale": pytest.approx(1.07, abs=0.005)}
    assert "seed" not in before.sentence
    assert fusionnet.run(scenario, set=before.findings[0].set, **options).rmse < before.rmse / 5
