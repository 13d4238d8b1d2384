"""Gets numbered items to one neighbour over a link that loses and reorders messages."""

import math
from collections.abc import Hashable, Mapping, Set
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from fusionnet.errors import InputError
from fusionnet.estimation.buffer import tick
from fusionnet.estimation.context import Context
from fusionnet.limits import TIME_TOLERANCE
from fusionnet.messaging.checks import is_count
from fusionnet.messaging.hops import interval
from fusionnet.records import Message

# The most items that wait for one neighbour, and so the most in one message.
MAX_ITEMS = 4096

# The instant that an item is about, and the item.
Dated = tuple[float, Any]


@dataclass(slots=True)
class _Batch:
    """Items that first went out in one message, which covered the numbers up to `through`."""

    items: dict[Hashable, Dated]
    through: int
    sent: float


class Receipt(NamedTuple):
    """What a message means for its link.

    `restarted` says that the neighbour has restarted, and holds nothing that it was sent. `news`
    has the numbers that the message covers for the first time. It is None if an earlier message
    is missing, or if this one comes from an earlier life.
    """

    restarted: bool
    news: range | None


class ReliableDelivery:
    """One agent's end of its link with `neighbour`.

    A message covers the items numbered above `after` and up to `through`, less those that have
    been withdrawn. It acknowledges all that has come the other way without a gap. On a link that
    is declared steady an item goes once, and again only if its acknowledgement is overdue. On
    any other it goes in every message until it is acknowledged, so that no loss delays it.
    """

    def __init__(self, context: Context, neighbour: str) -> None:
        team = context.team
        out = team.graph.get_edge_data(context.name, neighbour)
        back = team.graph.get_edge_data(neighbour, context.name)
        self.sends = out is not None
        self.posted = 0
        # Whether the latest message was the first to leave out an item that was never acknowledged.
        self.gave_up = False
        self._patience = -math.inf
        if out is not None and back is not None and not out["loss"] and not out["jitter"]:
            travel = out["delay"] + back["delay"] + back["jitter"]
            self._patience = travel + interval(team.members[neighbour]) + TIME_TOLERANCE
        self._counts = context.counts
        self._incarnation = context.incarnation
        self._unsent: dict[Hashable, Dated] = {}
        self._batches: list[_Batch] = []
        # No fewer than the items that wait.
        self._load = 0
        self._their_life: int | None = None
        self._heard = -math.inf
        self._received = 0

    @property
    def has_news(self) -> bool:
        """Whether an item waits that has never been sent."""
        return bool(self._unsent)

    def post(self, key: Hashable, time: float, item: Any) -> None:
        """Queue an item that is about `time`, under the number `posted + 1`."""
        self.withdraw(key)
        self.post_all({key: (tick(time), item)})

    def post_all(self, items: Mapping[Hashable, Dated]) -> None:
        """Queue items under the next numbers. None of their keys may be waiting."""
        if self.sends:
            self._unsent.update(items)
            self.posted += len(items)
            self._load += len(items)
            if self._load > MAX_ITEMS:
                self._drop_oldest()

    def withdraw(self, key: Hashable) -> None:
        """Stop sending an item."""
        self.withdraw_all({key})

    def withdraw_all(self, keys: Set[Hashable]) -> None:
        """Stop sending these items."""
        for waiting in self._queues():
            for key in waiting.keys() & keys:
                del waiting[key]

    def pack(self, time: float, horizon: float) -> dict[str, Any]:
        """Return the body of a message at `time`. Items about `horizon` or earlier are given up."""
        last, self.gave_up = tick(horizon), False
        for waiting in self._queues():
            for key in [key for key, dated in waiting.items() if dated[0] <= last]:
                del waiting[key]
                self.gave_up = True
        self._batches = batches = [batch for batch in self._batches if batch.items]
        underway = len(batches) if batches and time - batches[0].sent <= self._patience else 0
        if self._unsent:
            batches.append(_Batch(self._unsent, self.posted, time))
            self._unsent = {}
        return {
            "after": batches[underway - 1].through if underway else 0,
            "through": self.posted,
            "items": [item for batch in batches[underway:] for _, item in batch.items.values()],
            "received": None if self._their_life is None else [self._their_life, self._received],
        }

    @staticmethod
    def items(message: Message) -> list[Any]:
        """Return a message's items, or raise `InputError` if `pack` cannot have made its body."""
        body = message.body
        items, received = body.get("items"), body.get("received")
        if not isinstance(items, list) or len(items) > MAX_ITEMS:
            raise InputError(f"the message must hold a list of at most {MAX_ITEMS} items")
        if received is not None and not (isinstance(received, list) and len(received) == 2):
            raise InputError("an acknowledgement must be an incarnation and a number")
        if not all(map(is_count, (body.get("after"), body.get("through"), *(received or ())))):
            raise InputError("the numbers of items must be whole, and 0 or more")
        return items

    def accept(self, message: Message) -> Receipt:
        """Take note of a message that has passed `items`."""
        restarted = False
        if message.incarnation != self._their_life:
            if message.time < self._heard:
                return Receipt(False, None)
            restarted = self._their_life is not None
            self._their_life, self._received = message.incarnation, 0
        self._heard = max(self._heard, message.time)
        body, before = message.body, self._received
        life, number = body.get("received") or (None, 0)
        if life == self._incarnation:
            self._batches = [batch for batch in self._batches if batch.through > number]
        if body["after"] > before:
            return Receipt(restarted, None)
        self._received = max(before, body["through"])
        return Receipt(restarted, range(before + 1, self._received + 1))

    def _queues(self) -> list[dict[Hashable, Dated]]:
        """Return the items that wait, the oldest first."""
        return [*[batch.items for batch in self._batches], self._unsent]

    def _drop_oldest(self) -> None:
        self._load = sum(map(len, self._queues()))
        for waiting in self._queues():
            for key in list(islice(waiting, max(self._load - MAX_ITEMS, 0))):
                del waiting[key]
                self._load -= 1
                self._counts["items beyond the queue"] += 1
