"""`fusionnet monitor`."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Group
from rich.text import Text

from fusionnet.cli import agent as network
from fusionnet.cli import options as shared
from fusionnet.cli.report import leave_report
from fusionnet.cli.results import finding_lines, verdict_line
from fusionnet.cli.terminal import OVERCONFIDENT_STATUS, console, say, say_json, table, verdict_text
from fusionnet.cli.watch import Follower, Port, Watch, watching

if TYPE_CHECKING:
    from fusionnet.fleet.monitoring import FleetMonitor
    from fusionnet.scenario import Options

_HEADS = ("agent", "state", "in/out", "drops", "clock ms", "error", "claimed", "verdict")
_SECONDS_BETWEEN_TABLES = 5.0


@shared.scenario_options(only=(*network.FLEET_OPTIONS, "warmup"))
def monitor(
    scenario: shared.ScenarioArgument,
    options: Options,
    truth: Annotated[
        str,
        typer.Option(
            metavar="FROM",
            help="Ground truth as JSON Lines: - (standard input), a named pipe, mqtt, "
            "world (the scenario's own) or none.",
        ),
    ] = "none",
    duration: network.Duration = None,
    transport: network.Transport = None,
    broker: network.Broker = None,
    keys: network.Keys = None,
    insecure: network.Insecure = False,
    out: shared.Out = None,
    force: shared.Force = False,
    json: shared.Json = False,
    require_consistent: shared.RequireConsistent = False,
    watch: Watch = False,
    port: Port = None,
) -> None:
    """Attach to a running fleet, and show its health and the verdict until Ctrl-C."""
    from fusionnet.fleet.deployment import Deployment, loader
    from fusionnet.fleet.monitoring import FleetMonitor
    from fusionnet.fleet.service import until_stopped
    from fusionnet.recording import folder as folders
    from fusionnet.recording.frames import Recorder
    from fusionnet.recording.stations import stations_of, write_stations
    from fusionnet.report.views.fleet import FleetState
    from fusionnet.scenario import load_scenario

    loaded = load_scenario(scenario, **options)
    deployment = Deployment(
        loaded,
        transport=transport,
        broker=broker,
        keys=keys,
        insecure=insecure,
        load=loader(scenario, options),
    )
    watcher = FleetMonitor(deployment, truth)
    follower = Follower(
        deployment.setup, watcher.team, watcher.monitor, deployment.transport, fleet=True
    )
    watcher.observers.append(follower.observe)
    follower.fleet = lambda: FleetState(watcher.health(), watcher.diagnostics.recent())
    with ExitStack() as stack:
        stack.enter_context(watching(follower, watch, port))
        if out is not None:
            folders.write_scenario(folders.claim_folder(out, force), deployment.setup.scenario)
            write_stations(out, stations_of(deployment.setup.team))
            recorder = stack.enter_context(Recorder(out / folders.RECORDING, watcher.team))
            watcher.observers.append(recorder.write)
        until_stopped(partial(_attend, watcher, follower, duration))
    summary = watcher.summary()
    findings = summary.as_dict()
    for name, health in watcher.health().items():
        findings["agents"][name] |= health._asdict()
    if json:
        say_json(findings)
    else:
        console().print(_view(watcher))
    if out is not None:
        summary.write(out, findings)
        leave_report(out, {out: follower.finish()}, stderr=json)
    if require_consistent and summary.verdict == "overconfident":
        raise typer.Exit(OVERCONFIDENT_STATUS)


async def _attend(watcher: FleetMonitor, follower: Follower, duration: float | None) -> None:
    import asyncio

    from fusionnet.fleet.service import for_at_most

    async def refresh() -> None:
        """A fleet that has fallen silent gives no frames, and its page must say so."""
        while True:
            await asyncio.sleep(0.5)
            follower.refresh()

    tasks = [asyncio.create_task(work) for work in (_show(watcher), refresh())]
    try:
        async with for_at_most(duration):
            await watcher.run()
    finally:
        for task in tasks:
            task.cancel()


async def _show(watcher: FleetMonitor) -> None:
    """Keep a table up to date on a terminal, and elsewhere print one now and then."""
    import asyncio

    from rich.live import Live

    shown = console(stderr=True)
    while not shown.is_terminal:
        await asyncio.sleep(_SECONDS_BETWEEN_TABLES)
        shown.print(_view(watcher))
        say(stderr=True)
    # The warnings are in the table, and the log would write across it.
    watcher.diagnostics.silent = True
    with Live(console=shown, auto_refresh=False, transient=True) as live:
        while True:
            live.update(_view(watcher), refresh=True)
            await asyncio.sleep(0.5)


def _view(watcher: FleetMonitor) -> Group:
    assessment, healths = watcher.monitor.assessment(quick=True), watcher.health()
    rows, remarks = [], [f"monitor: {text}" for text in watcher.diagnostics.recent()]
    for name, health in healths.items():
        judged = assessment.agents[name]
        rates = health.received_per_second, health.sent_per_second
        rows.append(
            (
                name,
                Text(health.state, "green" if health.state == "alive" else "bold red"),
                "/".join("–" if rate is None else f"{rate:.0f}" for rate in rates),
                health.dropped,
                None if health.clock_offset is None else round(1000 * health.clock_offset),
                judged.rmse,
                judged.claimed_rmse,
                verdict_text(judged.verdict),
            )
        )
        remarks += [f"{name}: {text}" for text in health.remarks]
    verdict = Text.assemble("\n", verdict_line(assessment))
    if not any(health.alive for health in healths.values()):
        remarks.append(
            "No agent is heard. Are they running, with this scenario and these addresses and keys?"
        )
    return Group(
        table(_HEADS, rows),
        verdict,
        *finding_lines(assessment),
        *(Text(remark, "yellow") for remark in remarks),
    )
