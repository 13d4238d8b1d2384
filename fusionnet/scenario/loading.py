"""Find a scenario, and apply the user's options to it."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, Unpack

import networkx as nx

from fusionnet.errors import InputError, suggest
from fusionnet.limits import MAX_SCENARIO_BYTES
from fusionnet.scenario.bundled import bundled_scenarios, what_was_meant
from fusionnet.scenario.network import is_named, with_agents_of
from fusionnet.scenario.objects import plain, with_distinct_names
from fusionnet.scenario.schema import Network, Scenario
from fusionnet.scenario.toml import assign, blaming, parse_toml, with_strings, without_key
from fusionnet.textfile import read_text

# A bundled name, a file, a run folder, the keys themselves, or a loaded scenario.
Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario
# A name, a function or a protocol class.
Rule = str | Callable[..., Any]


class Options(TypedDict, total=False):
    """Changes to a scenario, named as on the command line. `set` maps dotted keys to values."""

    rule: Rule | None
    topology: str | os.PathLike[str] | nx.Graph[Any] | Callable[..., Any] | None
    agents: int | None
    duration: float | None
    warmup: float | None
    loss: float | None
    duplicate: float | None
    delay: float | None
    jitter: float | None
    seed: int | None
    data: str | os.PathLike[str] | None
    set: Mapping[str, Any] | None


OPTION_KEYS = {
    "rule": "fusion.rule",
    "topology": "network.topology",
    "agents": "network.agents",
    "duration": "duration",
    "warmup": "warmup",
    "loss": "network.loss",
    "duplicate": "network.duplicate",
    "delay": "network.delay",
    "jitter": "network.jitter",
    "seed": "seed",
    "data": "world.data",
}


def load_scenario(source: Source, **options: Unpack[Options]) -> Scenario:
    """Return the validated scenario, with `options` applied. An option of None changes nothing."""
    keys, origin = _read(source)
    keys, changes = plain(keys), _changes(options)
    # So that `faults.1.kind` is known to be an item of a list, also when it is the first fault.
    keys, network = {"faults": [], **keys}, keys.get("network")
    for key, value in sorted(changes.items(), key=lambda change: _depth(change[0])):
        keys = assign(keys, key, value)
        origin = origin[0], without_key(origin[1], key)
    if _changes_graph(network, keys) and "description" not in changes:
        # It may well speak of the graph that was replaced.
        keys.pop("description", None)
    keys, objects = with_distinct_names(keys)
    try:
        scenario = Scenario.parse(keys)
    except InputError as error:
        # A value that the user has just typed is not the file's fault.
        if (key := str(error).split(" ")[0].rstrip(":")) in changes:
            homes = [f"{n}.{key}" for n, t in keys.items() if isinstance(t, Mapping) and key in t]
            if homes and str(error).startswith(f"{key} is not a key"):
                meant = " or ".join(map(repr, homes))
                raise InputError(f"{key} is not a key; did you mean {meant}?") from None
            raise
        with blaming(*origin):
            raise
    scenario._source, scenario._objects = origin, objects
    # Validation has made plain strings of these two.
    if scenario.fusion.rule in objects:
        fusion = replace(scenario.fusion, rule=objects[scenario.fusion.rule])
        scenario = scenario.model_copy(update={"fusion": fusion})
    if isinstance(topology := scenario.network.topology, str) and topology in objects:
        own = scenario.network.model_copy(update={"topology": objects[topology]})
        scenario = scenario.model_copy(update={"network": own})
    if "network.topology" in changes and isinstance(network, Mapping):
        return with_agents_of(network.get("topology"), scenario)
    return scenario


def as_written(source: Source, options: Options, folder: Path | None) -> tuple[dict[str, Any], str]:
    """Return the keys that a file in `folder` needs to be this scenario, and the source's text.

    They are those of the source with `options` applied, and no defaults are filled in.
    """
    keys, (file, text) = _read(source)
    given = parse_toml(text, file)
    home = Path(keys.get("folder") or Path.cwd()).resolve()
    keys = {k: value for k, value in plain(keys).items() if k in given or k != "name" or not text}
    changes = _changes(options)
    if any(key.startswith("faults") for key in changes):
        keys = {"faults": [], **keys}
    for key, value in sorted(changes.items(), key=lambda change: _depth(change[0])):
        keys = assign(keys, key, value)
    if "folder" in keys and "folder" not in changes:
        beside = folder is not None and home == folder.resolve()
        keys = assign(keys, "folder", None if beside else str(home))
    return with_strings(with_distinct_names(keys)[0], str), text


def _read(source: Source) -> tuple[Mapping[str, Any], tuple[str, str]]:
    if isinstance(source, Scenario):
        return source.keys(), source._source
    if isinstance(source, Mapping):
        return source, ("", "")
    path, names = Path(source), bundled_scenarios()
    if str(source) in names and not path.is_file():
        path = names[str(source)]
        defaults: dict[str, Any] = {"name": path.stem}
    elif os.path.exists(path):
        if (path / "scenario.toml").is_file():
            source = path = path / "scenario.toml"
        elif inner := sorted(str(file.parent) for file in path.glob("*/scenario.toml")):
            choices = ", ".join(inner[:5]) + ", …" * (len(inner) > 5)
            raise InputError(f"{source} has no scenario.toml; give one of its folders: {choices}")
        defaults = {"name": path.stem, "folder": str(path.absolute().parent)}
    else:
        hint = what_was_meant(path, "scenario")
        raise InputError(f"{str(source)!r} is neither a file nor a bundled scenario; {hint}")
    text = read_text(path, MAX_SCENARIO_BYTES)
    keys = defaults | parse_toml(text, str(source))
    if "scenario" in keys and "model" not in keys:
        raise InputError(f"{source} is a study, not a scenario: give it to `fusionnet study`")
    if isinstance(keys.get("folder"), str):
        keys["folder"] = str(path.absolute().parent / keys["folder"])
    return keys, (str(source), text)


def _changes(options: Mapping[str, Any]) -> dict[str, Any]:
    for option in options.keys() - {*OPTION_KEYS, "set"}:
        raise InputError(f"there is no option {option!r}; {suggest(option, [*OPTION_KEYS, 'set'])}")
    assigned = options.get("set") or {}
    if not isinstance(assigned, Mapping) or not all(isinstance(key, str) for key in assigned):
        raise InputError(f"set must be a dictionary such as {{'model.q': 2}}, not {assigned!r}")
    given = {key: value for key, value in options.items() if key != "set" and value is not None}
    changes: dict[str, Any] = {}
    # In `set` an option's name stands for its key, but a table of `agents` is the scenario's own.
    for name, value in [*given.items(), *assigned.items()]:
        key = (
            name if name == "agents" and isinstance(value, Mapping) else OPTION_KEYS.get(name, name)
        )
        value = plain(value, tuple(re.findall(r'[^."[\]]+', key)))
        is_path = isinstance(value, str)
        if name == "data" and is_path:
            value = os.path.abspath(os.path.expanduser(value))
        elif key == "network.topology" and not (isinstance(value, str) and is_named(value)):
            # A graph brings its own number of agents.
            changes.setdefault("network.agents", None)
            if name == "topology" and is_path and os.path.exists(value):
                value = os.path.abspath(value)
        changes[key] = value
    return changes


def _changes_graph(before: object, keys: Mapping[str, Any]) -> bool:
    tables = (
        table if isinstance(table, Mapping) else {} for table in (before, keys.get("network"))
    )
    old, new = (table.get("topology", Network().topology) for table in tables)
    return bool(old != new)


def _depth(key: str) -> float:
    """Order changes so that a table comes before its `kind`, and that before its other keys."""
    return key.count(".") + key.count("[") - 0.5 * key.endswith(".kind")
