"""Which robots a ledger keeps, and the fusion of two ledgers that keep different ones."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import networkx as nx
import numpy as np

from fusionnet.estimate import Estimate
from fusionnet.estimation.fading import VAGUE_HEADING
from fusionnet.filters.invariant import Poses, along_arcs, straightened, transported
from fusionnet.fusion.intersection import Observation, split_update
from fusionnet.team import Team
from fusionnet.tracing import audited

# Headings that differ by more radians than this are too far apart for a straight line.
_TURNED = 0.1


def kept_by(team: Team, name: str) -> list[str]:
    """Return the robots within `fusion.hops` links of one, or all, in the scenario's order."""
    if team.fusion.hops is None:
        return list(team.members)
    graph, order = _undirected(team)
    return sorted(
        nx.single_source_shortest_path_length(graph, name, team.fusion.hops), key=order.__getitem__
    )


def neighbourhood(team: Team, name: str) -> Team:
    """Return the team of the robots that one keeps."""
    if team.fusion.hops is None:
        return team
    return replace(team, members={robot: team.members[robot] for robot in kept_by(team, name)})


@lru_cache(maxsize=2)
def _undirected(team: Team) -> tuple["nx.Graph[str]", dict[str, int]]:
    return nx.Graph(team.graph), {name: index for index, name in enumerate(team.members)}


@audited
def intersected_in_part(
    own: Estimate, parts: Sequence[tuple[Estimate, list[int]]], poses: Poses = ()
) -> Estimate:
    """Return the covariance intersection of a joint estimate with estimates of some of its places.

    The weights minimise the trace. By the determinant, a neighbour that lacks one of the robots
    would seldom get any.

    Two ledgers may have the same robots turned differently, if neither knows their heading. Each
    is then a thin tangent to one arc, and where the tangents cross is no answer. So such parts
    are fused in invariant errors, in which that arc is straight, and left out while their own
    headings are too vague for even that.
    """
    identity, observations, turned = np.eye(len(own.mean)), [], False
    for part, places in parts:
        difference = part.space.minus(part.mean, own.mean[places])
        common = [[places.index(place) for place in pose] for pose in poses if pose[0] in places]
        if any(abs(difference[heading]) > _TURNED for _, _, heading in common):
            if any(part.covariance[heading, heading] > VAGUE_HEADING for _, _, heading in common):
                continue
            part, turned = transported(part, -difference, common), True
            difference = straightened(difference, common)
        observations.append(
            Observation(
                difference, identity[places], part.covariance, np.zeros_like(part.dependent)
            )
        )
    fused = split_update(own.as_dependent(), observations, "trace").as_dependent()
    return along_arcs(own, fused, poses) if turned else fused
