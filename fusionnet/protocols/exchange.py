"""Rules that publish their estimate and fuse what arrives by one formula, with no bookkeeping."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

from fusionnet import fusion
from fusionnet.estimate import Estimate, leading
from fusionnet.estimation.context import Context
from fusionnet.estimation.estimator import Change, Estimator
from fusionnet.estimation.private import private_formula
from fusionnet.messaging.checks import checked_estimate
from fusionnet.messaging.inbox import Inbox
from fusionnet.protocols.base import Outcome, Outgoing
from fusionnet.records import Input, Message, record

# Takes the agent's own estimate, then those received, all for one time.
Formula = Callable[..., Estimate]


class Local:
    """Runs the local filter and exchanges nothing."""

    def __init__(self, context: Context, estimator: Estimator | None = None) -> None:
        self._estimator = estimator or Estimator(context)

    def observe(self, item: Input) -> None:
        self._estimator.observe(item)

    def receive(self, message: Message) -> None:
        """Ignore it."""

    def publish(self, time: float) -> Sequence[Outgoing]:
        return ()

    def fuse(self, time: float) -> Outcome:
        return Outcome(self._estimator.estimate(time))


class Exchange:
    """Publishes the local estimate, and fuses all that arrived in a period in one step.

    Only under a `safe` formula are wild disagreements settled first. Under any other they are
    what the monitor has to see.
    """

    def __init__(
        self,
        context: Context,
        formula: Formula,
        timeline: Estimator | None = None,
        safe: bool = False,
    ) -> None:
        self._estimator = timeline or Estimator(context)
        self._inbox = Inbox(context.counts)
        self._formula = formula
        self._prior = context.shared.prior
        self._restarted = context.restarted
        self._safe = safe

    def observe(self, item: Input) -> None:
        self._estimator.observe(item)

    def receive(self, message: Message) -> None:
        checked_estimate(message.body.get("estimate"), self._prior, message.time)
        self._inbox.put(message)

    def current(self, time: float) -> Estimate:
        """Return the estimate that `publish` would send."""
        return leading(self._estimator.estimate(time), len(self._prior._mean))

    def publish(self, time: float) -> Sequence[Outgoing]:
        return (record(Outgoing, ({"estimate": self.current(time)}, None)),)

    def fuse(self, time: float) -> Outcome:
        estimator, messages = self._estimator, self._inbox.take()
        if self._restarted:
            # An estimate cannot be moved on through controls that only an earlier life was told.
            known = estimator.controls.known_since()
            messages = [message for message in messages if message.body["estimate"].time >= known]
        if messages:
            received = [estimator.predicted(message.body["estimate"], time) for message in messages]
            if self._safe:
                received = estimator.reconciled(received, time)
            estimator.apply(time, self._fusion(messages, received))
        return Outcome(estimator.estimate(time), messages)

    def _fusion(self, messages: list[Message], received: list[Estimate]) -> Change:
        """Return the function that fuses the agent's own estimate with those received."""
        formula = self._formula
        return lambda own: formula(own, *received)


def ci(context: Context) -> Exchange:
    """Covariance intersection."""
    if context.public:
        return Exchange(context, private_formula(context, "none"), safe=True)
    return Exchange(context, partial(fusion.ci, criterion=context.team.fusion.criterion), safe=True)


def inverse_ci(context: Context) -> Exchange:
    """Inverse covariance intersection."""
    return Exchange(context, partial(fusion.inverse_ci, criterion=context.team.fusion.criterion))


def largest_ellipsoid(context: Context) -> Exchange:
    """The largest-ellipsoid method, with each neighbour in turn."""
    return Exchange(context, fusion.largest_ellipsoid)


def naive(context: Context) -> Exchange:
    """Fusion as if all estimates were independent."""
    return Exchange(context, private_formula(context, "all") if context.public else fusion.naive)


def unguarded_split_ci(context: Context) -> Exchange:
    """The Split CIF formula pair by pair, trusting independent parts that nobody looks after."""
    pairwise = partial(fusion.split_ci, criterion=context.team.fusion.criterion)
    estimator = Estimator(context, context.member.make_filter(process_noise="independent"))
    return Exchange(context, lambda *estimates: reduce(pairwise, estimates), estimator)
