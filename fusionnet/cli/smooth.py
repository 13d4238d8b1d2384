"""`fusionnet smooth`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fusionnet.cli import options as shared
from fusionnet.cli.progress import progress
from fusionnet.cli.terminal import console, say, say_json, say_notes, say_path, table

if TYPE_CHECKING:
    from fusionnet.scenario import Options

# The monitor does not call a run consistent above this.
_OVERCONFIDENT_ANEES = 2.0


@shared.scenario_options(only=("duration", "data", "set"))
def smooth(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")],
    options: Options,
    scenario: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="The models to use instead of the run's own; robots' recordings need it.",
            rich_help_panel="Scenario",
        ),
    ] = None,
    out: shared.Out = None,
    force: shared.Force = False,
    json: shared.Json = False,
) -> None:
    """Write the best trajectory in hindsight, from all of a run's inputs, as smoothed.csv."""
    from fusionnet.smoothing.runs import smooth
    from fusionnet.smoothing.smoother import MAX_ITERATIONS

    with progress("smoothing", MAX_ITERATIONS, "iterations at most") as show:
        found = smooth(
            run,
            out or run,
            scenario=scenario,
            data=options.get("data"),
            duration=options.get("duration"),
            set=options.get("set"),
            force=force,
            report=show,
        )
    if not found.converged:
        unsettled = f"The trajectory was still moving after {found.iterations} iterations"
        say_notes([f"{unsettled}; `fusionnet calibrate` may find why the readings disagree."])
    if (found.anees or 0.0) > _OVERCONFIDENT_ANEES:
        narrow = f"The errors are larger than the covariance claims (ANEES {found.anees:.3g})"
        say_notes([f"{narrow}; the run's findings or `fusionnet calibrate` may say why."])
    if json:
        say_json(found.as_dict())
        return
    heads = "RMSE", "claimed", "ANEES", "RMSE of the centralized filter"
    scores = found.rmse, found.claimed_rmse, found.anees, found.centralized_rmse
    console().print(table(heads, [scores]))
    say(f"\n{found.outliers:,} of {found.readings:,} readings lie beyond the gate.")
    say_path("Trajectory", found.file)
