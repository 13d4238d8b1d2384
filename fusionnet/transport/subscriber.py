"""One ZeroMQ connection to one sender, read without starving the event loop."""

import asyncio
from itertools import count

import zmq
from zmq.utils.monitor import parse_monitor_message

from fusionnet.transport.base import Listener

Socket = zmq.Socket[bytes]

# What one link may take in one turn of the event loop.
_TURN_FRAMES = 64
_TURN_BYTES = 2**18
_NO_WAIT = int(zmq.NOBLOCK)
_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_numbers = count()


def endpoint(host: str, port: int) -> str:
    """Return an address as libzmq writes it."""
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


class Subscriber:
    """Connects a SUB, and hands its frames to `listener`.

    While it is open it stands in `rivals`, the subscribers to its sender. The first to bring a
    frame closes the others, so that no frame comes twice. `heard` is the loop's time of the latest
    frame, or 0. One that is `watched` serves for one connection; `alive` says when that is over.
    """

    def __init__(
        self,
        sub: Socket,
        target: str,
        sender: str,
        listener: Listener,
        rivals: list["Subscriber"],
        watched: bool,
    ) -> None:
        self._socket = sub
        self._sender = sender
        self._listener = listener
        self._rivals = rivals
        self._loop = asyncio.get_running_loop()
        self._next_turn: asyncio.Handle | None = None
        self._events: Socket | None = None
        self._cut = False
        self.began = self._loop.time()
        self.heard = 0.0
        if watched:
            sub.reconnect_ivl = 1000
            events = _REFUSALS | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
            self._events = sub.get_monitor_socket(events, f"inproc://subscriber-{next(_numbers)}")
        sub.connect(target)
        rivals.append(self)
        self._loop.add_reader(sub.fileno(), self._wake)
        self._wake()

    def alive(self) -> bool:
        """Whether frames may still come. If not, tell the listener why."""
        sender, listener, events = self._sender, self._listener, 0
        if self._next_turn is not None:
            return True
        while self._events is not None and self._events.poll(0):
            events |= parse_monitor_message(self._events.recv_multipart())["event"]
        if events & _REFUSALS:
            text = f"the handshake with {sender} failed; do both have the keys of one fleet?"
            listener.trouble("handshakes failed", text)
        elif events & zmq.EVENT_CONNECT_RETRIED:
            if self.heard:
                listener.gone(sender)
        elif self._cut:
            # libzmq tries again after every failure but one: a frame that breaks its rules.
            listener.trouble("rejected: oversized", f"{sender} sent a frame far beyond the limit")
        else:
            self._cut = bool(events & zmq.EVENT_DISCONNECTED)
            return True
        return False

    def close(self) -> None:
        self._rivals.remove(self)
        if self._next_turn is not None:
            self._next_turn.cancel()
        self._loop.remove_reader(self._socket.fileno())
        if self._events is not None:
            self._socket.disable_monitor()
            self._events.close(0)
        self._socket.close()

    def read_next(self) -> None:
        """Hold up the thread until a frame comes, and hand it on."""
        self._listener.receive(self._sender, self._socket.recv().partition(b"\0")[2])

    def _wake(self) -> None:
        if self._next_turn is None:
            self._read()

    def _read(self) -> None:
        """Read one turn's worth. The descriptor signals only edges, so the rest needs a turn."""
        self._next_turn = None
        allowance = _TURN_BYTES
        for _ in range(_TURN_FRAMES):
            try:
                frame = self._socket.recv(_NO_WAIT)
            except zmq.Again:
                return
            self.heard = self._loop.time()
            while len(self._rivals) > 1:
                next(other for other in self._rivals if other is not self).close()
            self._listener.receive(self._sender, frame.partition(b"\0")[2])
            allowance -= len(frame)
            if allowance < 0:
                break
        self._next_turn = self._loop.call_soon(self._read)
