"""A ledger's bookkeeping: which entries exist, and which of them each neighbour lacks."""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Hashable
from itertools import count, islice
from typing import Any

from fusionnet.errors import InputError
from fusionnet.estimation.buffer import tick
from fusionnet.estimation.context import Context
from fusionnet.messaging.delivery import MAX_ITEMS, Dated, ReliableDelivery
from fusionnet.messaging.hops import linked, slowest_hop
from fusionnet.protocols.base import Outgoing
from fusionnet.protocols.ledger.entries import LedgerEntry, id_of, packed, unpacked
from fusionnet.protocols.ledger.table import ReadingTable
from fusionnet.protocols.ledger.window import window_of
from fusionnet.records import Input, Message

# The most entries from one neighbour that are held at a time.
MAX_HELD = 4 * MAX_ITEMS

# By id, each entry's last instant and its form in a message: its fields, or its row of a table.
_Entries = dict[Any, Dated]


class Book:
    """Hands out every entry once, however often and by whatever path it comes.

    An entry is passed on for `window` seconds from its time. It is remembered for `memory`
    seconds, which leaves time for it to arrive; after that no copy of it is accepted.
    `check` may raise `InputError` about a received entry. `wants` says whether a neighbour is to
    have the entries of an origin; without it, all are.

    With a `table`, and no `wants`, readings go as its rows to the neighbours that have the same.
    New ones that come in that form are not returned by `read`, but collect in `rows`.
    """

    def __init__(
        self,
        context: Context,
        check: Callable[[LedgerEntry], None] | None = None,
        wants: Callable[[str, str], bool] | None = None,
        table: ReadingTable | None = None,
    ) -> None:
        team, name = context.team, context.name
        self.window = window_of(team)
        self.memory = max(self.window + slowest_hop(team, name), team.fusion.lag)
        self.rows: list[bytes] = []
        self._context = context
        self._check = check
        self._wants = wants
        self._table = table
        self._id_of = id_of if table is None else table.id_of
        self._takes_rows: dict[str, bool] = {}
        self._deliveries = {other: ReliableDelivery(context, other) for other in linked(team, name)}
        self._written = 0
        self._entries: _Entries = {}
        # Entries that came together are forgotten together, when the latest of them is too old.
        self._expiries: list[tuple[float, int, str, _Entries]] = []
        self._order = count()
        self._held: Counter[str] = Counter()
        self._earliest = -math.inf

    def write(self, item: Input, until: float | None = None) -> LedgerEntry:
        """Enter one of the agent's own inputs."""
        context = self._context
        self._written += 1
        until = item.time if until is None else until
        entry = LedgerEntry(context.name, context.incarnation, self._written, item, until)
        id = self._id_of(fields := packed(entry))
        self._enter({id: self._dated(id, entry, fields)}, context.name)
        return entry

    def read(self, message: Message) -> list[LedgerEntry]:
        """Return the entries that are new in a message. A malformed one changes nothing."""
        sender, known = message.sender, self._entries
        items = {self._id_of(fields): fields for fields in ReliableDelivery.items(message)}
        unknown = {
            id: unpacked(fields, self._context.team, message.time)
            for id, fields in items.items()
            if id not in known
        }
        if self._check is not None:
            for entry in unknown.values():
                self._check(entry)
        ids, rows = self._rows_in(message)
        delivery = self._deliveries[sender]
        if delivery.accept(message).restarted:
            self.offer(sender)
        news: list[LedgerEntry] = []
        if items:
            delivery.withdraw_all(items.keys())
            dated = {id: self._dated(id, entry, items[id]) for id, entry in unknown.items()}
            news = [unknown[id] for id in self._admit(dated, sender)]
        if ids:
            delivery.withdraw_all(ids)
            for id in rows.keys() & items.keys():
                del rows[id]
            self.rows += [row for _, row in self._admit(rows, sender).values()]
        return news

    def offer(self, neighbour: str, origin: str | None = None) -> None:
        """Queue again for a neighbour the entries that it wants: those of `origin`, or all."""
        entries = self._entries
        if origin is not None:
            entries = {id: dated for id, dated in entries.items() if id[0] == origin}
        wanted = self._wanted(neighbour, entries)
        self._deliveries[neighbour].withdraw_all(wanted.keys())
        self._deliveries[neighbour].post_all(wanted)

    def given_up(self) -> list[str]:
        """Return the neighbours whose latest message left out entries that they may still lack."""
        return [neighbour for neighbour, delivery in self._deliveries.items() if delivery.gave_up]

    def outgoing(self, time: float, *, only_news: bool = False, **extra: Any) -> list[Outgoing]:
        """Return for each neighbour the entries that it is not known to hold, and `extra`.

        `only_news` leaves out the neighbours who have been sent all of those already.
        """
        return [
            Outgoing(self._body(extra | delivery.pack(time, time - self.window), to), to)
            for to, delivery in self._deliveries.items()
            if delivery.sends and (delivery.has_news or not only_news)
        ]

    def close(self, time: float) -> None:
        """End the step at `time`. No entry older than `memory` is accepted any more."""
        self._earliest = max(self._earliest, tick(time - self.memory))
        while self._expiries and self._expiries[0][0] < self._earliest:
            _, _, source, entries = heapq.heappop(self._expiries)
            self._held[source] -= len(entries)
            for id in entries:
                self._entries.pop(id, None)

    def _dated(self, id: Hashable, entry: LedgerEntry, fields: list[Any]) -> Dated:
        return tick(entry.until), (self._table and self._table.row(id, entry)) or fields

    def _rows_in(self, message: Message) -> tuple[set[Hashable], _Entries]:
        """Return the ids and the new rows in a message, and note whether its sender takes rows."""
        body, table = message.body, self._table
        theirs = body.get("sensors")
        alike = table is not None and type(theirs) is int and theirs == table.fingerprint
        self._takes_rows[message.sender] = alike
        if "table" not in body:
            return set(), {}
        if table is None or not alike:
            raise InputError("the message holds a table of other sensors")
        return table.read(body["table"], message.time, self._entries)

    def _body(self, body: dict[str, Any], neighbour: str) -> dict[str, Any]:
        if (table := self._table) is None:
            return body
        items, body["sensors"] = body["items"], table.fingerprint
        if not self._takes_rows.get(neighbour):
            body["items"] = [table.fields(item) if type(item) is bytes else item for item in items]
        elif rows := [item for item in items if type(item) is bytes]:
            body["table"] = table.stacked(rows)
            plain = items if len(rows) < len(items) else ()
            body["items"] = [item for item in plain if type(item) is not bytes]
        return body

    def _admit(self, entries: _Entries, sender: str) -> _Entries:
        """Enter and return those of a neighbour's new entries that are recent, and have room."""
        counts, earliest = self._context.counts, self._earliest
        recent = {id: dated for id, dated in entries.items() if dated[0] >= earliest}
        if len(recent) < len(entries):
            counts["entries too old"] += len(entries) - len(recent)
        if len(recent) > (room := MAX_HELD - self._held[sender]):
            counts["entries beyond the limit"] += len(recent) - room
            recent = dict(islice(recent.items(), room))
        if recent:
            self._enter(recent, sender)
        return recent

    def _enter(self, entries: _Entries, source: str) -> None:
        self._entries.update(entries)
        self._held[source] += len(entries)
        latest = max([instant for instant, _ in entries.values()])
        heapq.heappush(self._expiries, (latest, next(self._order), source, entries))
        for neighbour, delivery in self._deliveries.items():
            if neighbour != source:
                delivery.post_all(self._wanted(neighbour, entries))

    def _wanted(self, neighbour: str, entries: _Entries) -> _Entries:
        if (wants := self._wants) is None:
            return entries
        return {id: dated for id, dated in entries.items() if wants(neighbour, id[0])}
