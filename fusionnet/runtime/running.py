"""Run a scenario under the monitor, once or under several rules."""

import math
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

from fusionnet.errors import InputError, RunError, suggest
from fusionnet.monitor import Monitor
from fusionnet.recording import folder as folders
from fusionnet.recording.frames import Recorder, header_of
from fusionnet.recording.replay import prepare
from fusionnet.recording.stations import stations_of, write_stations
from fusionnet.records import Frame
from fusionnet.runtime.simulator import simulate
from fusionnet.runtime.statistics import Observer, RunStatistics
from fusionnet.runtime.summary import Comparison, KeptRun, Summary, Traffic, summarise
from fusionnet.scenario import Options, Source, load_scenario
from fusionnet.scenario.loading import Rule
from fusionnet.scenario.objects import plain, with_distinct_names
from fusionnet.scenario.setup import Setup

TRANSPORTS = {
    "zmq": "one process per agent, peer to peer over ZeroMQ",
    "mqtt": "one process per agent, through an MQTT broker",
    "sim": "the deterministic simulator",
}


@dataclass(frozen=True)
class Driver:
    """What drives the agents. All but `transport` concern real processes only."""

    transport: str = "zmq"
    speed: float = 1.0
    broker: str | None = None
    processes: int | None = None

    def __post_init__(self) -> None:
        if self.transport not in TRANSPORTS:
            hint = suggest(self.transport, TRANSPORTS)
            raise InputError(f"there is no transport {self.transport!r}; {hint}")
        if not 0 < self.speed < math.inf:
            raise InputError(f"speed must be a number above 0, not {self.speed}")
        if self.processes is not None and self.processes < 1:
            raise InputError(f"processes must be 1 or more, not {self.processes}")
        if self.broker is not None and self.transport != "mqtt":
            raise InputError(f"a broker needs the transport mqtt, not {self.transport}")

    def drive(self, setup: Setup, observe: Observer) -> RunStatistics:
        """Run the whole scenario."""
        if self.transport == "sim":
            return simulate(setup, observe)
        from fusionnet.runtime.swarm.launcher import run_swarm

        return run_swarm(setup, observe, **vars(self))


def monitor_for(setup: Setup) -> Monitor:
    """Return the monitor that the scenario asks for."""
    scenario = setup.scenario
    return Monitor(
        setup.team,
        warmup=scenario.warmup,
        duration=setup.duration,
        false_alarm=scenario.monitor.false_alarm,
        world=setup.world,
    )


def execute(
    setup: Setup,
    driver: Driver,
    folder: Path | None = None,
    observers: Iterable[Observer] = (),
    monitor: Monitor | None = None,
    keep: bool = False,
) -> Summary:
    """Run a set-up scenario, recording into `folder`, which exists and holds no run.

    `observers` see each frame after the monitor has.
    """
    monitor = monitor or monitor_for(setup)
    traffic = Traffic()
    watching = [monitor.observe, traffic.observe, *observers]
    frames: list[Frame] = []
    watching += [frames.append] * keep
    stations = stations_of(setup.team) if keep or folder else {}
    withhold = not setup.scenario.monitor.truth

    def observe(frame: Frame) -> None:
        if withhold:
            frame = frame._replace(truth=None)
        for observer in watching:
            observer(frame)

    with ExitStack() as stack:
        if folder is not None:
            folders.write_scenario(folder, setup.scenario)
            write_stations(folder, stations)
            recorder = stack.enter_context(Recorder(folder / folders.RECORDING, setup.team))
            watching.append(recorder.write)
        try:
            statistics = driver.drive(setup, observe)
        except OverflowError as error:
            raise RunError(
                "a number overflowed; look for a huge key, reading or control"
            ) from error
    found = monitor.assessment(counts=statistics.counts)
    summary = summarise(setup, driver.transport, found, traffic, statistics, folder)
    if folder is not None:
        try:
            summary.write(folder)
        except OSError as error:
            note = f"The summary could not be stored: {error.strerror}."
            summary = replace(summary, notes=(*summary.notes, note))
    if keep:
        kept = KeptRun(header_of(setup.team), frames, setup.scenario.keys(), stations)
        summary = replace(summary, kept=kept)
    return summary


def run(
    scenario: Source,
    *,
    transport: str = "zmq",
    speed: float = 1.0,
    broker: str | None = None,
    processes: int | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    observe: Observer | None = None,
    keep: bool = False,
    **options: Unpack[Options],
) -> Summary:
    """Run a swarm and return the monitor's verdict, as `fusionnet run` does.

    `scenario` is a bundled name, a file, or a dictionary of keys, and `options` are named as on
    the command line. A run folder is written only if `out` is given. `observe` gets each `Frame`.
    `keep` holds all frames in memory, for `to_dataframe` and `figure`.
    """
    driver = Driver(transport, speed, broker, processes)
    setup = prepare(load_scenario(scenario, **options))
    folder = None if out is None else folders.claim_folder(Path(out), force)
    return execute(setup, driver, folder, [observe] if observe else [], keep=keep)


def setups_by_rule(scenario: Source, rules: Sequence[Rule], options: Options) -> dict[str, Setup]:
    """Set a scenario up under each rule, so that a bad one is refused before any has run."""
    if not rules or isinstance(rules, str):
        raise InputError("rules must be a list of at least one rule")
    named, _ = with_distinct_names(plain(list(rules), ("fusion", "rule")))
    return {
        str(rule): prepare(load_scenario(scenario, **(options | {"rule": rule}))) for rule in named
    }


def rule_folders(folder: Path, rules: Iterable[str], force: bool) -> dict[str, Path]:
    """Create a run folder for each rule inside the folder of a comparison."""
    return {
        rule: folders.claim_folder(folder / name, force)
        for rule, name in folders.distinct_names(rules).items()
    }


def compare(
    scenario: Source,
    rules: Sequence[Rule],
    *,
    transport: str = "zmq",
    speed: float = 1.0,
    broker: str | None = None,
    processes: int | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    keep: bool = False,
    **options: Unpack[Options],
) -> Comparison:
    """Run one world under several rules, as `fusionnet compare` does; see `run`."""
    driver = Driver(transport, speed, broker, processes)
    setups = setups_by_rule(scenario, rules, options)
    places = {}
    if out is not None:
        places = rule_folders(folders.claim_folder(Path(out), force), setups, force)
    return Comparison(
        (rule, execute(setup, driver, places.get(rule), keep=keep))
        for rule, setup in setups.items()
    )
