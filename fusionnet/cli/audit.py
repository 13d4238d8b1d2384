"""`fusionnet audit`."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Annotated

import typer

from fusionnet.cli import options as shared
from fusionnet.cli import terminal
from fusionnet.cli.progress import progress

if TYPE_CHECKING:
    from fusionnet.audit.figures import Audit
    from fusionnet.scenario import Options

FORMAT = 1
FIGURES = "audit.json"
_MOST_AGENTS = 16


@shared.scenario_options()
def audit(
    scenario: shared.ScenarioArgument,
    options: Options,
    transport: Annotated[str, typer.Option(hidden=True)] = "sim",
    speed: Annotated[float, typer.Option(hidden=True)] = 1.0,
    out: shared.Out = None,
    force: shared.Force = False,
    json: shared.Json = False,
    require_consistent: shared.RequireConsistent = False,
) -> None:
    """Give the exact errors and overconfidence of a linear-Gaussian scenario."""
    from fusionnet.recording import folder as folders
    from fusionnet.runtime.auditing import audit_setup
    from fusionnet.runtime.running import Driver
    from fusionnet.scenario import load_scenario
    from fusionnet.scenario.conditions import in_words
    from fusionnet.scenario.setup import Setup

    # The options of a `run` command line are taken, so that only its first word need change.
    if Driver(transport, speed) != Driver("sim"):
        terminal.say_notes(["An audit always runs in the simulator, as fast as it can."])
    setup = Setup(load_scenario(scenario, **options))
    if out is not None:
        folders.claim_folder(out, force, (folders.SCENARIO, FIGURES))
    with progress(setup.scenario.fusion.rule, setup.duration, "s") as show:
        result = audit_setup(setup, progress=show)
    keys = {"format": FORMAT, **asdict(replace(result, steps=())), "conditions": setup.conditions}
    del keys["steps"]
    if out is not None:
        folders.write_scenario(out, setup.scenario)
        folders.write_json(out / FIGURES, keys)
    terminal.say_notes(result.notes)
    if json:
        terminal.say_json(keys)
    else:
        _show(result, in_words(setup.conditions))
        if out is not None:
            terminal.say_path("\nResults", out / FIGURES)
    if require_consistent and result.verdict == "overconfident":
        raise typer.Exit(terminal.OVERCONFIDENT_STATUS)


def _show(result: Audit, conditions: str) -> None:
    agents = list(result.agents.items())
    if len(agents) > _MOST_AGENTS:
        agents.sort(key=lambda item: -(item[1].overconfidence or 0.0))
    rows = [(name, a.overconfidence, a.rmse, a.claimed_rmse) for name, a in agents[:_MOST_AGENTS]]
    rows += [
        (f"all {len(agents)} agents", result.overconfidence, result.rmse, result.claimed_rmse),
        ("limit of the network", None, result.limit_rmse, None),
        ("centralized filter", None, result.centralized_rmse, None),
    ]
    terminal.say(f"{result.scenario} under {result.rule}, exactly\nConditions: {conditions}.\n")
    terminal.console().print(terminal.table(("agent", "overconfidence", "RMSE", "claimed"), rows))
    terminal.say(f"\n{result.sentence}")
