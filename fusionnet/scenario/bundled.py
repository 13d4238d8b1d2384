"""The scenario and graph files that ship with fusionnet."""

import os
from pathlib import Path
from typing import Literal

from fusionnet.errors import suggest

_PACKAGE = Path(__file__).resolve().parent.parent


def bundled(kind: Literal["scenarios", "topologies"]) -> Path:
    """Return the folder of bundled files: inside an installed package, or beside a checkout's."""
    installed = _PACKAGE / "bundled" / kind
    return installed if installed.is_dir() else _PACKAGE.parent / kind


def bundled_scenarios() -> dict[str, Path]:
    """Return the file of each bundled scenario, by name."""
    return _by_name(bundled("scenarios"))


def bundled_studies() -> dict[str, Path]:
    """Return the file of each bundled study, by name."""
    return _by_name(bundled("scenarios") / "studies")


def _by_name(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def what_was_meant(path: Path, wanted: Literal["scenario", "study"]) -> str:
    """Return the end of the error for a scenario or study that is neither a file nor bundled."""
    if os.path.isfile(f"{path}.toml"):
        return f"did you mean {f'{path}.toml'!r}?"
    scenarios, studies = bundled_scenarios(), bundled_studies()
    if wanted == "scenario" and str(path) in studies:
        return "it is a study, so give it to `fusionnet study`"
    if wanted == "study" and str(path) in scenarios:
        return f"it is a scenario, which a study's file can name; {suggest('', studies)}"
    return suggest(path.stem, scenarios if wanted == "scenario" else studies)
