"""The page of a study: heat maps of rule against topology, and accuracy against bandwidth."""

import math
from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from fusionnet.report import scales
from fusionnet.report.charts import (
    HEAT,
    INK,
    PALE,
    PALETTE,
    Area,
    Axis,
    Chart,
    Layer,
    Line,
    Page,
    Panel,
    Points,
    ResultTable,
    Symbol,
    joined,
    uncovered,
)
from fusionnet.report.scales import counted, listed, number
from fusionnet.studies.cells import CONFIDENCE, Cell, Interval, cells
from fusionnet.studies.results import Study
from fusionnet.studies.tables import text_table

_MOST_CHARTS, _MOST_RULES, _MOST_COLUMNS, _MOST_ROWS = 12, 24, 12, 2000
_WHITE = "#ffffff"
_MEASURES = {"gospa": "GOSPA", "rmse": "true error", "claimed_rmse": "claimed error"}
_SYMBOLS: tuple[Symbol, ...] = ("circle", "square", "diamond")
# An error of more than this many times the least would squeeze all the others together.
_OFF_SCALE = 3.0
# Settings whose best errors differ by more than this factor do not share a scale.
_SHARED_SCALE = 10.0


class _Shade(NamedTuple):
    name: str
    colour: str
    ink: str = INK


_NONE = _Shade("no figure", PALE)
_CONFIDENCE = (
    _Shade("undecided", PALE),
    _Shade("consistent", "#cbe7e6"),
    _Shade("overconfident in a few runs", "#fbe3b4"),
    _Shade("overconfident, under 10", HEAT[0]),
    _Shade("overconfident, 10 to 1,000", HEAT[1], _WHITE),
    _Shade("overconfident, over 1,000", HEAT[2], _WHITE),
    _NONE,
)
_EXCESS = (1.02, 1.2, 1.5, 3.0)
_ACCURACY = (
    _Shade("within 2% of the best", "#1f4f8c", _WHITE),
    _Shade("within 20%", "#4a82c3", _WHITE),
    _Shade("within 50%", "#a3c3e6"),
    _Shade("within 3 times", "#d7e5f5"),
    _Shade("more", "#f3f0ea"),
    _NONE,
)


def study_page(study: Study) -> Page:
    """Return the verdict on each rule, the pictures, and the table."""
    found = _cells(study)
    measure = next((key for key in _MEASURES if any(key in c.figures for c in found)), "rmse")
    others = [axis for axis in study.axes if axis != "rule"]
    rules = list(dict.fromkeys(_rule(cell) for cell in found))
    drawn = [cell for cell in found if _rule(cell) in rules[:_MOST_RULES]]
    text = text_table(study)
    errors = Counter(row["error"] for row in study.failed).most_common(5)
    notes = [f"{counted(count, 'run')} failed: {error}" for error, count in errors]
    if len(rules) > _MOST_RULES or len(_grouped(found, others)) > _MOST_CHARTS:
        notes.append("The pictures may show only the first settings; results.csv has every run.")
    if len(text.rows) > _MOST_ROWS:
        notes.append(
            f"The table shows {_MOST_ROWS:,} of {len(text.rows):,} rows; table.md has all."
        )
    how = "exact audit" if study.method == "audit" else "simulated run"
    facts = [
        counted(len(study.rows), how),
        counted(len(rules), "rule"),
        *[f"by {listed(others)}"] * bool(others),
        counted(max(cell.runs for cell in found), "seed"),
        *_common_conditions(study),
    ]
    blocks: list[Panel | ResultTable] = [
        _confidence(study, drawn, others),
        _accuracy(drawn, others, measure, study.unit),
        _bandwidth(drawn, others, measure, study.unit, study.method == "audit"),
        ResultTable("All figures", text.caption, text.heads, text.rows[:_MOST_ROWS], text.labels),
    ]
    blocks = [block for block in blocks if not isinstance(block, Panel) or block.charts]
    described = f"{' · '.join(facts)}\n{study.description}".strip()
    return Page(study.name, described, *_verdict(study, found, measure), (), blocks, notes)


def _common_conditions(study: Study) -> list[str]:
    """Return the topology and the faults that all runs had, in words."""
    texts = dict.fromkeys(row.get("conditions") for row in study.rows if row["status"] == "ok")
    each = [str(text or "").split(", ") for text in texts] or [[]]
    common = [words for words in each[0] if words and all(words in own for own in each)]
    return [", ".join(common)] * bool(common)


def _cells(study: Study) -> list[Cell]:
    """Return the cells, each with its rule even if that is no axis, as when a case sets it."""
    rules = {tuple(row[axis] for axis in study.axes): row["rule"] for row in study.rows}
    return [
        cell._replace(labels=cell.labels | {"rule": rules[tuple(map(cell.labels.get, study.axes))]})
        for cell in cells(study)
    ]


def _rule(cell: Cell) -> str:
    return str(cell.labels["rule"])


def _mean(cell: Cell, figure: str) -> float:
    return cell.figures[figure].mean if figure in cell.figures else math.nan


def _grouped(found: Iterable[Cell], axes: Sequence[str]) -> dict[str, list[Cell]]:
    """Return the cells by their setting on these axes, in words."""
    groups = defaultdict(list)
    for cell in found:
        words = (
            str(cell.labels[axis])
            if axis in ("rule", "topology")
            else f"{axis} {cell.labels[axis]}"
            for axis in axes
        )
        groups[", ".join(words)].append(cell)
    return groups


def _mostly_overconfident(cell: Cell) -> bool:
    return 2 * cell.overconfident > cell.runs - cell.failed


def _verdict(study: Study, found: Sequence[Cell], measure: str) -> tuple[str, str, list[str]]:
    """Return the page's tone, its headline and its paragraphs."""
    by_rule, audited = _grouped(found, ["rule"]), study.method == "audit"
    alarms = {rule: sum(cell.overconfident for cell in own) for rule, own in by_rule.items()}
    unsafe = [rule for rule, own in by_rule.items() if any(map(_mostly_overconfident, own))]
    judged = {str(row["rule"]) for row in study.rows if row["verdict"] == "consistent"}
    safe = [rule for rule in by_rule if rule not in unsafe and rule in judged]
    paragraphs = [
        f"{rule} was overconfident in {count:,} of "
        f"{counted(sum(cell.runs - cell.failed for cell in by_rule[rule]), 'run')}."
        + " So few may be the monitor's false alarms."
        * (rule in safe and not audited)
        for rule, count in islice(((r, n) for r, n in alarms.items() if n), _MOST_RULES)
    ]
    if clean := [rule for rule in safe if not alarms[rule]]:
        found_in = "No run was overconfident" if audited else "No overconfidence was found"
        paragraphs.append(f"{found_in} under {listed(clean, 12)}.")
    if safe and not audited:
        paragraphs.append('Simulated runs can miss a small excess; method = "audit" is exact.')
    paragraphs = [" ".join(paragraphs)] * bool(paragraphs) + _leaders(study, by_rule, safe, measure)
    if not unsafe and not safe:
        return "undecided", "Undecided: no run gave enough evidence for a verdict.", paragraphs
    if not unsafe:
        rarely = "in most runs of any setting" if any(alarms.values()) else "in any run"
        if not audited:
            return "consistent", f"No overconfidence found {rarely}.", paragraphs
        return "consistent", f"Consistent: no rule is overconfident {rarely}.", paragraphs
    headline = f"{listed(unsafe, 4)} {'is' if len(unsafe) == 1 else 'are'} overconfident"
    if not all(_mostly_overconfident(cell) for rule in unsafe for cell in by_rule[rule]):
        headline += " in some settings"
    if not safe:
        return "overconfident", f"{headline}.", paragraphs
    rest = listed(safe) if len(safe) <= 3 else f"{len(safe)} other rules"
    consistent = f"{rest} {'is' if len(safe) == 1 else 'are'} consistent"
    headline += f"; {consistent}." if audited else f"; no overconfidence found under {rest}."
    return "mixed", headline, paragraphs


def _leaders(
    study: Study, by_rule: Mapping[str, list[Cell]], safe: Sequence[str], measure: str
) -> list[str]:
    """Rank the consistent rules that have a figure in every setting."""
    means = {rule: float(np.mean([_mean(c, measure) for c in by_rule[rule]])) for rule in safe}
    ranked = sorted((rule for rule in safe if math.isfinite(means[rule])), key=means.__getitem__)
    if len(ranked) < 2:
        return []
    order = ", ".join(
        f"{rule} {scales.amount(means[rule], study.unit)}" for rule in ranked[:_MOST_RULES]
    )
    which = "The consistent rules" if study.method == "audit" else "These rules"
    return [f"{which} by their mean {_MEASURES[measure]}, the best first: {order}."]


def _heat_maps(
    found: Sequence[Cell],
    others: Sequence[str],
    shades: Sequence[_Shade],
    paint: Callable[[Cell], tuple[_Shade, float]],
) -> list[Chart]:
    """Return rule against topology, or against the first axis, for each setting of the rest."""
    across = "topology" if "topology" in others else next(iter(others), "")
    charts = []
    groups = _grouped(found, [axis for axis in others if axis != across])
    for title, group in islice(groups.items(), _MOST_CHARTS):
        rules = list(dict.fromkeys(map(_rule, group)))
        columns = list(dict.fromkeys(str(cell.labels.get(across, "")) for cell in group))
        painted: dict[_Shade, list[tuple[int, int, float]]] = {shade: [] for shade in shades}
        for cell in group:
            column = columns.index(str(cell.labels.get(across, "")))
            if column < _MOST_COLUMNS:
                shade, value = paint(cell)
                painted[shade].append((column, -rules.index(_rule(cell)), value))
        layers = [
            layer
            for rank, (shade, tiles) in enumerate(painted.items())
            if tiles
            for layer in _tiles(shade, rank, tiles)
        ]
        if all(shade.colour == PALE for shade, tiles in painted.items() if tiles):
            continue
        x = _categories(across, columns[:_MOST_COLUMNS], 1)
        y, width = _categories("", rules, -1), 120 + 34 * len(columns[:_MOST_COLUMNS])
        charts.append(Chart(x, y, layers, title, height=80 + 38 * len(rules), least_width=width))
    return charts


def _categories(label: str, names: Sequence[str], way: int) -> Axis:
    ticks = {float(way * index): scales.shortened(name, 20) for index, name in enumerate(names)}
    return Axis(label, (min(ticks) - 0.5, max(ticks) + 0.5), ticks=ticks, grid=False)


def _tiles(shade: _Shade, rank: int, tiles: Sequence[tuple[int, int, float]]) -> list[Layer]:
    corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * (0.48, 0.46)
    corner_x, corner_y = joined(corners + tile[:2] for tile in tiles)
    x, y, values = zip(*tiles, strict=True)
    texts = [_brief(value) for value in values]
    return [
        Area(corner_x, corner_y, shade.colour, shade.name, rank=rank),
        Points(x, y, shade.colour, opacity=0, texts=texts, ink=shade.ink),
    ]


def _brief(value: float) -> str:
    """Return a figure in at most five signs, to fit a tile on a phone."""
    if 0.1 <= value < 1:
        return f"{value:.2f}"
    if 1000 <= value < 999_500:
        return f"{value / 1000:.{1 if value < 9950 else 0}f}k"
    return f"{value:.0e}".replace("+0", "").replace("+", "") if value >= 1000 else number(value)


def _confidence(study: Study, found: Sequence[Cell], others: Sequence[str]) -> Panel:
    shades = list(_CONFIDENCE)
    if study.method != "audit":
        shades[1] = shades[1]._replace(name="no overconfidence found")

    def paint(cell: Cell) -> tuple[_Shade, float]:
        value = _mean(cell, "overconfidence")
        if _mostly_overconfident(cell):
            return shades[3 + (bisect((10, 1000), value) if value > 0 else 0)], value
        if cell.failed == cell.runs:
            return _NONE, value
        return shades[2 if cell.overconfident else int(math.isfinite(value))], value

    title = "Overconfidence: mean ANEES"
    caption = (
        "The squared error over what was claimed: 1 is calibrated, and less is cautious. The "
        "colour is the monitor's verdict."
    )
    if study.method == "audit":
        title = "Overconfidence, exactly"
        caption = "The worst ratio of true to claimed variance. At most 1 is consistent."
    charts = _heat_maps(found, others, shades, paint)
    return Panel("overconfidence", title, caption, charts, abreast=2)


def _accuracy(
    found: Sequence[Cell], others: Sequence[str], measure: str, unit: str | None
) -> Panel:
    least: dict[int, float] = {}
    for group in _grouped(found, others).values():
        best = scales.finite([[_mean(cell, measure) for cell in group]]).min(initial=math.inf)
        least |= dict.fromkeys(map(id, group), best)

    def paint(cell: Cell) -> tuple[_Shade, float]:
        value = _mean(cell, measure)
        if math.isnan(value):
            return _NONE, value
        return _ACCURACY[sum(value > factor * least[id(cell)] for factor in _EXCESS)], value

    caption = "Less is better. The colour says how near a rule comes to the best in its column."
    charts = _heat_maps(found, others, _ACCURACY, paint)
    return Panel(
        "accuracy",
        scales.with_unit(f"Accuracy: mean {_MEASURES[measure]}", unit),
        caption,
        charts,
        abreast=2,
    )


def _bandwidth(
    found: Sequence[Cell], others: Sequence[str], measure: str, unit: str | None, exact: bool
) -> Panel:
    rules = dict.fromkeys(map(_rule, found))
    styles = dict(zip(rules, zip(cycle(PALETTE[:-1]), cycle(_SYMBOLS)), strict=False))
    groups = dict(islice(_grouped(found, others).items(), _MOST_CHARTS))
    known = {
        title: [cell for cell in group if {measure, "bytes"} <= cell.figures.keys()]
        for title, group in groups.items()
    }
    errors = {title: [c.figures[measure] for c in group] for title, group in known.items() if group}
    bests = {title: min(error.mean for error in own) for title, own in errors.items()}
    alike = [title for title in bests if bests[title] <= _SHARED_SCALE * min(bests.values())]
    charts, banded = [], False
    for title in errors:
        group, sharing = known[title], alike if title in alike else [title]
        # The worst setting decides, so that the best rule of each is on the scale.
        limit = _OFF_SCALE * max(bests[other] for other in sharing)
        low, high, top = _error_span([error for other in sharing for error in errors[other]], limit)
        label = scales.with_unit(_MEASURES[measure], unit)
        y, banded = (
            Axis(label, (low, top), ticks=scales.round_ticks(low, high)),
            banded or top > high,
        )
        most = max((_mean(cell, "bytes") / 1000 for cell in group), default=0.0) or 1.0
        x = Axis("kB sent in a run", (-0.08 * most, 1.08 * most))
        # Those off the scale stand one above the other, in the order of their errors.
        far = sorted({error.mean for error in errors[title] if error.mean > high})
        heights = dict(zip(far, np.linspace(high, top, len(far) + 2)[1:], strict=False))
        layers = [
            layer
            for cell in group
            for layer in _spot(cell, measure, *styles[_rule(cell)], high, heights, exact)
        ]
        layers = uncovered(layers, x, y)
        if top > high:
            left, right = x.span
            layers.insert(0, Area((left, right, right, left), (high, high, top, top), PALE))
        charts.append(Chart(x, y, layers, title, height=270 if len(known) > 1 else 380))
    caption = "Low and to the left is better."
    caption += f" Bars are {CONFIDENCE:.0%} confidence intervals." * any(
        error.margin for own in errors.values() for error in own
    )
    cross = " A cross is overconfident" + ", by the exact factor beside it" * exact + "."
    caption += cross * any(map(_mostly_overconfident, found))
    caption += " The grey band is off the scale." * banded
    caption += " Mind that the scales differ." * (len(alike) < len(errors))
    return Panel(
        "accuracy-against-bandwidth", "Accuracy against bandwidth", caption, charts, "whole"
    )


def _error_span(errors: Sequence[Interval], limit: float) -> tuple[float, float, float]:
    """Return the scale for the errors up to `limit`, and the top of a band for the others."""
    near = [error.ends for error in errors if error.mean <= limit]
    lows, highs = zip(*near, strict=True)
    low, high = scales.padded(min(lows), min(max(highs), 1.5 * limit))
    return max(low, 0.0), high, high + 0.28 * (high - low) * (len(near) < len(errors))


def _spot(
    cell: Cell,
    measure: str,
    colour: str,
    symbol: Symbol,
    high: float,
    heights: Mapping[float, float],
    exact: bool,
) -> list[Layer]:
    (mean, margin), sent = cell.figures[measure], _mean(cell, "bytes")
    hint = f"{_rule(cell)}: {_MEASURES[measure]} {number(mean)}, {scales.size(sent)}"
    symbol = "x" if _mostly_overconfident(cell) else symbol
    x = sent / 1000
    spot = Points([x], [mean], colour, _rule(cell), size=11, symbol=symbol, hints=[hint])
    texts = [f"↑{_brief(mean)}"] * (mean > high)
    if exact and _mostly_overconfident(cell):
        texts.append(f"×{_brief(_mean(cell, 'overconfidence'))}")
    if texts:
        spot = replace(spot, texts=[" ".join(texts)], side="right")
    if mean > high:
        return [replace(spot, y=[heights[mean]])]
    if not margin:
        return [spot]
    return [
        Line((x, x), np.minimum(cell.figures[measure].ends, high), colour, opacity=0.6, width=1.4),
        spot,
    ]
