"""What each agent can never learn: from its own sensors, and from all who can reach it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import networkx as nx
import numpy as np

from fusionnet.arrays import Array
from fusionnet.filters.observability import name_unobservable, observable_basis
from fusionnet.models.base import controls_of
from fusionnet.models.parameters import imu_of
from fusionnet.models.sightings import Sighting
from fusionnet.problems import kind_of
from fusionnet.scenario.recorded_path import LONGEST_PATH, hidden_along_recording
from fusionnet.team import Member, Team
from fusionnet.worlds.base import World

_LINEARISED = (
    "Nonlinear models and sensors are linearised at the prior's mean{}, "
    "so a direction that is hidden there may show as the geometry changes."
)
_ALONG_A_PATH = (
    "This is judged along a simulated path that accelerates and turns about every axis. "
    "At rest or on a straight line less shows: as a rule not the yaw, nor all of the biases."
)
_ALONG_THE_RECORDING = (
    "This is judged along the recorded path, over its first {:g} s. A component counts as observed "
    "if the readings halve a vague guess of it. More shows where the body accelerates and turns."
)
_PATH_STEPS, _PATH_INTERVAL = 40, 0.1


class Unobservable(NamedTuple):
    """An agent's unobservable directions, such as "y" or "x - 0.4 y". None means not known."""

    alone: tuple[str, ...]
    together: tuple[str, ...] | None


class Observability(NamedTuple):
    """The unobservable directions of each agent, and sentences on how to read them."""

    agents: Mapping[str, Unobservable]
    notes: tuple[str, ...]

    def lines(self, most: int = 10) -> list[str]:
        """Return a line for each group of like agents, the worst off first, and then the notes."""
        groups: dict[Unobservable, list[str]] = {}
        for name, found in self.agents.items():
            groups.setdefault(found, []).append(name)
        ranked = sorted(groups, key=lambda found: (-len(found.together or ()), -len(found.alone)))
        lines = [f"{_few(groups[found])}: {_verdict(found)}" for found in ranked[:most]]
        if rest := [name for found in ranked[most:] for name in groups[found]]:
            lines.append(f"{_few(rest)}: no more unobservable directions than that")
        return [*lines, *self.notes]


def observability(
    team: Team, world: World | None = None, duration: float = math.inf
) -> Observability:
    """Judge every agent, in time proportional to the number of agents and links.

    Together means with the sensors of all from whom a path of links leads to the agent, whatever
    the rule. A link that loses every message is none. If the `world` is a recording, robots with
    an IMU are judged along so much of it.
    """
    imus = team.kind.own_state and all(imu_of(member.model) for member in team.members.values())
    if imus and world is not None and world.duration is not None:
        span = min(duration, world.duration, LONGEST_PATH)
        found = {name: hidden_along_recording(team, world, name, span) for name in team.members}
        notes = *kind_of(team).observability_notes, _ALONG_THE_RECORDING.format(round(span, 1))
        return Observability({name: Unobservable(found[name], None) for name in found}, notes)
    systems = {name: _linearised(member) for name, member in team.members.items()}
    shared = not team.kind.own_state
    reachable = _reachable(team, {name: H for name, (_, H) in systems.items()}) if shared else {}
    named: dict[tuple[bytes, bytes], tuple[str, ...]] = {}

    def hidden(name: str, H: Array) -> tuple[str, ...]:
        F = systems[name][0]
        if (key := (F.tobytes(), H.tobytes())) not in named:
            components = team.members[name].model.components
            named[key] = name_unobservable(observable_basis(F, H), components)
        return named[key]

    agents = {
        name: Unobservable(hidden(name, H), hidden(name, reachable[name]) if shared else None)
        for name, (_, H) in systems.items()
    }
    return Observability(agents, _notes(team))


def _linearised(member: Member) -> tuple[Array, Array]:
    """Return the Jacobians of one period and of all the sensors, at the prior's mean."""
    if member.prior.rotations and controls_of(member.model):
        return np.eye(len(member.prior.mean)), _along_a_path(member)
    mean, controls = member.prior.mean, controls_of(member.model)
    # A vehicle at rest shows less than one that moves, and its first control is its speed.
    control = np.eye(controls)[0] if controls else None
    rows = [s.jacobian(mean) for s in member.sensors.values() if not isinstance(s, Sighting)]
    H = np.nan_to_num(np.vstack([np.empty((0, len(mean))), *rows]), posinf=0.0, neginf=0.0)
    return member.model.jacobian(mean, member.period, control), H


def _along_a_path(member: Member) -> Array:
    """Return the derivatives, by the first state, of all readings during a manoeuvre.

    What an IMU shows depends on how it moves, so each of its values swings at a rate of its own.
    """
    model, state = member.model, member.prior.mean
    sensors = [sensor for sensor in member.sensors.values() if not isinstance(sensor, Sighting)]
    rates, transition = np.sqrt(np.arange(controls_of(model)) + 2.0), np.eye(len(state))
    rows = [np.empty((0, len(state)))]
    for step in range(_PATH_STEPS):
        control = np.sin(rates * step * _PATH_INTERVAL + rates)
        transition = model.jacobian(state, _PATH_INTERVAL, control) @ transition
        state = model.step(state, _PATH_INTERVAL, control)
        rows += [sensor.jacobian(state) @ transition for sensor in sensors]
    return np.vstack(rows)


def _reachable(team: Team, rows: Mapping[str, Array]) -> dict[str, Array]:
    """Return, for each agent, a basis of the sensors' rows of all who can reach it."""
    working = nx.DiGraph([(u, v) for u, v, loss in team.graph.edges.data("loss", 0) if loss < 1])
    working.add_nodes_from(rows)
    groups = nx.condensation(working)
    bases: dict[int, Array] = {}
    for group in nx.topological_sort(groups):
        own = [rows[name] for name in sorted(groups.nodes[group]["members"])]
        H = np.vstack([*own, *(bases[earlier] for earlier in groups.predecessors(group))])
        bases[group] = observable_basis(np.zeros((H.shape[1],) * 2), H)
    return {name: bases[group] for name, group in groups.graph["mapping"].items()}


def _notes(team: Team) -> tuple[str, ...]:
    notes = list(kind_of(team).observability_notes)
    members = team.members.values()
    if any(m.prior.rotations and controls_of(m.model) for m in members):
        notes.append(_ALONG_A_PATH)
    elif not all(m.model.linear and all(s.linear for s in m.sensors.values()) for m in members):
        driven = any(controls_of(m.model) and not m.model.linear for m in members)
        notes.append(_LINEARISED.format(", moving straight ahead" if driven else ""))
    return tuple(notes)


def _few(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 4 else f"{names[0]} and {len(names) - 1} others"


def _verdict(found: Unobservable) -> str:
    if not found.alone:
        return "observable alone"
    alone = f"alone cannot observe {_listed(found.alone)}"
    if found.together is None:
        return alone
    if found.together:
        return f"{alone}; even with all who can reach it, cannot observe {_listed(found.together)}"
    return f"{alone}; observable with all who can reach it"


def _listed(directions: tuple[str, ...]) -> str:
    more = f" and {len(directions) - 6} more" if len(directions) > 6 else ""
    return ", ".join(f"({each})" if " " in each else each for each in directions[:6]) + more
