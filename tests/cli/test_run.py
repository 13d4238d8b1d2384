import json
import os
import subprocess
import sys

import pytest

SIM = ("--transport", "sim", "--duration", "2")


def test_json_is_the_stored_summary_with_the_promised_keys(command, tmp_path):
    summary = command("run", "ring-tracking", *SIM, "--json", "--out", "here").json
    assert summary == json.loads((tmp_path / "here/summary.json").read_text())
    promised = (
        "format scenario rule transport seed verdict cause first_alarm loops rmse claimed_rmse "
        "centralized_rmse anees agents messages agent_steps late_steps wall_seconds"
    )
    assert set(promised.split()) <= set(summary)
    assert set(summary["agents"]["a0"]) == {"pid", "rmse", "claimed_rmse", "anees", "verdict"}
    assert set(summary["messages"]) == {"sent", "fused", "rejected", "bytes"}
    assert (summary["agent_steps"], summary["verdict"]) == (160, "consistent")


def test_a_run_folder_runs_again_to_the_same_result(command):
    options = ("--loss", 0.2, "--topology", "ladder.graphml", "--set", "model.q=3", "--seed", 4)
    first = command("run", "ring-tracking", *SIM, *options, "--json").json
    again = command("run", first["folder"], "--transport", "sim", "--json").json
    assert again["agents"] == first["agents"]
    assert again["folder"] != first["folder"]


def test_a_run_folder_is_never_overwritten_silently(command, tmp_path):
    assert command("run", "rumour", *SIM, "--out", "kept").status == 0
    (tmp_path / "kept/notes.txt").write_text("mine")
    before = (tmp_path / "kept/summary.json").read_text()
    refused = command("run", "rumour", *SIM, "--out", "kept", "--rule", "naive")
    assert (refused.status, "--force" in refused.error) == (2, True)
    assert (tmp_path / "kept/summary.json").read_text() == before
    assert command("run", "rumour", *SIM, "--out", "kept", "--rule", "naive", "--force").status == 0
    assert (tmp_path / "kept/summary.json").read_text() != before
    assert (tmp_path / "kept/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("options", "status"),
    [
        (("--rule", "naive"), 0),
        (("--rule", "naive", "--require-consistent"), 3),
        (("--require-consistent",), 0),
    ],
)
def test_overconfidence_fails_only_when_asked(command, options, status):
    assert command("run", "rumour", *SIM, *options).status == status


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--rule", "splitci"), "split-ci"),
        (("--rule", "absent_module:rule"), "absent_module"),
        (("--loss", "1.5"), "network.loss"),
        (("--agents", "0"), "network.agents"),
        (("--duration", "nan"), "duration"),
        (("--speed", "0"), "speed"),
        (("--transport", "udp"), "zmq"),
        (("--set", "model.qq=1"), "did you mean 'q'"),
        (("--set", "period"), "KEY=VALUE"),
        (("--data", "nowhere"), "does not exist"),
        (("--topology", "nowhere.gml"), "nowhere.gml"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_no_folder(command, tmp_path, options, cause):
    result = command("run", "ring-tracking", *SIM, *options)
    assert (result.status, result.output) == (2, "")
    assert cause in result.error
    assert list(tmp_path.iterdir()) == []


def test_compare_prints_one_row_a_rule(command):
    result = command("compare", "ring-tracking", *SIM, "--rules", "naive,ci,split-ci")
    rows = {
        line.split()[0]: line.split()[-1] for line in result.output.splitlines() if line.strip()
    }
    verdicts = [rows[rule] for rule in ("naive", "ci", "split-ci")]
    assert verdicts == ["overconfident", "consistent", "consistent"]


def test_compare_refuses_a_bad_rule_before_running_any(command, tmp_path):
    assert command("compare", "ring-tracking", *SIM, "--rules", "ci,cii").status == 2
    assert list(tmp_path.iterdir()) == []


def test_a_scenarios_name_stays_text(command, tmp_path):
    result = command("run", "rumour", *SIM, "--set", 'name="../[bold]x[/]"')
    assert "../[bold]x[/] under" in result.output
    assert [path.name[:6] for path in (tmp_path / "runs").iterdir()] == ["bold-x"]


def test_help_loads_no_numerical_library():
    code = "import sys, fusionnet.cli.app; print({'numpy', 'numba', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_compare_takes_rules_one_by_one_too(command):
    summaries = command("compare", "rumour", *SIM, "--rule", "ci", "--rule", "local", "--json").json
    assert [summary["rule"] for summary in summaries] == ["ci", "local"]


def test_a_reader_that_leaves_costs_neither_the_report_nor_the_status(tmp_path):
    line = [sys.executable, "-m", "fusionnet", "run", "rumour", *SIM, "--rule", "naive"]
    line += ["--require-consistent", "--out", tmp_path]
    with subprocess.Popen(line, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 3
    assert (tmp_path / "report.html").exists()


def test_an_ascii_locale_gets_plain_signs_and_file_names(tmp_path):
    here = tmp_path / "Küche"
    here.mkdir()
    (here / "pair.edges").write_text("Süd Nord\n", encoding="utf-8")
    code = (
        "import fusionnet, fusionnet.cli.app as cli; "
        "fusionnet.run('ring-tracking', topology='pair.edges', transport='sim', out='r'); "
        "fusionnet.export('r', 'r', 'tum'); "
        "cli.main('run rumour --rule naive --transport sim'.split())"
    )
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=here, env=ascii_only)
    assert b"b -> a -> b" in output
    assert (here / "r/S-d.tum").exists()
    assert "Küche" in (here / "r/scenario.toml").read_text(encoding="utf-8")


def test_the_package_alone_leads_to_its_version_and_its_library(command):
    code = "import fusionnet as f; f.models.LinearSensor; print('fusionnet', f.__version__)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed == command("--version").output


@pytest.mark.parametrize(("scale", "warned"), [(1, False), (4, True)])
def test_smooth_says_when_its_claim_does_not_hold(command, scale, warned):
    noisy = "--set", f"world.noise_scale={scale}"
    command("run", "ring-tracking", "--transport", "sim", "--duration", 4, *noisy, "--out", "run")
    result = command("smooth", "run")
    assert (result.status, "larger than the covariance claims" in result.error) == (0, warned)
