import pytest

BUNDLED = ["ring-tracking", "rumour", "range-network", "convoy", "manoeuvre", "airspace", "drones"]


def test_the_starter_file_checks_and_runs(command):
    assert command("init").status == 0
    assert "is valid" in command("check", "scenario.toml").output
    summary = command("run", "scenario.toml", "--transport", "sim", "--json").json
    assert summary["verdict"] == "consistent"
    assert command("init").status == 2


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_scenarios_are_listed_and_valid(command, name):
    assert name in command("list").output
    assert command("check", name, "--json").json["scenario"] == name


def test_check_says_what_an_agent_cannot_see_alone_or_with_others(command):
    found = command("check", "ring-tracking", "--topology", "line", "--json").json["unobservable"]
    assert found["a0"] == {"alone": ["y", "vy"], "together": []}
    one_way = ("--topology", "line", "--set", "network.directed=true")
    result = command("check", "ring-tracking", *one_way, "--json")
    assert result.json["unobservable"]["a0"]["together"] == ["y", "vy"]
    assert "never reach" in result.error


def test_check_limits_the_guarantee_for_a_filter_that_is_not_gaussian(command):
    assert "not Gaussian" in command("check", "manoeuvre").error
    assert "not Gaussian" not in command("check", "manoeuvre", "--set", "filter.kind=kalman").error


def test_changing_a_kind_drops_the_old_kinds_keys(command):
    model = ("--set", "model.q=0.5", "--set", "model.kind=constant-acceleration")
    found = command("check", "ring-tracking", *model, "--set", "prior={sigma=1}", "--json").json
    assert found["components"] == ["x", "vx", "ax", "y", "vy", "ay"]


def test_the_list_says_for_which_models_a_guarantee_holds(command):
    assert "linear and Gaussian: consistent on" in command("list", "--json").json["rules"]["ci"]


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("check mine", "did you mean 'mine.toml'?"),
        ("study grid", "did you mean 'grid.toml'?"),
        ("study mine.toml", 'scenario = "mine.toml"'),
        ("check grid.toml", "is a study"),
        ("study rumour", "it is a scenario"),
        ("check rules-by-topology", "it is a study"),
        ("check mine.toml --set sigma=2", "did you mean 'prior.sigma' or 'sensor.sigma'?"),
        ("check fleet", "give one of its folders: fleet/r1"),
        ("init convoy", "fusionnet init --like convoy"),
    ],
)
def test_a_newcomers_slip_gets_the_advice_that_mends_it(command, tmp_path, line, advice):
    command("init", "mine.toml")
    command("init", "fleet/r1/scenario.toml")
    (tmp_path / "grid.toml").write_text('scenario = "mine.toml"')
    assert advice in command(*line.split()).error
