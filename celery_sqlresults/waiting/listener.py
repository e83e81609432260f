"""The one listening connection of a process. A notification is only a hint to read."""

import contextlib
import logging
import socket
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..db.dialects.notifications import ListenConnection, can_listen, is_standby
from ..errors import describe
from ..results import Store
from ..runtime import BackgroundLoop, now

logger = logging.getLogger(__name__)

_LINGER_SECONDS = 3.0  # how long the connection outlives the last wait
# A demoted primary sends neither notifications nor errors, and a standby may be promoted.
_RECYCLE_SECONDS = 300.0
_RETRY_SECONDS = 2.0
_MAX_IDS = 64  # each is a lock, and the server allows about this many for a connection


@dataclass(eq=False)
class Waiter:
    """A wait that can be woken."""

    wake: Callable[[], object]
    is_notified: bool = False  # whether writers know to notify it


class Listener:
    """Tells writers which tasks are awaited, and wakes a waiter when its task is announced."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiters: dict[Waiter, frozenset[str]] = {}
        self._thread = BackgroundLoop("listener", self._listen)
        self._interrupter: socket.socket | None = None
        self._wanted_until = 0.0
        self._unavailable_until = 0.0

    def listen_for(self, waiter: Waiter, task_ids: frozenset[str]) -> None:
        database = self._store.database
        if database.dialect.is_behind_pooler or not can_listen(database.engine):
            return
        if now() < self._unavailable_until:
            return
        self._wanted_until = now() + _LINGER_SECONDS
        if self._waiters.get(waiter) != task_ids:
            self._waiters[waiter] = task_ids
            self._interrupt()
        self._thread.start()

    def forget(self, waiter: Waiter) -> None:
        if self._waiters.pop(waiter, None):
            self._wanted_until = now() + _LINGER_SECONDS

    def close(self) -> None:
        self._waiters.clear()
        self._wanted_until = 0
        self._interrupt()
        self._thread.stop()

    def _interrupt(self) -> None:
        if interrupter := self._interrupter:
            with contextlib.suppress(
                OSError
            ):  # it has just closed, or is full of earlier interrupts
                interrupter.send(b".")

    def _is_wanted(self) -> bool:
        return bool(self._waiters) or now() < self._wanted_until

    def _listen(self) -> float | None:
        if not self._is_wanted() or now() < self._unavailable_until:
            return None
        interrupts, interrupter = socket.socketpair()
        try:
            with interrupts, interrupter, listening(self._store) as listening_connection:
                if listening_connection is None:
                    logger.info("A pooler or a standby has no notifications, so waits will poll.")
                    self._unavailable_until = now() + _RECYCLE_SECONDS
                    return None
                interrupts.setblocking(False)
                interrupter.setblocking(False)
                self._interrupter = interrupter
                self._wake_on_notifications(listening_connection, interrupts)
        except Exception as error:  # the driver's own errors; polling carries on regardless
            logger.debug("Not listening for results: %s", describe(error))
            return _RETRY_SECONDS
        finally:
            for waiter in list(self._waiters):
                waiter.is_notified = False
        return 0

    def _wake_on_notifications(
        self, listening_connection: ListenConnection, interrupts: socket.socket
    ) -> None:
        registered, served, recycle = (
            set[str](),
            dict[Waiter, frozenset[str]](),
            now() + _RECYCLE_SECONDS,
        )
        while self._is_wanted() and now() < recycle:
            with contextlib.suppress(BlockingIOError):
                interrupts.recv(4096)
            waiting, by_id = {}, defaultdict[str, list[Waiter]](list)
            for waiter, task_ids in reversed(list(self._waiters.items())):  # the newest first
                waiter.is_notified = len(by_id) + len(task_ids) <= _MAX_IDS
                if waiter.is_notified:
                    waiting[waiter] = task_ids
                    for task_id in task_ids:
                        by_id[task_id].append(waiter)
            if by_id.keys() - registered:
                listening_connection.register(by_id.keys() - registered, registered - by_id.keys())
                registered = set(by_id)
            for waiter, task_ids in waiting.items():
                if served.get(waiter) != task_ids:  # one may have finished since it last read
                    waiter.wake()
            served = waiting
            for task_id in listening_connection.receive(0.5, interrupts):
                for waiter in by_id.get(task_id, ()):
                    waiter.wake()


@contextlib.contextmanager
def listening(store: Store) -> Iterator[ListenConnection | None]:
    """None if no notification could reach the connection."""
    database = store.database
    with database.dedicated_connection() as connection:
        cannot_listen = database.dialect.is_behind_pooler or not can_listen(database.engine)
        yield (
            None
            if cannot_listen or is_standby(connection)
            else ListenConnection(connection, store.channel)
        )
