"""What an agent says when it cannot know: a wider claim, a count and a warning."""

import logging
import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from fusionnet.arrays import Array
from fusionnet.estimate import Estimate, trusted_estimate
from fusionnet.limits import MAX_VALUE

log = logging.getLogger("fusionnet")

SET_ASIDE, IN_DOUBT, STUCK = "sensor set aside", "sensor in doubt", "sensor stuck"
CONTROL_TIMEOUT = "control timeouts"
TWO_SOLUTIONS = "two solutions"
# A share of a shift's square in every direction, lest a vast one leave the claim singular.
_LEAST_WIDTH = 1e-10
# What is logged when a condition begins, and when it ends.
_SENTENCES = {
    SET_ASIDE: (
        "sensor {} is set aside: it keeps contradicting the other evidence",
        "sensor {} is no longer set aside",
    ),
    IN_DOUBT: (
        "sensor {} jumped, and nothing tells whether it is right; the claim covers both answers",
        "sensor {} is no longer in doubt",
    ),
    STUCK: ("sensor {} is stuck: it gives one value again and again", "sensor {} varies again"),
    CONTROL_TIMEOUT: (
        "the controls have stopped coming, so the covariance grows as for unseen motion; if that "
        "is normal, set fusion.control_timeout",
        "the controls are coming again",
    ),
    TWO_SOLUTIONS: (
        "another position fits the readings too, so the claim covers both; a prior that says "
        "which is meant, or a sensor out of line with the others, would settle it",
        "one position alone fits the readings now",
    ),
}

# One of the kinds above, and the name of the sensor, if it concerns one.
Condition = tuple[str, str]


class Diagnosis:
    """The estimator writes here what it doubts, and the agent acts on it after each step.

    A shift is how far off the estimate may be. Those that are `ambiguous` are kept by the name
    of their source, and passed on to the neighbours, who follow this agent's answer.
    """

    def __init__(self) -> None:
        self._reported: frozenset[Condition] = frozenset()
        self.clear()

    def clear(self) -> None:
        """Forget the doubts of an estimator that is no more."""
        self.conditions: frozenset[Condition] = frozenset()
        self.undecided: list[Array] = []
        self.ambiguous: dict[str, Array] = {}

    @property
    def present(self) -> frozenset[Condition]:
        """The conditions as of the latest report."""
        return self._reported

    def report(self, agent: str, counts: Counter[str], more: Iterable[Condition] = ()) -> None:
        """Count and log what has changed. Only a condition's 1st, 10th, 100th… time is logged."""
        present = self.conditions.union(more) if more else self.conditions
        if present is self._reported:
            return
        for condition in sorted(present ^ self._reported):
            kind, sensor = condition
            event, begins = f"{kind}: {sensor}" if sensor else kind, condition in present
            counts[event] += begins
            if math.log10(times := max(counts[event], 1)).is_integer():
                sentence = _SENTENCES[kind][not begins].format(repr(sensor))
                log.warning("%s: %s%s", agent, sentence, f" ({times}th time)" * (times > 1))
        self._reported = present


def in_words(condition: Condition) -> str:
    """Return the warning that a condition holds."""
    return _SENTENCES[condition[0]][0].format(repr(condition[1]))


def covering(estimate: Estimate, shifts: Iterable[Array]) -> Estimate:
    """Return the estimate with a covariance that reaches each of the shifted answers.

    Such an answer is less sure than the estimate, since its shift was itself measured.
    """
    dependent = estimate.dependent
    for shift in shifts:
        # An absurd answer is not worth covering. One from a neighbour has no private components.
        if math.hypot(*shift.tolist()) < math.sqrt(MAX_VALUE):
            whole = np.append(shift, np.zeros(len(dependent) - len(shift)))
            dependent = dependent + np.outer(whole, whole) + np.diag(_LEAST_WIDTH * whole**2)
    if dependent is estimate.dependent:
        return estimate
    parts = estimate.mean, dependent + 2 * estimate.covariance, estimate.independent
    return trusted_estimate(*parts, estimate.time, estimate.angles)
