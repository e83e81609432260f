"""The one listening connection of a process. What it hears is a hint, never the answer."""

import contextlib
import logging
import socket
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..db.dialects.notifications import ListenConnection, can_listen
from ..errors import describe
from ..results import Store
from ..runtime import BackgroundLoop, now

logger = logging.getLogger(__name__)

_LINGER = 3.0
_RECYCLE = 300.0  # a connection to a demoted primary hears nothing, and says nothing of it
_RETRY_BROKEN = 2.0
_MOST_IDS = 64  # each is a lock, and the server's table of those allows about so many a connection


@dataclass(eq=False)
class Waiter:
    wake: Callable[[], object]
    is_heard: bool = False  # whether writers know to notify it


class Listener:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiters: dict[Waiter, frozenset[str]] = {}
        self._thread = BackgroundLoop("listener", self._listen)
        self._doorbell: socket.socket | None = None
        self._wanted_until = 0.0

    def listen_for(self, waiter: Waiter, task_ids: frozenset[str]) -> None:
        database = self._store.database
        if database.dialect.is_pooled or not can_listen(database.engine):
            return
        self._wanted_until = now() + _LINGER
        if self._waiters.get(waiter) != task_ids:
            self._waiters[waiter] = task_ids
            self._ring()
        self._thread.start()

    def forget(self, waiter: Waiter) -> None:
        if self._waiters.pop(waiter, None):
            self._wanted_until = now() + _LINGER

    def close(self) -> None:
        self._waiters.clear()
        self._wanted_until = 0
        self._ring()
        self._thread.stop()

    def _ring(self) -> None:
        if doorbell := self._doorbell:
            with contextlib.suppress(OSError):  # it has just closed, or has rung enough
                doorbell.send(b".")

    def _is_wanted(self) -> bool:
        return bool(self._waiters) or now() < self._wanted_until

    def _listen(self) -> float | None:
        if not self._is_wanted():
            return None
        door, doorbell = socket.socketpair()
        try:
            with door, doorbell, listening(self._store) as listen_connection:
                if listen_connection is None:
                    logger.info("A connection pooler keeps notifications out, so waits will poll.")
                    return None
                door.setblocking(False)
                doorbell.setblocking(False)
                self._doorbell = doorbell
                self._relay(listen_connection, door)
        except Exception as error:  # the driver's own errors; polling carries on regardless
            logger.debug("Not listening for results: %s", describe(error))
            return _RETRY_BROKEN
        finally:
            for waiter in list(self._waiters):
                waiter.is_heard = False
        return 0

    def _relay(self, listen_connection: ListenConnection, door: socket.socket) -> None:
        asked, served, recycle = set[str](), dict[Waiter, frozenset[str]](), now() + _RECYCLE
        while self._is_wanted() and now() < recycle:
            with contextlib.suppress(BlockingIOError):
                door.recv(4096)
            waiting, by_id = {}, defaultdict[str, list[Waiter]](list)
            for waiter, task_ids in reversed(list(self._waiters.items())):  # the newest first
                waiter.is_heard = len(by_id) + len(task_ids) <= _MOST_IDS
                if waiter.is_heard:
                    waiting[waiter] = task_ids
                    for task_id in task_ids:
                        by_id[task_id].append(waiter)
            if by_id.keys() - asked:
                listen_connection.ask(by_id.keys() - asked, asked - by_id.keys())
                asked = set(by_id)
            for waiter, task_ids in waiting.items():
                if served.get(waiter) != task_ids:  # one may have finished since it last read
                    waiter.wake()
            served = waiting
            for task_id in listen_connection.receive(0.5, door):
                for waiter in by_id.get(task_id, ()):
                    waiter.wake()


@contextlib.contextmanager
def listening(store: Store) -> Iterator[ListenConnection | None]:
    """None if the connection could never hear anything."""
    database = store.database
    with database.dedicated_connection() as connection:
        deaf = database.dialect.is_pooled or not can_listen(database.engine)
        yield None if deaf else ListenConnection(connection, store.channel)
