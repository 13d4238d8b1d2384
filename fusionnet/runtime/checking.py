"""Validate a scenario without running it, and say what its agents can observe."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import networkx as nx

from fusionnet.models.parameters import unaugmented
from fusionnet.models.sightings import Sighting
from fusionnet.protocols.rules import RULES
from fusionnet.recording.replay import prepare
from fusionnet.scenario import Options, Source, load_scenario
from fusionnet.scenario.observability import Observability, observability
from fusionnet.team import Team
from fusionnet.worlds.base import World


@dataclass(frozen=True)
class Check:
    """What a valid scenario describes. `links` counts each direction."""

    scenario: str
    problem: str
    agents: tuple[str, ...]
    components: tuple[str, ...]
    links: int
    duration: float
    rule: str
    guarantee: str
    notes: tuple[str, ...]
    observability: Observability


def check(scenario: Source, **options: Unpack[Options]) -> Check:
    """Build all that a run would, as `fusionnet check` does, or raise `InputError`."""
    loaded = load_scenario(scenario, **options)
    if only_topics := _has_only_topics(loaded.world):
        loaded = loaded.model_copy(update={"world": {"kind": "live"}})
    setup = prepare(loaded)
    team, notes = setup.team, setup.notes
    notes += ["With no file to read, the topics are checked by `fusionnet ros`."] * only_topics
    for name in team.members:
        setup.agent(name)
    if not nx.is_strongly_connected(team.graph):
        notes.append("Some agents' messages can never reach some others.")
    notes += _sightings_without_a_link(team, setup.world)
    rule = team.fusion.rule
    return Check(
        scenario=setup.scenario.name,
        problem=team.problem,
        agents=tuple(team.members),
        components=next(iter(team.members.values())).model.components,
        links=team.graph.number_of_edges(),
        duration=setup.duration,
        rule=rule,
        guarantee=RULES[rule].guarantee if rule in RULES else "none known: try `fusionnet audit`",
        notes=tuple(notes),
        observability=observability(team, setup.world, setup.duration),
    )


def _has_only_topics(world: Mapping[str, Any]) -> bool:
    """Whether the world is for a ROS node alone, with no bag to replay."""
    given = (world.get(key, []) for key in ("controls", "readings"))
    tables = [table for some in given for table in (some if isinstance(some, list) else [some])]
    live = [isinstance(t, dict) and "topic" in t and "file" not in t for t in tables]
    return world.get("kind") == "logs" and bool(live) and all(live)


def _sightings_without_a_link(team: Team, world: World) -> list[str]:
    """Under `ledger` a sighting is passed on, and under `local` nobody is told of one."""
    if team.fusion.rule in ("ledger", "local"):
        return []
    for name, member in team.members.items():
        sights = any(isinstance(unaugmented(each), Sighting) for each in member.sensors.values())
        # A simulated world knows who will sight whom.
        seen = getattr(world, "seen_by", lambda _: team.members)(name) if sights else ()
        if other := next((n for n in seen if n != name and n not in team.graph.succ[name]), None):
            return [
                f"Sightings of a robot with no link, such as {name}'s of {other}, are dropped. "
                'If they can see each other, add links, or set network.topology = "complete".'
            ]
    return []
