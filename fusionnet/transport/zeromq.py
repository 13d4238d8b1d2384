"""ZeroMQ, peer to peer: each agent binds one PUB, and connects one SUB to each sender.

A frame is the recipient's name (empty for all), a zero byte, and the data. Since a SUB leads to
one address and one key, the link says who is speaking, and no peer shares a queue with another.
"""

import asyncio
import contextlib
import socket
from collections.abc import Mapping
from typing import Any

import zmq
from zmq.utils import z85

from fusionnet.errors import InputError, RunError
from fusionnet.limits import MAX_MESSAGE_BYTES
from fusionnet.scenario.fleet import Address
from fusionnet.transport.base import Listener, Route, is_loopback
from fusionnet.transport.keys import Keys
from fusionnet.transport.subscriber import Socket, Subscriber, endpoint

Context = zmq.Context[Socket]

# Seconds of silence after which a link is connected again, and between such attempts.
SILENCE = 1.0
_RECONNECT = 0.4
_ATTEMPT_LIFE = 4.0
_TICK = 0.1
_MOST_ADDRESSES = 8


class Publisher:
    """The bound socket. With `keys`, only those of `route.hearers` get through the handshake.

    An address beyond loopback is bound on all interfaces, since Wi-Fi may not be up yet. Port 0
    takes a free one. A context can serve only one publisher that has keys.
    """

    def __init__(
        self, context: Context, route: Route, address: Address, keys: Keys | None = None
    ) -> None:
        self.socket = publisher = context.socket(zmq.PUB)
        self._zap: Socket | None = None
        publisher.linger = 100
        publisher.sndhwm = route.queue_length
        publisher.maxmsgsize = 1024
        # On all interfaces this takes IPv4 as well, or alone where there is no IPv6.
        publisher.ipv6 = ":" in address.host or not is_loopback(address.host)
        if not route.steady:
            # The kernel would otherwise hoard old frames for a hearer that has gone quiet.
            publisher.sndbuf = 2**16
            publisher.tcp_maxrt = publisher.handshake_ivl = 5000
        if keys is not None:
            self._zap = context.socket(zmq.REP)
            self._zap.linger = 0
            self._zap.bind("inproc://zeromq.zap.01")
            self._allowed = {z85.decode(keys.public[name]) for name in route.hearers}
            publisher.curve_secretkey = keys.secret
            publisher.curve_server = True
        host = address.host.replace("localhost", "127.0.0.1") if is_loopback(address.host) else "*"
        try:
            publisher.bind(endpoint(host, address.port))
        except zmq.ZMQError as error:
            self.close()
            text = f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}"
            if error.errno != zmq.EADDRINUSE:
                raise InputError(text) from None
            raise RunError(f"{text}; is another agent named {route.name} running here?") from None
        bound = publisher.getsockopt_string(zmq.LAST_ENDPOINT)
        self.address = Address(address.host, int(bound.rpartition(":")[2]))

    def admit(self, listener: Listener) -> None:
        """Start to answer libzmq's questions on who may connect (ZAP, ZeroMQ RFC 27)."""
        if (zap := self._zap) is not None:
            asyncio.get_running_loop().add_reader(zap.fileno(), self._answer, zap, listener)
            self._answer(zap, listener)

    def close(self) -> None:
        self.socket.close()
        if self._zap is not None:
            asyncio.get_running_loop().remove_reader(self._zap.fileno())
            self._zap.close()

    def _answer(self, zap: Socket, listener: Listener) -> None:
        while zap.poll(0):
            version, request, _, host, _, mechanism, *credentials = zap.recv_multipart()
            listed = mechanism == b"CURVE" and credentials[0] in self._allowed
            zap.send_multipart([version, request, b"200" if listed else b"400", b"", b"", b""])
            if not listed:
                where = host.decode().removeprefix("::ffff:")
                text = f"refused {where}, whose key is not that of a neighbour"
                listener.trouble("connections refused", text)


class ZeroMQ:
    """The transport. `outlet` is None for one that only listens; it is closed with the rest."""

    def __init__(
        self,
        context: Context,
        route: Route,
        outlet: Publisher | None,
        addresses: Mapping[str, Address],
        keys: Keys | None = None,
    ) -> None:
        self._context = context
        self._route = route
        self._publisher = outlet
        self._addresses = addresses
        self._keys = keys
        self._subscribers: dict[str, list[Subscriber]] = {sender: [] for sender in route.senders}
        self._tasks: list[asyncio.Task[None]] = []

    def open(self, listener: Listener) -> None:
        if self._publisher is not None:
            self._publisher.admit(listener)
        for sender in self._route.senders:
            if self._route.steady:
                self._connect(sender, self._addresses[sender].host, listener)
            else:
                self._tasks.append(asyncio.create_task(self._keep_connected(sender, listener)))

    def send(self, data: bytes, recipient: str | None = None) -> None:
        if self._publisher is not None:
            self._publisher.socket.send((recipient or "").encode() + b"\0" + data)

    def read_next(self, sender: str) -> None:
        """Hold up the thread until a frame comes over a steady link, and hand it on.

        From then on the event loop may miss that link's frames, so all are to be read this way.
        """
        self._subscribers[sender][0].read_next()

    async def aclose(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for attempts in self._subscribers.values():
            while attempts:
                attempts[0].close()
        if self._publisher is not None:
            self._publisher.close()

    def _connect(self, sender: str, host: str, listener: Listener) -> None:
        route, keys = self._route, self._keys
        sub = self._context.socket(zmq.SUB)
        sub.linger = 0
        sub.ipv6 = ":" in host
        # A frame a little too long is refused by the wire format, which spares the connection.
        sub.maxmsgsize = MAX_MESSAGE_BYTES + 2**16
        sub.rcvhwm = route.queue_length if route.steady else 32
        if keys is not None:
            sub.curve_secretkey = keys.secret
            sub.curve_publickey = keys.public[route.name]
            sub.curve_serverkey = keys.public[sender]
        sub.subscribe(route.name.encode() + b"\0")
        if route.broadcasts:
            sub.subscribe(b"\0")
        target = endpoint(host, self._addresses[sender].port)
        Subscriber(
            sub, target, sender, listener, self._subscribers[sender], watched=not route.steady
        )

    async def _keep_connected(self, sender: str, listener: Listener) -> None:
        """Keep a link alive.

        After an outage TCP may wait as long again before it retries, so a silent link is
        connected anew. Under heavy loss a handshake is slow too, so attempts overlap, the old
        connection stays, and the first to bring a frame wins.
        """
        loop = asyncio.get_running_loop()
        attempts, tried = self._subscribers[sender], -SILENCE
        while True:
            now = loop.time()
            for each in attempts.copy():
                if not each.alive() or (not each.heard and now - each.began > _ATTEMPT_LIFE):
                    each.close()
            if now - tried > _RECONNECT and all(now - each.heard > SILENCE for each in attempts):
                tried = now
                with contextlib.suppress(OSError, zmq.ZMQError):
                    for host in await self._resolve(sender, listener):
                        self._connect(sender, host, listener)
            await asyncio.sleep(_TICK)

    async def _resolve(self, sender: str, listener: Listener) -> list[str]:
        """Return a host's addresses. In libzmq, a slow name server would stall every link."""
        host, loop = self._addresses[sender].host, asyncio.get_running_loop()
        try:
            found: Any = await loop.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        except OSError as error:
            listener.trouble("hosts not found", f"cannot find {sender} at {host}: {error.strerror}")
            raise
        # A link-local IPv6 address means something only with its interface.
        hosts = (f"{at[0]}%{at[3]}" if at[3:] and at[3] else at[0] for *_, at in found)
        return list(dict.fromkeys(hosts))[:_MOST_ADDRESSES]
