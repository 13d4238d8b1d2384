"""From a folder of results to a report and its figures."""

import math
import os
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from fusionnet.errors import InputError, RunError, suggest
from fusionnet.recording.folder import REPORT, RunFolder
from fusionnet.report.charts import Page
from fusionnet.report.digest import Trace
from fusionnet.report.markup import GENERATOR, document
from fusionnet.report.runs import kept_run, read_run
from fusionnet.report.views.runs import comparison_page, run_page
from fusionnet.runtime.summary import Summary
from fusionnet.studies.results import JOURNAL, STUDY, Study, read_study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("svg", "pdf", "png")
FIGURES = "figures"
_USUAL_VIEWS = ("error", "accuracy-against-bandwidth")

Place = str | os.PathLike[str]


def write_report(folder: Place, out: Place | None = None, *, force: bool = False) -> Path:
    """Write the report of a run, a comparison or a study, as `fusionnet report` does.

    `out` is a file that ends in .html, or a folder; by default it is `folder`. An earlier report
    is replaced, and any other file only with `force`. Returns the file.
    """
    file = report_file(Path(folder), out, force)
    return write_page(read_page(Path(folder)), file)


def save_figures(
    folder: Place,
    formats: Sequence[str] = ("png",),
    out: Place | None = None,
    *,
    time: float | None = None,
) -> list[Path]:
    """Save each view of the report as "svg", "pdf" or "png", and return the files.

    They go into the folder `out`, by default figures/ in `folder`. Views that have a time slider
    are drawn at `time`. Needs the extra `figures`.
    """
    wanted = checked_formats(formats, time)
    return save_views(read_page(Path(folder)), wanted, Path(out or Path(folder, FIGURES)), time)


def figure(
    result: Summary | Mapping[str, Summary] | Study | RunFolder | Place,
    view: str | None = None,
    *,
    time: float | None = None,
) -> "Figure":
    """Return one view of a run, a comparison, a study or a folder as a matplotlib figure.

    `view` is a name from docs/reports.md; by default "error", or for a study
    "accuracy-against-bandwidth". A run must have been given `keep=True` or `out`. A view that has
    a time slider is drawn at `time`. Needs the extra `figures`.
    """
    checked_formats(["png"], time)
    from fusionnet.report.figures import draw_view

    views = {panel.name: panel for panel in _page_of(result).views}
    if view is None:
        view = next((name for name in (*_USUAL_VIEWS, *views) if name in views), "")
    if view not in views:
        raise InputError(f"this result has no view {view!r}; {suggest(view, views)}")
    return draw_view(views[view], time)


def _page_of(result: object) -> Page:
    if isinstance(result, Study):
        from fusionnet.report.views.study import study_page

        return study_page(result)
    if isinstance(result, Summary):
        return run_page(kept_run(result))
    if isinstance(result, RunFolder | str | os.PathLike):
        return read_page(result.path if isinstance(result, RunFolder) else Path(result))
    named = result.items() if isinstance(result, Mapping) else ()
    if not named or not all(isinstance(summary, Summary) for _, summary in named):
        raise InputError("a figure needs a summary, a dictionary of them, a study or a folder")
    return comparison_page([kept_run(s)._replace(label=str(label)) for label, s in named])


def read_page(folder: Path, traces: Mapping[Path, Trace | None] | None = None) -> Page:
    """Describe what a folder holds. `traces` names its runs, with their traces if at hand."""
    if (folder / STUDY).exists() or (folder / JOURNAL).exists():
        return _study_page(folder)
    traces = traces or dict.fromkeys(_run_folders(folder))
    runs = [read_run(path, trace) for path, trace in traces.items()]
    if len(runs) == 1:
        return run_page(runs[0])
    if len({run.label for run in runs}) < len(runs):
        runs = [run._replace(label=path.name) for run, path in zip(runs, traces, strict=True)]
    return comparison_page(runs)


def report_file(folder: Path, out: Place | None, force: bool) -> Path:
    """Return where the report goes, unless that would lose a file."""
    file = Path(out or folder)
    if out is None or file.is_dir() or file.suffix.lower() not in (".html", ".htm"):
        file /= REPORT
    if file.is_file() and not force:
        with file.open("rb") as old:
            if GENERATOR.encode() not in old.read(512):
                raise InputError(f"{file} exists; choose another file, or replace it with --force")
    return file


def write_page(page: Page, file: Path) -> Path:
    """Store a page, whole or not at all."""
    text, draft = document(page), file.with_name(f"{file.name}.part")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_text(text, encoding="utf-8", errors="replace")
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}; choose --out") from None
    return file


def checked_formats(formats: Sequence[str], time: float | None) -> list[str]:
    """Return the distinct formats, if figures can be saved in them."""
    names = formats.replace(",", " ").split() if isinstance(formats, str) else formats
    wanted = list(dict.fromkeys(name.lower().lstrip(".") for name in names))
    for name in wanted or [""]:
        if name not in FORMATS:
            raise InputError(f"there is no figure format {name!r}; {suggest(name, FORMATS)}")
    if time is not None and not math.isfinite(time):
        raise InputError(f"time must be a number of seconds, not {time}")
    if find_spec("matplotlib") is None:
        raise RunError("saving figures needs matplotlib: install fusionnet with the extra figures")
    return wanted


def save_views(page: Page, formats: Sequence[str], out: Path, time: float | None) -> list[Path]:
    """Save a page's views in formats that have been checked."""
    from fusionnet.report.figures import save_view

    saved = []
    try:
        out.mkdir(parents=True, exist_ok=True)
        for view in page.views:
            saved += (files := [out / f"{view.name}.{suffix}" for suffix in formats])
            save_view(view, files, time)
    except OSError as error:
        raise InputError(f"cannot write to {out}: {error.strerror}; choose --out") from None
    return saved


def _run_folders(folder: Path) -> list[Path]:
    """Return the folder, or else the run folders in it, in the order in which they were run."""
    if not folder.is_dir():
        hint = "give the folder that it is in" if folder.exists() else "it does not exist"
        raise InputError(f"{folder} is not a folder of results: {hint}")
    if any(folder.glob("*.mcap")):
        return [folder]
    recordings = sorted(folder.glob("*/*.mcap"), key=lambda file: (file.stat().st_mtime, file))
    if not recordings:
        hint = '; for a page of audits, make a study with method = "audit"'
        hint *= (folder / "audit.json").is_file()
        raise InputError(f"{folder} holds no run, no folders of runs and no study{hint}")
    return list(dict.fromkeys(file.parent for file in recordings))


def _study_page(folder: Path) -> Page:
    # A study's intervals need scipy, which a run's report must not wait for.
    from fusionnet.report.views.study import study_page

    study = read_study(folder)
    try:
        return study_page(study)
    except (KeyError, IndexError, TypeError):
        raise InputError(f"{folder / STUDY} is damaged") from None
