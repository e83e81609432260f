"""Cuts a connection that keeps its caller waiting too long, which no driver can be asked to do."""

import contextlib
import socket
from dataclasses import dataclass
from functools import partial

from sqlalchemy.engine.interfaces import DBAPIConnection

from ..runtime import BackgroundLoop, Deadline, now, threads
from .dialects import Dialect

_TICK = 0.1
_LINGER = 2.0


@dataclass(eq=False, slots=True)
class Watch:
    connection: DBAPIConnection
    until: float
    deadline: Deadline | None


class Watchdog:
    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        # Whoever removes a watch decides the connection's fate.
        self._watches: dict[Watch, bool] = {}
        self._awake_until = 0.0
        self._thread = BackgroundLoop("watchdog", self._step)

    def watch(
        self, connection: DBAPIConnection, seconds: float, deadline: Deadline | None
    ) -> Watch:
        moment = now()
        watch = Watch(connection, moment + seconds, deadline)
        self._watches[watch] = True
        if moment > self._awake_until - _LINGER / 2:
            self._awake_until = moment + _LINGER
            self._thread.start()
        return watch

    def release(self, watch: Watch | None) -> bool:
        """False if the connection has been cut, or is about to be."""
        return watch is None or self._watches.pop(watch, False)

    def close(self) -> None:
        if not self._watches:
            self._awake_until = 0
            self._thread.stop()

    def _step(self) -> float | None:
        for watch in list(self._watches):
            if now() >= watch.until or (watch.deadline and not watch.deadline.left()):
                self._cut(watch)
        return _TICK if self._watches or now() < self._awake_until else None

    def _cut(self, watch: Watch) -> None:
        # Its holder may be closing it this instant, and each driver has errors of its own.
        with contextlib.suppress(Exception):
            if (fileno := self._dialect.fileno(watch.connection)) is None:
                return
            # A copy, so that the number cannot have passed to another socket meanwhile.
            with contextlib.closing(socket.SocketType(fileno=socket.dup(fileno))) as copy:
                if not self.release(watch):
                    return
                try:
                    # Or a statement that waits for a lock would keep its server process.
                    threads.call_with_deadline(
                        partial(self._dialect.cancel, watch.connection), Deadline(_TICK)
                    )
                finally:
                    copy.shutdown(socket.SHUT_RDWR)
