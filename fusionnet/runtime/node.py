"""One agent's end of the network: messages in and out as bytes, and waiting for neighbours."""

import asyncio
import math
import struct
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

from fusionnet.limits import TIME_TOLERANCE
from fusionnet.records import Message
from fusionnet.team import Team
from fusionnet.transport.base import Transport
from fusionnet.transport.wire import WireError, encode, message_from, unpack

# A promise is one msgpack float64: the sender will publish nothing that is stamped earlier.
_PROMISE = struct.Struct(">Bd")
_FLOAT64 = 0xCB
# In promises, the rounds of one step count as so many seconds apart.
ROUND = 3 * TIME_TOLERANCE


def promise_frame(time: float) -> bytes:
    """Return the bytes of a promise."""
    return _PROMISE.pack(_FLOAT64, time)


class Node:
    """The `Listener` of one agent's transport.

    Good messages go to `deliver`, and heartbeats to `beat`. Everything else goes to `trouble`.
    Promises are the null messages of Chandy and Misra: they tell a neighbour when it has all
    that there is for a step, also under rules that have nothing to say in it.

    If `read_next` is set, waiting calls that for a neighbour's next frame, in place of giving way
    to the event loop.
    """

    def __init__(
        self,
        name: str,
        team: Team,
        layout: int,
        transport: Transport,
        deliver: Callable[[Message], None],
        trouble: Callable[[str, str], None],
        beat: Callable[[str, dict[str, Any]], None] = lambda sender, fields: None,
    ) -> None:
        self.trouble = trouble
        self.promises = dict.fromkeys(team.graph.pred[name], -math.inf)
        self.received = 0
        self.read_next: Callable[[str], None] | None = None
        self._hearers = team.graph.succ[name]
        self._layout = layout
        self.transport = transport
        self._deliver = deliver
        self._beat = beat
        self._awaited: set[str] = set()
        self._needed = math.inf
        self._complete = asyncio.Event()

    def receive(self, sender: str, data: bytes) -> None:
        if len(data) == _PROMISE.size and data[0] == _FLOAT64:
            self._note_promise(sender, data)
            return
        try:
            tree = unpack(data, strict=True)
            if type(tree) is dict:
                self._beat(sender, tree)
                return
            message = message_from(tree, self._layout)
            if message.sender != sender:
                raise WireError("forged sender", "it bears another agent's name")
        except WireError as error:
            self.trouble(
                f"rejected: {error.reason}", f"a message from {sender} is dropped: {error}"
            )
            return
        self.received += 1
        self._deliver(message)

    def gone(self, sender: str) -> None:
        self.promises[sender] = -math.inf

    def send(self, messages: Iterable[Message], prefix: bytes = b"") -> tuple[int, int]:
        """Return the copies sent, one to each receiver, and their bytes without the `prefix`."""
        copies = size = 0
        for message in messages:
            recipient = message.recipient
            receivers = len(self._hearers) if recipient is None else recipient in self._hearers
            try:
                data = encode(message, self._layout)
            except WireError as error:
                self.trouble(f"unsent: {error.reason}", f"a message is not sent: {error}")
                continue
            if receivers:
                self.transport.send(prefix + data, recipient)
                copies, size = copies + receivers, size + receivers * len(data)
        return copies, size

    def promise(self, time: float, recipient: str | None = None) -> None:
        """Tell the neighbours that nothing stamped before `time` is still to be published."""
        self.transport.send(promise_frame(time), recipient)

    async def before(self, time: float, among: Collection[str | None] | None = None) -> None:
        """Wait until the neighbours, or those `among` them, have sent all stamped before `time`."""
        needed = time - TIME_TOLERANCE
        behind = {name for name, promised in self.promises.items() if promised < needed}
        await self._wait(behind if among is None else behind.intersection(among), needed)

    async def through(self, time: float, *, only_punctual: bool = False) -> None:
        """Wait until the neighbours have published at `time`.

        `only_punctual` leaves out those who are silent or behind.
        """
        since = time - TIME_TOLERANCE if only_punctual else -math.inf
        needed = time + TIME_TOLERANCE
        await self._wait({name for name, t in self.promises.items() if since <= t < needed}, needed)

    async def _wait(self, awaited: set[str], needed: float) -> None:
        self._awaited = awaited
        if not awaited:
            return
        self._needed = needed
        if self.read_next is None:
            self._complete.clear()
            await self._complete.wait()
        else:
            for sender in tuple(awaited):
                while sender in awaited:
                    self.read_next(sender)

    def _note_promise(self, sender: str, data: bytes) -> None:
        self.promises[sender] = time = _PROMISE.unpack_from(data)[1]
        if time >= self._needed:
            self._awaited.discard(sender)
            if not self._awaited and self.read_next is None:
                self._complete.set()


class SwarmNode(Node):
    """A node whose neighbours all run this code, so that a promise can share a message's frame.

    Such a frame is the promise and then the message. The promise counts after the message.
    """

    def receive(self, sender: str, data: bytes) -> None:
        if len(data) > _PROMISE.size and data[0] == _FLOAT64:
            super().receive(sender, data[_PROMISE.size :])
            self._note_promise(sender, data)
        else:
            super().receive(sender, data)

    def send_and_promise(self, messages: Sequence[Message], time: float) -> tuple[int, int]:
        """Do `send` and then `promise`, in one frame if there is one message for all."""
        if len(messages) == 1 and messages[0].recipient is None:
            traffic = self.send(messages, promise_frame(time))
            if traffic[0]:
                return traffic
        else:
            traffic = self.send(messages)
        self.promise(time)
        return traffic
