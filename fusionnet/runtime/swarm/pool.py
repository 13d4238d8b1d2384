"""The launcher's view of its processes: what they report, and which has died or hangs."""

import contextlib
import select
import signal
from collections import Counter, deque
from collections.abc import Sequence
from time import monotonic
from typing import Any

from fusionnet.errors import InputError, RunError
from fusionnet.records import Step
from fusionnet.runtime.swarm.channel import Channel
from fusionnet.transport.steps import step_from

# Seconds without a word from a process, beyond when it was due. Starting may include compiling.
_START_PATIENCE = 600.0
_PATIENCE = 60.0
_STOPPED_PATIENCE = 10.0


class WorkerPool:
    """The launcher's side of the channels to the fork server and to each worker."""

    def __init__(self, server: Channel, workers: list[Channel], shares: list[list[str]]) -> None:
        self._server = server
        self._workers = workers
        self._shares = shares
        self._homes = {name: index for index, share in enumerate(shares) for name in share}
        self._pids: dict[int, int] = {}
        self._stopped: set[int] = set()
        # Each worker's steps that have been read and not yet asked for, instant by instant.
        self._ahead: list[deque[list[Any]]] = [deque() for _ in workers]

    def link(self) -> dict[str, int]:
        """Wait until every link carries frames. Return each agent's process."""
        addresses = {}
        for index in range(len(self._workers)):
            _, self._pids[index], bound = self._read(index, _START_PATIENCE)
            addresses.update(bound)
        self.tell("addresses", addresses)
        for index in range(len(self._workers)):
            self._read(index, _PATIENCE)
        return {name: self._pids[index] for name, index in self._homes.items()}

    def tell(self, *record: object) -> None:
        """Write to every worker. One that has died is found out by the next read."""
        for worker in self._workers:
            with contextlib.suppress(ConnectionError):
                worker.write(*record)

    def steps(self, names: Sequence[str], due: float) -> tuple[Step, ...]:
        """Return the next step of each of `names` that is not down."""
        taken = {}
        for index in dict.fromkeys(self._homes[name] for name in names):
            if not (ahead := self._ahead[index]):
                ahead += self._read(index, min(max(due - monotonic(), 0.0), 1e6) + _PATIENCE)[1:]
            taken.update({fields[0]: step_from(fields) for fields in ahead.popleft()})
        return tuple(taken[name] for name in names if name in taken)

    def results(self) -> tuple[dict[str, Counter[str]], dict[str, Any]]:
        """Return what each agent counted, and the parameters it estimated, after the last step."""
        records = (self._read(index, _PATIENCE) for index in range(len(self._workers)))
        ended = {name: own for _, agents in records for name, own in agents.items()}
        return {n: Counter(own[0]) for n, own in ended.items()}, {n: ended[n][1] for n in ended}

    def _read(self, index: int, patience: float) -> list[Any]:
        """Return a worker's next record, unless some process turns out to be dead or stuck."""
        worker, watch = self._workers[index], select.poll()
        for channel in (worker, self._server):
            watch.register(channel, select.POLLIN)
        while ready := dict(watch.poll(1000 * (_STOPPED_PATIENCE if self._stopped else patience))):
            if self._server.fileno() not in ready:
                with contextlib.suppress(EOFError):
                    return self._checked(index, worker.read())
            self._hear_server()
        if self._stopped:
            who = self._who(min(self._stopped))
            raise RunError(f"{who} was stopped by a signal, and has not been continued")
        raise RunError(
            f"{self._who(index)} has been silent for {patience:.0f} s: "
            "it hangs, or waits for a neighbour or a broker that does"
        )

    def _checked(self, index: int, record: list[Any]) -> list[Any]:
        if record[0] == "failed":
            _, bad_input, text = record
            raise (InputError if bad_input else RunError)(f"{self._who(index)} failed: {text}")
        return record

    def _hear_server(self) -> None:
        try:
            kind, *details = self._server.read()
        except EOFError:
            raise RunError("the process that starts the agents has died") from None
        if kind == "failed":
            raise InputError(*details)
        index, status = details
        if kind == "stopped":
            (self._stopped.add if status else self._stopped.discard)(index)
            return
        # Its last words may say why.
        with contextlib.suppress(EOFError):
            while True:
                self._checked(index, self._workers[index].read())
        how = f"signal {-status}: {signal.strsignal(-status)}" if status < 0 else f"status {status}"
        raise RunError(f"{self._who(index)} died ({how})")

    def _who(self, index: int) -> str:
        first, *others = self._shares[index]
        who = f"the process of agents {first} to {others[-1]}" if others else f"agent {first}"
        return f"{who} (pid {self._pids[index]})" if index in self._pids else who
