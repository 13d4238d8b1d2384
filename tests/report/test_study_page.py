from dataclasses import replace
from itertools import product

import pytest

from fusionnet.report.charts import Axis, Points, uncovered
from fusionnet.report.markup import document
from fusionnet.report.views.study import study_page
from fusionnet.studies.results import RESULT_COLUMNS, Study
from tests.report.made_up import layer_named


def study_of(outcome, seeds=4, **axes):
    """Return a study whose rows are consistent and alike, but for what `outcome` changes."""
    rows = []
    for *levels, seed in product(*axes.values(), range(seeds)):
        labels = {"rule": "ci", **dict(zip(axes, levels, strict=True)), "seed": seed}
        usual = {"status": "ok", "verdict": "consistent", "rmse": 1.0 + seed, "bytes": 5000}
        row = dict.fromkeys(RESULT_COLUMNS) | labels | usual | {"overconfidence": 0.5}
        rows.append(row | (outcome(**labels) or {}))
    return Study("trial", "", "simulate", rows[0]["rule"], list(axes), rows)


def test_each_tile_stands_at_its_rule_and_topology():
    def outcome(rule, topology, seed):
        if (rule, topology) == ("loopy", "ring"):
            return {"verdict": "overconfident", "overconfidence": 40.0, "rmse": 50.0}
        return {"rmse": 0.5} if rule == "loopy" else None

    page = study_page(study_of(outcome, topology=["line", "ring", "star"], rule=["ci", "loopy"]))
    assert (
        page.headline
        == "loopy is overconfident in some settings; no overconfidence found under ci."
    )
    assert "loopy was overconfident in 4 of 12 runs." in page.paragraphs[0]
    chart, hot = (
        page.views[0].charts[0],
        layer_named(page, "overconfidence", "overconfident, 10 to 1,000"),
    )
    assert (chart.x.ticks[hot.x[:4].mean()], chart.y.ticks[hot.y[:4].mean()]) == ("ring", "loopy")
    spot = layer_named(page, "accuracy-against-bandwidth", "ci")
    assert (spot.x, spot.y) == ([5.0], [2.5])
    far = layer_named(page, "accuracy-against-bandwidth", "loopy", chart=1)
    assert (far.symbol, far.texts) == ("x", ["↑50.0"])


def test_a_lone_alarm_is_told_but_does_not_condemn_a_rule():
    page = study_page(
        study_of(lambda rule, seed: not seed and {"verdict": "overconfident"}, 20, rule=["ci"])
    )
    assert page.tone == "consistent"
    assert "1 of 20 runs" in page.paragraphs[0]


@pytest.mark.parametrize(
    "axes",
    [{}, {"loss": [0.0, 0.5]}, {"agents": range(2, 30), "loss": range(15), "rule": ["a", "b"]}],
)
def test_any_axes_give_a_page(axes):
    page = study_page(study_of(lambda **_: None, 1, **axes))
    assert all(1 <= len(view.charts) <= 12 for view in page.views)
    assert len(document(page).encode()) < 10**7
    assert bool(page.notes) == ("agents" in axes)


def test_failed_and_undecided_runs_are_not_called_consistent():
    def outcome(rule, seed):
        lack = {"rmse": None, "overconfidence": None}
        if rule == "broken":
            return lack | {"status": "failed", "verdict": None, "bytes": None, "error": "it broke"}
        return lack | {"verdict": "undecided"}

    page = study_page(study_of(outcome, rule=["broken", "blind"]))
    assert (page.tone, page.notes) == ("undecided", ["4 runs failed: it broke"])
    assert page.views == []
    assert "Undecided" in document(page)


def test_a_rule_that_a_case_sets_gets_its_own_verdict():
    def outcome(rule, kit, seed):
        return {"rule": "naive", "verdict": "overconfident"} if kit == "cheap" else None

    page = study_page(study_of(outcome, kit=["dear", "cheap"]))
    assert page.headline == "naive is overconfident; no overconfidence found under ci."


def test_only_an_audit_calls_a_rule_consistent():
    study = study_of(lambda **_: None, rule=["ci", "ledger"])
    page = study_page(study)
    assert page.headline == "No overconfidence found in any run."
    words = [*page.paragraphs, *(layer.name for view in page.views for layer in view.legend)]
    assert "consistent" not in " ".join(words).lower()
    assert study_page(replace(study, method="audit")).headline.startswith("Consistent")


def test_no_interval_of_an_error_runs_below_zero_and_errors_have_their_unit():
    page = study_page(study_of(lambda seed, **_: {"rmse": 1.0 + 2 * seed, "error_unit": "m"}, 2))
    chart, table = page.views[-1].charts[0], page.blocks[-1]
    assert min(chart.y.span[0], *(min(layer.y) for layer in chart.layers)) == 0
    assert (table.heads[1], table.rows[0][1]) == ("RMSE (m)", "2.000 (0 to 14.706)")
    assert chart.y.label == "true error (m)"


@pytest.mark.parametrize("diverges", [("wild", "ring", 0), ("wild", "ring"), ("ring",)])
def test_what_diverges_does_not_flatten_the_rest(diverges):
    def outcome(rule, topology, seed):
        return {"rmse": 1e12} if {rule, topology, seed} >= set(diverges) else None

    page = study_page(study_of(outcome, topology=["line", "ring"], rule=["ci", "wild"]))
    assert page.views[-1].charts[0].y.span[1] < 8


def test_an_audited_study_gives_each_cross_its_exact_factor():
    def outcome(rule, seed):
        return rule == "loopy" and {"verdict": "overconfident", "overconfidence": 2.66}

    page = study_page(replace(study_of(outcome, 1, rule=["ci", "loopy"]), method="audit"))
    assert layer_named(page, "accuracy-against-bandwidth", "loopy").texts == ["×2.66"]
    assert not layer_named(page, "accuracy-against-bandwidth", "ci").texts


def test_a_marker_under_another_is_drawn_larger():
    spots = [Points([x], [1.0], "red", size=11) for x in (5.0, 9.0, 5.01)]
    shown = uncovered(spots, Axis("", (0, 10)), Axis("", (0, 2)))
    assert shown[0].size > 11
    assert shown[1:] == spots[1:]
