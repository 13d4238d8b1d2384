"""A sensor that the gate rejects, and the evidence on whether it or the estimate is wrong.

The evidence is a covariance: that of a filter which knew nothing when the rejections began, and
has since had all that agreed with the estimate. If even that filter would reject the sensor, the
other evidence bears the estimate out. A compass thus cannot vouch for a position, nor can one
anchor against another, but a run of position fixes can vouch for a heading.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate
from fusionnet.estimation.gate import SourceId
from fusionnet.filters.gate import widen
from fusionnet.filters.linearisation import LinearisedSensor
from fusionnet.fusion.operands import whitening

# The mean offset is that of about this many readings.
_AVERAGED = 4
# Knowing nothing is having this many times the variance that would explain the first rejection.
_IGNORANCE = 1e6
_FARTHEST = 1e8
# A fusion is news only if it brings this share of what one of the suspect's readings would.
_NEWS = 0.02
# A claim covers an error within this χ² as it is.
_COVERED = 4.0
# A value is all noise if that explains it to this χ², and the state has less than this share in it.
_PLAUSIBLE, _IDLE = 25.0, 1e-4
NEIGHBOURS = SourceId("", "neighbours")


@dataclass(frozen=True)
class Suspect:
    """A source that has disagreed with the estimate `strikes` times, the last `run` in a row.

    `first` is the innovation with which that began, and `offset` the mean of the latest. `line`
    is the latest reading. `evidence` is None once the source has fallen silent. `votes` has the
    sources that went into it, and `news` is when the neighbours last did. A source that is set
    `aside` has since `agreed` so many times in a row. One that is not `backed` compares the
    estimate only with robots that may be just as lost.

    If the source has no record, a voter may have been wrong from the start instead. Then there is
    also the evidence `without` each voter, for as long as that alone would not reject the source.
    The neighbours are one voter, unless they are several and `redundant`.
    """

    since: float
    latest: float
    first: Array
    offset: Array
    line: LinearisedSensor
    evidence: Array | None
    gross: bool
    backed: bool
    strikes: int = 1
    run: int = 1
    votes: Mapping[SourceId, int] = field(default_factory=dict)
    news: float = -math.inf
    aside: bool = False
    agreed: int = 0
    undecided: bool = False
    without: Mapping[SourceId, Array] | None = None
    redundant: bool = True
    # The likeliest error of the state at the latest reading, if that was right.
    likeliest: Array | float = 0.0

    def again(self, line: LinearisedSensor, estimate: Estimate, rejected: bool) -> "Suspect":
        """Return the suspect after one more reading that disagrees."""
        y, strikes = line.innovation, self.strikes + 1
        alike = y.shape == self.offset.shape
        offset = self.offset + (y - self.offset) / min(strikes, _AVERAGED) if alike else y
        return replace(
            self,
            latest=estimate.time,
            first=self.first if alike else y,
            offset=offset,
            line=line,
            evidence=ignorance(line, estimate) if self.evidence is None else self.evidence,
            strikes=strikes,
            run=self.run + 1 if rejected else 0,
            agreed=0,
            likeliest=gain(estimate.covariance, line.H, 0 * line.noise) @ y,
        )

    def witnessed(self, source: SourceId, H: Array, R: Array) -> "Suspect":
        """Return the suspect after another source has agreed with the estimate."""
        if self.evidence is None:
            return self
        votes = {**self.votes, source: int(self.overlaps(H))}
        without = self._without(self.evidence, source, H, R)
        evidence = _conditioned(self.evidence, H, R)
        return replace(self, evidence=evidence, votes=votes, without=without)

    def informed(self, before: Estimate, after: Estimate, neighbours: int) -> "Suspect":
        """Return the suspect after a fusion. Neighbours that repeat the estimate are no news."""
        H, R = self.line.H, self.line.noise
        had, has = (H @ each.covariance @ H.T for each in (before, after))
        root = _root(had + R)
        doubt, gained = (np.trace(root @ M @ root.T) for M in (had, had - has))
        if self.evidence is None or gained <= _NEWS * doubt**2 / len(H):
            return self
        news = _information_gained(before, after)
        evidence, votes = _conditioned(self.evidence, *news), {**self.votes, NEIGHBOURS: neighbours}
        voter = None if neighbours > 1 and self.redundant else NEIGHBOURS
        without = self._without(self.evidence, voter, *news)
        return replace(self, evidence=evidence, votes=votes, news=after.time, without=without)

    def moved(self, F: Array, Q: Array, variances: Array) -> "Suspect":
        """Return the suspect after a prediction. It knows no more than these `variances`."""

        def predicted(P: Array) -> Array:
            P = F @ P @ F.T + Q
            P += np.diag(np.maximum(variances - P.diagonal(), 0.0))
            return P

        without = self.without and {voter: predicted(P) for voter, P in self.without.items()}
        evidence = None if self.evidence is None else predicted(self.evidence)
        return replace(self, evidence=evidence, without=without)

    def checked(self, gate: float) -> "Suspect":
        """Return the suspect with only those voters in `without` that the rejection hangs on."""
        if not self.without:
            return self
        needed = {
            voter: P
            for voter, P in self.without.items()
            if voter in self.votes and not self._is_rejected_by(P, gate)
        }
        return replace(self, without=needed)

    def support(self, gate: float, fresh: float) -> int:
        """Return how many sources bear the estimate out. Neighbours need news since `fresh`."""
        votes = [
            n for source, n in self.votes.items() if source != NEIGHBOURS or self.news >= fresh
        ]
        if self.evidence is None or not votes:
            return 0
        return max(sum(votes), 1) if self._is_rejected_by(self.evidence, gate) else 0

    def overlaps(self, H: Array) -> bool:
        """Return whether a sensor with this Jacobian sees any of what the suspect does."""
        return bool((H @ self.line.H.T).any())

    def shifts(self, estimate: Estimate) -> list[Array]:
        """Return how far the state may be from the estimate, while the suspect may be right."""
        (_, y, H, R), P = self.line[:4], estimate.covariance
        if self.evidence is None:
            return []
        if self.aside and self.without:
            return [gain(rest, H, R) @ self.offset for rest in self.without.values()]
        if self.undecided:
            # What the sensor does not see, such as another robot, is off along with what it does.
            shortest = gain(np.diag(P.diagonal()), H, 0 * R) @ y
            return [np.where(H.any(axis=0), shortest, self.likeliest)]
        if self.aside or self.gross or not self.run:
            return []
        # A sound reading is narrowly rejected now and then. The estimate then lacks its step.
        step = gain(P, H, R) @ y
        return [step] if distance(step, P) > _COVERED else []

    def _is_rejected_by(self, evidence: Array, gate: float) -> bool:
        H, R = self.line.H, self.line.noise
        spread = H @ evidence @ H.T + R / min(self.strikes, _AVERAGED)
        return distance(self.offset, spread) > gate / 2

    def _without(
        self, evidence: Array, voter: SourceId | None, H: Array, R: Array
    ) -> dict[SourceId, Array] | None:
        """Return `without` after a voter's reading. None stands for several that agree."""
        if self.without is None:
            return None
        kept = {v: P if v == voter else _conditioned(P, H, R) for v, P in self.without.items()}
        return kept if voter is None or voter in self.votes else kept | {voter: evidence}


def telling(line: LinearisedSensor, estimate: Estimate) -> LinearisedSensor:
    """Return the line without the innovation of values that are all noise, as a camera's range is.

    Taken at its word, such a value would put the sensor's answer absurdly far away.
    """
    y, H, noise = line.innovation, line.H, line.noise.diagonal()
    if len(y) == 1:
        return line
    idle = (y**2 < _PLAUSIBLE * noise) & ((H @ estimate.covariance * H).sum(axis=1) < _IDLE * noise)
    return line._replace(innovation=y * ~idle) if idle.any() and not idle.all() else line


def ignorance(line: LinearisedSensor, estimate: Estimate) -> Array:
    """Return the covariance of a filter that cannot tell whether this reading is wrong."""
    surprise = min(distance(line.innovation, spread_of(line, estimate)), _FARTHEST)
    widened = widen(estimate, line.innovation, line).covariance.diagonal()
    return np.diag(_IGNORANCE * np.maximum(widened, surprise * estimate.covariance.diagonal()))


def spread_of(line: LinearisedSensor, estimate: Estimate) -> Array:
    """Return the covariance of the innovation."""
    spread: Array = line.H @ estimate.covariance @ line.H.T + line.noise
    return spread


def distance(vector: Array, covariance: Array) -> float:
    """Return the squared Mahalanobis length."""
    return float(np.square(_root(covariance) @ vector).sum())


def gain(P: Array, H: Array, R: Array) -> Array:
    """Return the Kalman gain."""
    root = _root(H @ P @ H.T + R)
    K: Array = (root @ H @ P).T @ root
    return K


def _root(covariance: Array) -> Array:
    return whitening(covariance, covariance.diagonal().copy())


def _conditioned(P: Array, H: Array, R: Array) -> Array:
    K = gain(P, H, R)
    rest = np.eye(len(P)) - K @ H
    after: Array = rest @ P @ rest.T + K @ R @ K.T
    return after


def _information_gained(before: Estimate, after: Estimate) -> tuple[Array, Array]:
    """Return H and R of the reading that would tighten `before` wherever `after` is tighter."""
    root = _root(before.covariance)
    ratios, axes = np.linalg.eigh(root @ after.covariance @ root.T)
    tighter = ratios < 1 - 1e-9
    left = np.maximum(ratios[tighter], 1e-12)
    return axes.T[tighter] @ root, np.diag(left / (1 - left))
