"""A run folder: the resolved scenario, the summary and the recordings."""

import heapq
import json
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from itertools import count, groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

import tomli_w

from fusionnet.errors import InputError
from fusionnet.limits import MAX_GRAPH_BYTES
from fusionnet.protocols.tracks.settings import metric
from fusionnet.recording.frames import Header, Recording
from fusionnet.recording.rows import run_dataframe
from fusionnet.records import Frame, Input
from fusionnet.scenario import Scenario
from fusionnet.scenario.toml import parse_toml
from fusionnet.textfile import read_text

FORMAT = 1
SCENARIO = "scenario.toml"
SUMMARY = "summary.json"
RESIDUALS = "residuals.json"
RECORDING = "recording.mcap"
REPORT = "report.html"
STATIONS = "stations.json"


def safe_name(text: str) -> str:
    """Return a user's text as one harmless part of a path."""
    encoding = sys.getfilesystemencoding()
    text = text.encode(encoding, "replace").decode(encoding)
    return re.sub(r"[^\w-]+", "-", text).strip("-")[:48] or "unnamed"


def distinct_names(texts: Iterable[str]) -> dict[str, str]:
    """Return a safe name for each text, all different even where letter case is ignored."""
    names: dict[str, str] = {}
    taken: set[str] = set()
    for text in texts:
        name = safe_name(text)
        while name.lower() in taken:
            name += "_"
        taken.add(name.lower())
        names[text] = name
    return names


def unused_folder(parent: Path, *words: str) -> Path:
    """Create and return a new folder in `parent`, named after `words` and the time."""
    name = "-".join([*map(safe_name, words), datetime.now().strftime("%Y%m%d-%H%M%S")])
    paths = (parent / (name if attempt == 1 else f"{name}-{attempt}") for attempt in count(1))
    return claim_folder(next(path for path in paths if not os.path.lexists(path)))


def claim_folder(
    path: Path,
    force: bool = False,
    files: Iterable[str] = (SCENARIO, SUMMARY, RESIDUALS, RECORDING, STATIONS),
) -> Path:
    """Create `path` for results. `force` removes earlier `files` and their report, and no more."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, but a folder is needed")
    if not force and path.is_dir() and any(path.iterdir()):
        raise InputError(f"{path} is not empty; choose another folder, or replace it with --force")
    try:
        path.mkdir(parents=True, exist_ok=True)
        for name in (*files, REPORT):
            (path / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {path}: {error.strerror}; choose --out") from None
    return path


def write_scenario(folder: Path, scenario: Scenario) -> None:
    """Store the resolved scenario, which runs again as it is."""
    # A path that the locale could not decode is stored as the UTF-8 that it is, if it is.
    text = tomli_w.dumps(scenario.keys()).encode(errors="surrogateescape").decode(errors="replace")
    if scenario._objects:
        text = f"# {unstored_note(scenario)}\n\n{text}"
    (folder / SCENARIO).write_text(text, encoding="utf-8")


def unstored_note(scenario: Scenario) -> str:
    """Return a sentence on the scenario's Python objects."""
    return (
        f"These were given as Python objects, which {SCENARIO} only names: "
        f"{', '.join(scenario._objects)}. To run it again, give them again."
    )


def write_json(file: Path, keys: Mapping[str, Any]) -> None:
    """Store strict JSON, whole or not at all."""
    draft = file.with_suffix(".part")
    draft.write_text(json.dumps(keys, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    draft.replace(file)


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    """Store a run's summary."""
    write_json(folder / SUMMARY, summary)


def read_versioned(file: Path, version: int) -> dict[str, Any]:
    """Return the keys of a JSON file whose `format` is `version`."""
    try:
        keys: dict[str, Any] = json.loads(file.read_bytes())
        found = keys["format"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} is damaged") from None
    if found != version:
        raise InputError(f"{file} has format {found}; this fusionnet reads format {version}")
    return keys


class RunFolder:
    """A stored run, finished or not. Several robots' recordings in one folder read as one."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.is_dir():
            raise InputError(f"{self.path} is not a folder; give one that `fusionnet run` wrote")
        self._recordings = [Recording(file) for file in sorted(self.path.glob("*.mcap"))]
        if not self._recordings:
            inner = sorted({str(file.parent) for file in self.path.glob("*/*.mcap")})
            hint = f"; there are runs in {', '.join(inner[:5])}" if inner else ""
            raise InputError(f"{self.path} is not a run folder: it has no recording{hint}")
        if len({tuple(recording.header.components) for recording in self._recordings}) > 1:
            raise InputError(f"{self.path} has recordings of different states; keep them apart")

    @property
    def header(self) -> Header:
        """The problem, the state's components and the agents."""
        return self._recordings[0].header

    @property
    def summary(self) -> dict[str, Any] | None:
        """The keys of summary.json, or None if the run did not finish."""
        file = self.path / SUMMARY
        return read_versioned(file, FORMAT) if file.exists() else None

    def raw_frames(self) -> Iterator[Frame]:
        """Stream the frames with each input as its device gave it, before any calibration."""
        return merged(map(raw_frames, self._recordings))

    @property
    def scenario_keys(self) -> dict[str, Any]:
        """The keys of scenario.toml, if it is there, as plain data: nothing they name is loaded."""
        file = self.path / SCENARIO
        return parse_toml(read_text(file, MAX_GRAPH_BYTES), str(file)) if file.exists() else {}

    def to_dataframe(self) -> Any:
        """Return a row for each agent and step, with the estimate, the truth and the NEES."""
        cutoff = metric(self.scenario_keys.get("tracking", {}))[0]
        return run_dataframe(self.header, self.frames(), cutoff)

    def frames(self) -> Iterator[Frame]:
        """Stream the run's frames, in order of time."""
        return merged(self._recordings)


def raw_frames(recording: Recording) -> Iterator[Frame]:
    """Stream a recording's frames with each input as its device gave it."""
    used = recording.calibrations()

    def raw(agent: str, item: Input) -> Input:
        found = used.get((agent, getattr(item, "sensor", None)))
        return item if found is None else found.undone(item)

    for frame in recording:
        steps = (
            step._replace(inputs=tuple(raw(step.agent, item) for item in step.inputs))
            for step in frame.steps
        )
        yield frame._replace(steps=tuple(steps)) if used else frame


def merged(streams: Iterable[Iterable[Frame]]) -> Iterator[Frame]:
    """Yield one frame for each time in any of the streams, each of which is in order of time."""
    stamp = attrgetter("time")
    for time, group in groupby(heapq.merge(*streams, key=stamp), stamp):
        frames = list(group)
        truth = next((frame.truth for frame in frames if frame.truth is not None), None)
        yield Frame(time, tuple(step for frame in frames for step in frame.steps), truth)
