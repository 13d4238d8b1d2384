"""A scenario made ready to run: its team, its world and its links."""

import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fusionnet.agent import Agent
from fusionnet.errors import InputError, suggest
from fusionnet.estimate import Estimate
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.problems import kind_of
from fusionnet.protocols.rules import review
from fusionnet.records import Control
from fusionnet.scenario.conditions import conditions_of
from fusionnet.scenario.faults import Clocks, with_faults
from fusionnet.scenario.links import Links
from fusionnet.scenario.members import Members
from fusionnet.scenario.network import agent_names, given_graph, graph_keys, team_graph
from fusionnet.scenario.schema import Scenario
from fusionnet.scenario.toml import blaming
from fusionnet.team import Team
from fusionnet.worlds import WORLDS
from fusionnet.worlds.base import Stage, World
from fusionnet.worlds.parameters import AugmentedWorld
from fusionnet.worlds.schedule import schedule

# How long a run lasts if neither the scenario nor a recording says.
DEFAULT_DURATION = 10.0

# Returns a world with the same members, whose inputs are those recorded in a folder.
Replay = Callable[[World, Path], World]


class Setup:
    """Builds and checks all that a scenario describes. Raises `InputError` with the key at fault.

    `scenario` is then the resolved one: it holds its duration, its folder and any graph file's
    links, so it means the same in another process or on another day. `notes` are sentences
    that the user should read.
    """

    def __init__(self, scenario: Scenario, replay: Replay | None = None) -> None:
        with blaming(*scenario._source):
            self._build(scenario, replay)

    def agent(
        self,
        name: str,
        life: int = 0,
        start: float | None = None,
        control: Control | None = None,
        prior: Estimate | None = None,
    ) -> Agent:
        """Return an agent as it starts, or as it restarts knowing only its prior and a control."""
        return Agent(
            name,
            self.team,
            incarnation=life,
            restarted=life > 0,
            start=start,
            control=control,
            prior=prior,
            punctual=self.world.punctual,
        )

    def steps(self, names: Collection[str] | None = None) -> Iterator[tuple[float, list[str]]]:
        """Yield the time of each step of the run, and who steps then: of all, or of `names`."""
        members = self.team.members
        chosen = members if names is None else {name: members[name] for name in names}
        return schedule(chosen, self.team.start, self.duration)

    def _build(self, scenario: Scenario, replay: Replay | None) -> None:
        folder = scenario.folder or Path.cwd()
        # A user's own `module:Name` may stand beside the scenario, or in the working folder.
        sys.path += [place for place in {str(folder), str(Path.cwd())} if place not in sys.path]
        given = given_graph(scenario, folder)
        described = Members(scenario, agent_names(scenario, given))
        world = _world(scenario, described, folder, replay)
        if any(member.parameters for member in world.members.values()):
            world = AugmentedWorld(world, kind_of(scenario).shared_state, scenario.seed)
        self.world = with_faults(world, scenario.faults, scenario.seed)
        # A recording may know when agents were down, and what they were reset to.
        self.replays = hasattr(world, "outages")
        outages = getattr(world, "outages", [])
        self.resets: Mapping[str, Sequence[Estimate]] = getattr(world, "resets", {})
        self.clocks = Clocks(scenario.faults, world.start)
        members = {
            name: replace(member, prior=member.prior.at(world.start))
            for name, member in world.members.items()
        }
        graph = team_graph(scenario, given, list(members))
        self.team = team = Team(
            scenario.problem, members, graph, scenario.fusion, world.start, scenario.tracking
        )
        self.links = Links(team, [*scenario.faults, *outages], scenario.seed)
        self._notes = [*_review_members(scenario, team), *review(team)]
        if described.not_gaussian and team.fusion.rule != "local":
            self._notes.append(
                f"A filter that is not Gaussian, such as {min(described.not_gaussian)}'s, shares "
                "only its mean and covariance. The rule's guarantee holds as far as those are "
                "consistent, which the monitor tests."
            )
        self.duration = self._duration(scenario)
        network = scenario.network
        if given is not None:
            network = network.parse(network.model_dump() | {"topology": graph_keys(given)})
        self.scenario = scenario.model_copy(
            update={"folder": folder, "duration": self.duration, "network": network}
        )
        self.conditions = conditions_of(self.scenario, scenario.network.topology)

    @property
    def notes(self) -> list[str]:
        """What the user should know about the data, the team and the rule."""
        return [*self.world.notes, *self._notes]

    def _duration(self, scenario: Scenario) -> float:
        available, duration = self.world.duration, scenario.duration
        first = min(member.phase + member.period for member in self.team.members.values())
        if duration is None:
            duration = max(DEFAULT_DURATION, first) if available is None else available
        elif available is not None and duration > available + TIME_TOLERANCE:
            self._notes.append(f"The recording ends after {available:.1f} s, and so does the run.")
            duration = available
        if duration < first - TIME_TOLERANCE:
            raise InputError(f"duration is {duration:g} s, but the first step is at {first:g} s")
        if scenario.warmup >= duration:
            self._notes.append(f"The warm-up of {scenario.warmup:g} s leaves nothing to score.")
        return duration


def _world(scenario: Scenario, members: Members, folder: Path, replay: Replay | None) -> World:
    has_logs = "readings" in scenario.world or "controls" in scenario.world
    table: dict[str, Any] = {"kind": "logs" if has_logs else kind_of(scenario).default_world}
    table |= scenario.world
    data = table.pop("data", None)
    if data is not None:
        if not isinstance(data, str):
            raise InputError(f"world.data must be a path, not {data!r}")
        data = folder / Path(data).expanduser()
        if not data.exists():
            raise InputError(f"world.data: {data} does not exist")
    names = members.names
    if not names and table["kind"] in ("simulated", "live"):
        raise InputError("network.agents is missing: give their number, or [agents.NAME] tables")
    stage = Stage(scenario.problem, names, members, scenario.seed, data, folder, scenario.tracking)
    try:
        if replay is None or data is None:
            return WORLDS.create(table, "world", stage=stage)
        table = {"kind": "live"} if table["kind"] == "logs" else table
        return replay(WORLDS.create(table, "world", stage=replace(stage, data=None)), data)
    except InputError as error:
        # An error in an agent's tables is not the world's, though the world came upon it.
        raise members.error or error from None


def _review_members(scenario: Scenario, team: Team) -> list[str]:
    names = list(team.members)
    components = team.members[names[0]].model.components
    for name, member in team.members.items():
        if member.model.components != components:
            raise InputError(
                f"agents.{name}.model has the state {member.model.components}, "
                f"but {names[0]} has {components}; all agents need the same components, "
                "apart from the biases and scales that they `estimate`"
            )
    unused = [name for name in scenario.agents if name not in team.members]
    notes = [
        f"[agents.{name}] is unused, as there is no such agent; {suggest(name, names)}"
        for name in unused
    ]
    if unused and names == list(scenario.agents)[: len(names)]:
        notes = [f"These agents have a table, but are not in the run: {', '.join(unused)}."]
    alike: dict[str, list[str]] = {}
    for name in names:
        alike.setdefault(name.casefold(), []).append(name)
    for same in (same for same in alike.values() if len(same) > 1):
        notes.append(f"{' and '.join(same)} differ only in case, but are different agents.")
    if scenario.network.agents not in (None, len(names)):
        notes.append("The recording brings its own agents, so network.agents is not used.")
    return notes
