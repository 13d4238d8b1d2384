"""The ledger: recent readings are shared one by one, and all that is older by CI.

An agent's anchor is its estimate at `now − window`. It holds only readings up to its own time,
so the readings after it, each known by its id, can be applied on top of any CI of anchors.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

from fusionnet.errors import InputError
from fusionnet.estimate import Estimate
from fusionnet.estimation.buffer import tick
from fusionnet.estimation.context import Context
from fusionnet.estimation.estimator import Estimator
from fusionnet.estimation.sums import SummedReadings, is_summed
from fusionnet.messaging.checks import checked_estimate
from fusionnet.protocols.base import Outcome, Outgoing, require_gaussian
from fusionnet.protocols.ledger.book import Book
from fusionnet.protocols.ledger.entries import LedgerEntry
from fusionnet.protocols.ledger.table import table_of
from fusionnet.protocols.ledger.window import review_window
from fusionnet.records import Body, Input, Message, Reading, record
from fusionnet.team import Team
from fusionnet.tracing import TRACER

# A step's record names no more than this many of the messages that it used.
_MESSAGES_NAMED = 4096
_NO_BODY: Body = {}
# In a smaller team, too few readings go in a message for a table to be quicker.
_FEWEST_FOR_TABLES = 12


class Ledger:
    """Knows every reading that can reach it within the window, and counts each once."""

    def __init__(self, context: Context) -> None:
        large = len(context.team.members) >= _FEWEST_FOR_TABLES and is_summed(context.team)
        # An audit knows a reading by its array, which a row of a table would not keep.
        self._table = table_of(context.team) if large and TRACER.get() is None else None
        self._book = Book(context, _require_reading, table=self._table)
        self._estimator = Estimator(context, memory=self._book.memory, sharing=True)
        self._readings = SummedReadings(self._estimator, context.team)
        self._prior = self._estimator.at(context.prior.time)
        self._eager = context.team.fusion.eager
        self._anchors: dict[str, Estimate] = {}
        self._averaged = context.prior.time - self._book.window
        self._used: deque[Message] = deque(maxlen=_MESSAGES_NAMED)
        self._published = -math.inf

    @staticmethod
    def review(team: Team) -> list[str]:
        if team.fusion.hops:
            raise InputError("fusion.hops is for robots that sight each other, not for one target")
        require_gaussian(team)
        _require_usable_sensors(team)
        return review_window(team)

    def observe(self, item: Input) -> None:
        if (reading := self._estimator.admit(item)) is not None:
            entry = self._book.write(reading)
            self._readings.add(entry.origin, reading, entry.rank)

    def receive(self, message: Message) -> None:
        anchor = checked_estimate(message.body.get("anchor"), self._prior, message.time)
        for entry in self._book.read(message):
            if isinstance(entry.item, Reading) and self._estimator.takes(entry.item.time):
                self._readings.add(entry.origin, entry.item, entry.rank)
        if anchor.time >= self._anchors.get(message.sender, anchor).time:
            self._anchors[message.sender] = anchor
        self._used.append(record(Message, (*message[:4], _NO_BODY, message.recipient)))

    def publish(self, time: float) -> Sequence[Outgoing]:
        self._published = time
        self._use_rows()
        return self._book.outgoing(time, **self._estimates(time))

    def fuse(self, time: float) -> Outcome:
        self._use_rows()
        self._fuse_anchors(time)
        replies: Sequence[Outgoing] = ()
        if self._eager and self._published == time:
            replies = self._book.outgoing(time, only_news=True, **self._estimates(time))
        estimate = self._estimator.estimate(time).as_dependent()
        outcome = Outcome(estimate, list(self._used), replies)
        self._used.clear()
        self._book.close(time)
        return outcome

    def _use_rows(self) -> None:
        if self._table is not None and self._book.rows:
            rows, self._book.rows = self._table.stacked(self._book.rows), []
            self._readings.add_many(*self._table.readings(rows))

    def _estimates(self, time: float) -> dict[str, Any]:
        anchor = self._estimator.at(time - self._book.window).as_dependent()
        return {"estimate": self._estimator.at(time).as_dependent(), "anchor": anchor}

    def _fuse_anchors(self, time: float) -> None:
        """Fuse each anchor at its own time, and those of one time in one step."""
        together: dict[int, list[Estimate]] = {}
        for _, anchor in sorted(self._anchors.items()):
            together.setdefault(tick(anchor.time), []).append(anchor)
        self._anchors.clear()
        # Anchors with one covariance are nearly always one estimate. In case they are not, they
        # are fused once in a window all the same.
        lazy = tick(time) < tick(self._averaged + self._book.window)
        if together and not lazy:
            self._averaged = time
        for _, anchors in sorted(together.items()):
            self._estimator.intersect(anchors, anchors[0].time, if_tighter=lazy)


def _require_usable_sensors(team: Team) -> None:
    """Refuse a team in which a filter that is particular about sensors could not take them all."""
    filters = (member.make_filter() for member in team.members.values())
    check = next((f.check_sensor for f in filters if hasattr(f, "check_sensor")), None)
    if check is None:
        return
    for name, member in team.members.items():
        for label, sensor in member.sensors.items():
            try:
                check(sensor)
            except InputError as error:
                raise InputError(
                    f"fusion.rule: under ledger every agent uses {name}'s sensor {label!r}: {error}"
                ) from None


def _require_reading(entry: LedgerEntry) -> None:
    if not isinstance(entry.item, Reading):
        raise InputError("agents of one target share readings, but not controls")
