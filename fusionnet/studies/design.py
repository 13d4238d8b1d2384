"""A study file, and the runs that it asks for."""

import hashlib
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import networkx as nx
import numpy as np
from pydantic import Field

from fusionnet.errors import InputError, suggest
from fusionnet.keys import Table
from fusionnet.limits import MAX_SCENARIO_BYTES, MAX_STUDY_RUNS
from fusionnet.registry import PythonObject
from fusionnet.scenario import Scenario, load_scenario
from fusionnet.scenario.bundled import bundled_studies, what_was_meant
from fusionnet.scenario.loading import OPTION_KEYS
from fusionnet.scenario.objects import plain, with_distinct_names
from fusionnet.scenario.toml import blaming, parse_toml, with_strings
from fusionnet.studies.fingerprint import fingerprint
from fusionnet.studies.results import FORMAT, RESULT_COLUMNS, Method, Row
from fusionnet.textfile import read_text

# A bundled name, a file, or the keys themselves.
StudySource = str | os.PathLike[str] | Mapping[str, Any]

_OPTION_OF = {key: option for option, key in OPTION_KEYS.items()}

# The scenario keys that had a default in release 0.1.0, by table.
_FIRST_DEFAULTS = {
    "": "period phase publish_every publish_offset format name description problem seed warmup",
    "network": "topology directed loss duplicate delay jitter",
    "fusion": "rule criterion lag frontier bookkeeping screening eager spanning_tree reset "
    "top_speed options",
    "monitor": "false_alarm truth",
    "fleet": "login port clock_tolerance",
}
_DEFAULTS = Scenario().keys()


class StudyFile(Table):
    """The keys of a study. docs/studies.md says what each means."""

    format: Literal[1] = FORMAT
    name: str = Field(default="study", min_length=1, max_length=200)
    description: str = ""
    scenario: str | Path | dict[str, Any] | Scenario
    method: Method = "simulate"
    seeds: Annotated[int, Field(ge=1)] | list[Annotated[int, Field(ge=0, lt=2**63)]] = 1
    limit: bool = True
    baseline: str | None = None
    set: dict[str, Any] = Field(default_factory=dict)
    grid: dict[str, Any] = Field(default_factory=dict)
    cases: dict[str, dict[str, dict[str, Any]]] = Field(default_factory=dict)


class Trial(NamedTuple):
    """One run: its place on each axis, and a whole scenario as plain data."""

    labels: Row
    scenario: dict[str, Any]
    method: Method
    limit: bool

    @property
    def key(self) -> str:
        """A name that is the same exactly when the run is, wherever the study's folder stands."""
        scenario = _without_later_defaults(self.scenario) | {"folder": ""}
        scenario = with_strings(scenario, _with_fingerprint)
        text = json.dumps(self._replace(scenario=scenario), sort_keys=True)
        return hashlib.blake2b(text.encode(), digest_size=12).hexdigest()


class Design(NamedTuple):
    """A study's file, its axes but the seed, and its runs, in the order of its table."""

    file: StudyFile
    axes: list[str]
    trials: list[Trial]


class _Level(NamedTuple):
    label: str | float
    changes: Mapping[str, Any]


def _with_fingerprint(text: str) -> str:
    if not isinstance(text, PythonObject):
        return text
    # All the seeds of a setting share this very name, and a table may be large.
    if "fingerprint" not in vars(text):
        vars(text)["fingerprint"] = fingerprint(text.value)
    return f"{text}#{vars(text)['fingerprint']}"


def _without_later_defaults(keys: Mapping[str, Any], table: str = "") -> dict[str, Any]:
    """Drop newer keys that are at their default, so that a study resumes after an upgrade."""
    defaults, first = _DEFAULTS[table] if table else _DEFAULTS, _FIRST_DEFAULTS[table].split()
    kept = {}
    for key, value in keys.items():
        if not table and key in _FIRST_DEFAULTS:
            kept[key] = _without_later_defaults(value, key)
        elif key in first or key not in defaults or value != defaults[key]:
            kept[key] = value
    return kept


def load_design(source: StudySource) -> Design:
    """Read a study, and check every scenario in it against the schema."""
    if isinstance(source, Mapping):
        given = {key: plain(source[key], (key,)) for key in ("seeds", "baseline") if key in source}
        return _design(StudyFile.parse({**source, **given}), Path.cwd(), given.get("baseline"))
    path, names = Path(source), bundled_studies()
    if not path.is_file():
        if str(source) not in names:
            hint = what_was_meant(path, "study")
            raise InputError(f"{str(source)!r} is neither a file nor a bundled study; {hint}")
        path = names[str(source)]
    text = read_text(path, MAX_SCENARIO_BYTES)
    keys = {"name": path.stem} | parse_toml(text, str(source))
    if "scenario" not in keys and "model" in keys:
        raise InputError(
            f"{source} is a scenario. A study is a file of its own, which names it as in "
            f"scenario = {json.dumps(path.name, ensure_ascii=False)}, and has a [grid]; "
            "docs/studies.md has an example"
        )
    with blaming(str(source), text):
        return _design(StudyFile.parse(keys), path.absolute().parent)


def _design(file: StudyFile, folder: Path, baseline: object = None) -> Design:
    source = file.scenario
    if isinstance(source, str | Path) and (folder / source).exists():
        source = folder / source
    base = load_scenario(source)
    if base.folder is None:
        base = base.model_copy(update={"folder": folder})
    axes = _with_distinct_rules(_axes(file))
    seeds = range(file.seeds) if isinstance(file.seeds, int) else list(dict.fromkeys(file.seeds))
    count = len(seeds) * math.prod(map(len, axes.values()))
    if not 0 < count <= MAX_STUDY_RUNS:
        raise InputError(f"the study has {count:,} runs; it needs from 1 to {MAX_STUDY_RUNS:,}")
    cells = []
    for levels in product(*axes.values()):
        changes = dict(_flattened(file.set))
        for level in levels:
            changes.update(level.changes)
        labels: Row = dict(zip(axes, (level.label for level in levels), strict=True))
        cells.append((labels, _changed(base, changes, folder).keys()))
    rules = {keys["fusion"]["rule"] for _, keys in cells}
    if isinstance(baseline, PythonObject):
        same = (str(rule) for rule in rules if getattr(rule, "value", None) is baseline.value)
        file = file.model_copy(update={"baseline": next(same, "python:")})
    if file.baseline not in (None, *rules):
        hint = suggest(str(file.baseline), rules)
        raise InputError(f"baseline must be one of the study's rules; {hint}")
    trials = [
        Trial(labels | {"seed": seed}, keys | {"seed": seed}, file.method, file.limit)
        for labels, keys in cells
        for seed in seeds
    ]
    return Design(file, list(axes), trials)


def _axes(file: StudyFile) -> dict[str, list[_Level]]:
    """Return the levels of each axis. The rule comes last, so that rules stand side by side."""
    axes = {}
    for key, values in _flattened(file.grid):
        if getattr(values, "ndim", 0) > 0:
            values = np.asarray(values).tolist()
        if not isinstance(values, list | tuple | range) or not values:
            raise InputError(f"grid.{key} must be a list of at least one value, not {values!r}")
        if key == "seed":
            raise InputError("grid.seed is not an axis: give `seeds` at the top")
        axes[key] = _levels(key, values)
    for axis, cases in file.cases.items():
        if axis in axes or axis in ("seed", *RESULT_COLUMNS):
            raise InputError(f"cases.{axis} has the name of another column; choose another")
        axes[axis] = [_Level(label, dict(_flattened(keys))) for label, keys in cases.items()]
    return dict(sorted(axes.items(), key=lambda item: item[0] == "rule"))


def _levels(key: str, values: Sequence[Any]) -> list[_Level]:
    """Return a level for each distinct value. An object is labelled by its name."""
    path = tuple(OPTION_KEYS.get(key, key).split("."))
    graphs = {n: value for n, value in enumerate(values) if isinstance(value, nx.Graph)}
    named, _ = with_distinct_names(
        [None if n in graphs else plain(v, path) for n, v in enumerate(values)]
    )
    given = [graphs.get(n, value) for n, value in enumerate(named)]
    levels = [_Level(_label(value, n), {key: value}) for n, value in enumerate(given, start=1)]
    return list({repr(level.label): level for level in levels}.values())


def _with_distinct_rules(axes: dict[str, list[_Level]]) -> dict[str, list[_Level]]:
    """Give the rules that cases set as objects names of their own, since rows go by those."""
    for axis, levels in axes.items():
        rules = [plain(level.changes.get("rule"), ("fusion", "rule")) for level in levels]
        axes[axis] = [
            level._replace(changes={**level.changes, "rule": rule}) if rule else level
            for level, rule in zip(levels, with_distinct_names(rules)[0], strict=True)
        ]
    return axes


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield dotted keys, under their option's name where they have one."""
    for name, value in table.items():
        key = prefix + name
        whole = _OPTION_OF.get(key, key) == "topology" or (
            isinstance(value, Mapping)
            and "kind" in value
            and not isinstance(value["kind"], list | tuple)
            and len(value) > 1
        )
        if isinstance(value, Mapping) and not whole:
            yield from _flattened(value, f"{key}.")
        else:
            yield _OPTION_OF.get(key, key), value


def _label(value: Any, number: int) -> str | float:
    if isinstance(value, nx.Graph):
        return str(value.name or f"graph {number}")
    if (
        isinstance(value, Mapping)
        and len(value) == 1
        and isinstance(value.get("kind"), PythonObject)
    ):
        value = value["kind"]
    if isinstance(value, PythonObject):
        return str(value)
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        return value
    return json.dumps(value, default=str)


def _changed(base: Scenario, changes: Mapping[str, Any], folder: Path) -> Scenario:
    # Stored runs are known by their keys, so the description stays, whatever the topology.
    options: Any = {"set": {"description": base.description}}
    for key, value in changes.items():
        if key in ("topology", "data") and isinstance(value, str) and (folder / value).exists():
            value = value if key == "topology" and (folder / value).is_dir() else folder / value
        (options if key in OPTION_KEYS else options["set"])[key] = value
    return load_scenario(base, **options)
