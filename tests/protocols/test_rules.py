import pytest

import fusionnet
from fusionnet import InputError
from fusionnet.protocols.rules import RULES

OWN = """
from fusionnet import fusion

def by_ci(own, *received, criterion):
    return fusion.ci(own, *received, criterion=criterion)

def nonsense(own, *received):
    return own.mean
"""


@pytest.fixture
def own_rules(tmp_path, monkeypatch):
    (tmp_path / "rules_of_my_own.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)


def run(**options):
    return fusionnet.run("ring-tracking", transport="sim", duration=1, **options)


@pytest.mark.usefixtures("own_rules")
def test_a_users_function_is_a_rule_and_gets_its_options():
    own = run(rule="rules_of_my_own:by_ci", set={"fusion.options.criterion": "trace"})
    assert own.rmse == pytest.approx(run(rule="ci", set={"fusion.criterion": "trace"}).rmse)


@pytest.mark.usefixtures("own_rules")
def test_a_function_that_returns_no_estimate_is_named():
    with pytest.raises(InputError, match="rules_of_my_own:nonsense must return an Estimate"):
        run(rule="rules_of_my_own:nonsense")


@pytest.mark.parametrize("scenario", ["convoy", "airspace"])
def test_a_rule_that_does_not_apply_says_why_and_what_does(scenario):
    with pytest.raises(
        InputError, match=r"does not apply.*common state\. Choose from split-ci, ci"
    ):
        fusionnet.check(scenario, rule="federated")


def test_list_states_every_rules_guarantee(command):
    listed = command("list", "rules", "--json").json["rules"]
    assert listed.keys() == RULES.keys()
    assert "if models are linear and Gaussian: consistent on any network" in listed["split-ci"]
    assert "No guarantee" in listed["naive"]
