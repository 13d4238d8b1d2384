"""`fusionnet list`, `fusionnet init` and `fusionnet check`."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.text import Text

from fusionnet.cli import options as shared
from fusionnet.cli.terminal import console, say, say_json, say_notes, table
from fusionnet.errors import InputError, suggest

if TYPE_CHECKING:
    from fusionnet.scenario import Options


def list_built_in(
    role: Annotated[
        str | None, typer.Argument(metavar="ROLE", help="Only these, such as rules.")
    ] = None,
    json: shared.Json = False,
) -> None:
    """List the built-in scenarios, rules, topologies, models, sensors and filters."""
    from fusionnet.scenario.catalogue import catalogue

    found = catalogue()
    if role is not None:
        if role not in found:
            raise InputError(f"there is no list of {role!r}; {suggest(role, found)}")
        found = {role: found[role]}
    if json:
        say_json(found)
        return
    for heading, entries in found.items():
        listed = table(
            (heading, ""), [(Text(name, "bold"), line) for name, line in entries.items()]
        )
        listed.columns[0].no_wrap = True
        console().print(listed)
        say()


def init(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The file to write.")] = Path(
        "scenario.toml"
    ),
    like: Annotated[
        str | None, typer.Option(metavar="NAME", help="Copy this bundled scenario instead.")
    ] = None,
    force: shared.Force = False,
    json: shared.Json = False,
) -> None:
    """Write a commented scenario file to start from."""
    from fusionnet.scenario.bundled import bundled_scenarios
    from fusionnet.scenario.starter import init

    written = init(file, like, force=force)
    if like is None and str(written) in bundled_scenarios():
        note = (
            f"This is the starter file, and in this folder it hides the bundled {written}. For a "
            f"copy of that, delete it and use: fusionnet init --like {written}"
        )
        say_notes([note])
    if json:
        say_json({"file": str(written)})
    else:
        say(f"Wrote {written}. Try: fusionnet run {shlex.quote(str(written))}")


@shared.scenario_options()
def check(scenario: shared.ScenarioArgument, options: Options, json: shared.Json = False) -> None:
    """Validate a scenario, and say what each agent can observe."""
    from fusionnet.runtime.checking import check
    from fusionnet.scenario.catalogue import guarantee_sentence

    found = check(scenario, **options)
    say_notes(found.notes)
    if json:
        unobservable = {name: own._asdict() for name, own in found.observability.agents.items()}
        figures = {key: value for key, value in vars(found).items() if key != "observability"}
        say_json(figures | {"unobservable": unobservable})
        return
    say(Text(f"{found.scenario} is valid.", "bold"))
    say(
        f"A {found.problem} problem in ({', '.join(found.components)}): {len(found.agents):,} "
        f"agents, {found.links:,} one-way links, {found.duration:g} s."
    )
    say(f"Rule {found.rule}. {guarantee_sentence(found.guarantee)}.\n")
    for line in found.observability.lines():
        say(line)
