"""All that is built in, by role."""

import tomllib
from pathlib import Path
from typing import Any

from fusionnet.filters import FILTERS
from fusionnet.models import MODELS, SENSORS
from fusionnet.protocols.rules import RULES
from fusionnet.registry import Registry
from fusionnet.scenario.bundled import bundled, bundled_scenarios, bundled_studies
from fusionnet.topology import TOPOLOGIES
from fusionnet.tracking import TRACKERS, VIEWS
from fusionnet.worlds import WORLDS


def catalogue() -> dict[str, dict[str, str]]:
    """Return one line on each built-in, by role and name, as `fusionnet list` shows them."""
    registries: dict[str, Registry[Any]] = {
        "topologies": TOPOLOGIES,
        "models": MODELS,
        "sensors": SENSORS,
        "filters": FILTERS,
        "trackers": TRACKERS,
        "views": VIEWS,
        "worlds": WORLDS,
    }
    found = {
        "scenarios": _descriptions(bundled_scenarios()),
        "studies": _descriptions(bundled_studies()),
        "rules": {
            name: f"{rule.summary}. {guarantee_sentence(rule.guarantee)}"
            for name, rule in RULES.items()
        },
        **{
            role: {kind: entry.summary for kind, entry in registry.entries.items()}
            for role, registry in registries.items()
        },
    }
    for path in sorted(bundled("topologies").iterdir()):
        found["topologies"][path.name] = "an example graph file"
    return found


def guarantee_sentence(guarantee: str) -> str:
    """Return a rule's guarantee with the condition under which it holds, if there is one."""
    if guarantee.startswith("none"):
        return f"No guarantee{guarantee.removeprefix('none')}"
    return f"Guarantee, if models are linear and Gaussian: {guarantee}"


def _descriptions(files: dict[str, Path]) -> dict[str, str]:
    texts = {name: path.read_text(encoding="utf-8") for name, path in files.items()}
    return {name: tomllib.loads(text)["description"] for name, text in texts.items()}
