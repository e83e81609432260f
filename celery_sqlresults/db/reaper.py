"""Looks after an engine's open connections: closing the idle, and leaving them all at a fork."""

import contextlib
import os
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import sqlalchemy as sa
from kombu.utils.compat import detect_environment
from sqlalchemy import event, exc
from sqlalchemy.engine.interfaces import DBAPIConnection
from sqlalchemy.pool import QueuePool

from ..config import Settings
from ..runtime import BackgroundLoop, now, this_process
from .dialects import Dialect
from .pool import LeasePool

BRIEF_IDLE = 0.5
_FORK_PATIENCE = 0.25
_PASSIVE = ContextVar("passive", default=False)


class Reaper:
    def __init__(self, engine: sa.Engine, dialect: Dialect, settings: Settings) -> None:
        self._engine = engine
        self._dialect = dialect
        self._idle_timeout = (
            BRIEF_IDLE if settings.short_lived_sessions else settings.pool_idle_timeout or None
        )
        self._period = settings.pool_reaping_frequency
        self._reaper = BackgroundLoop("reaper", self._reap)
        self._last_used = 0.0
        # Every open driver connection by id, with whatever SQLAlchemy last lent it as.
        self._open: dict[int, tuple[DBAPIConnection, Callable[[], object]]] = {}
        self._pinned: list[object] = []
        event.listen(engine, "checkout", self._on_checkout)
        event.listen(engine, "close", self.forget)
        this_process().fork_aware.append(self)

    def note_use(self) -> None:
        if not _PASSIVE.get():
            self._last_used = now()

    def close(self) -> None:
        self.close_idle()
        self._reaper.stop()
        if self._open:  # a session is still in use
            self._reaper.start()

    def set_idle_timeout(self, seconds: float = BRIEF_IDLE) -> None:
        self._idle_timeout = seconds
        if self._open:
            self._reaper.wake()

    def close_idle(self) -> None:
        if isinstance(pool := self._engine.pool, LeasePool):
            pool.close_idle(0)
        else:
            self._engine.dispose()

    @contextlib.contextmanager
    def passively(self) -> Iterator[None]:
        """For housekeeping, which must not keep an idle process's connection open."""
        token = _PASSIVE.set(True)
        try:
            yield
        finally:
            _PASSIVE.reset(token)
            self._reap()

    def _on_checkout(self, connection: DBAPIConnection, _record: object, lent_as: object) -> None:
        self.note_use()
        is_new = id(connection) not in self._open
        self._open[id(connection)] = connection, weakref.ref(lent_as)
        if is_new:
            self._reaper.wake()
        elif self._dialect.is_outdated(connection):
            raise exc.DisconnectionError("no longer the primary")

    def forget(self, connection: object, *_: object) -> None:
        self._open.pop(id(connection), None)

    def _reap(self) -> float | None:
        pool, timeout = self._engine.pool, self._idle_timeout
        at_rest = timeout is not None and now() - self._last_used >= timeout
        period = self._period
        if isinstance(pool, LeasePool):
            pool.take_back_abandoned()
            if pool.size() and pool.overflow() > 0:
                # Not as each is returned: a bursty process would reconnect all the time.
                pool.close_idle(BRIEF_IDLE, keep=pool.size())
                period = min(period, BRIEF_IDLE)
            if timeout is not None:
                pool.close_idle(0 if at_rest else timeout)
        elif isinstance(pool, QueuePool) and at_rest and pool.checkedin() and not pool.checkedout():
            self.close_idle()
        return min(period, timeout or period) if self._open else None

    def before_fork(self) -> None:
        pool = self._engine.pool
        # A thread caught inside the driver would leave the child a lock that nobody releases.
        if isinstance(pool, LeasePool):
            pool.pause(_FORK_PATIENCE if detect_environment() == "default" else 0)
            if not self._dialect.survives_fork:
                pool.close_idle(0)
        # The child drops other threads' sessions before any hook runs, and a dropped session
        # rolls back, on what would still be the parent's socket.
        self._pinned = [lent_as() for _, lent_as in list(self._open.values())]

    def after_fork_in_parent(self) -> None:
        self._pinned = []
        if isinstance(pool := self._engine.pool, LeasePool):
            pool.resume()

    def after_fork_in_child(self) -> None:
        """Point our copies of the sockets at nothing, so no destructor can speak on them."""
        with open(os.devnull, "r+b") as nothing:
            for connection, _ in self._open.values():
                with contextlib.suppress(OSError, self._engine.dialect.loaded_dbapi.Error):
                    if (fileno := self._dialect.fileno(connection)) is not None:
                        os.dup2(nothing.fileno(), fileno, inheritable=False)
        # For a caller who kept the engine itself.
        self._pinned += self._engine.pool, self._open
        self._engine.dispose(close=False)
        self._open = {}
        self._reaper = BackgroundLoop("reaper", self._reap)

    def stats(self) -> dict[str, float | None]:
        pool = self._engine.pool
        queued = pool if isinstance(pool, QueuePool) else None
        leased = pool if isinstance(pool, LeasePool) else None
        busy = queued.checkedout() if queued else len(self._open)
        idle = queued.checkedin() if queued else 0
        return {
            "size": queued.size() if queued else None,
            "open": busy + idle,
            "busy": busy,
            "idle": idle,
            "waiting": leased.waiting() if leased else None,
            "timeouts": leased.timeouts if leased else None,
            "wait_seconds": leased.seconds_waited if leased else None,
        }
