"""An engine's open connections: closing the idle ones, and abandoning them all in a fork."""

import contextlib
import os
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import sqlalchemy as sa
from kombu.utils.compat import detect_environment
from sqlalchemy import event
from sqlalchemy.engine.interfaces import DBAPIConnection
from sqlalchemy.pool import QueuePool

from ..config import Settings
from ..runtime import BackgroundLoop, now, this_process
from .dialects import Dialect
from .pool import LeasePool

SHORT_IDLE_SECONDS = 0.5
_FORK_WAIT_SECONDS = 0.25
_PASSIVE = ContextVar("passive", default=False)


class Reaper:
    """Tracks every open connection, with a thread that runs while there is one."""

    def __init__(self, engine: sa.Engine, dialect: Dialect, settings: Settings) -> None:
        self._engine = engine
        self._dialect = dialect
        self._idle_timeout = (
            SHORT_IDLE_SECONDS
            if settings.short_lived_sessions
            else settings.pool_idle_timeout or None
        )
        self._period = settings.pool_reaping_frequency
        self._thread = BackgroundLoop("reaper", self._reap)
        self._last_used = 0.0
        # Every open driver connection by id, with a weak reference to its latest proxy.
        self._open: dict[int, tuple[DBAPIConnection, Callable[[], object]]] = {}
        self._pinned: list[object] = []
        event.listen(engine, "close", self.forget)
        this_process().fork_aware.append(self)

    def note_use(self) -> None:
        if not _PASSIVE.get():
            self._last_used = now()

    def close(self) -> None:
        self.close_idle()
        self._thread.stop()
        if self._open:  # a session is still in use
            self._thread.start()

    def set_idle_timeout(self, seconds: float = SHORT_IDLE_SECONDS) -> None:
        self._idle_timeout = seconds
        if self._open:
            self._thread.wake()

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

    def note_checkout(self, connection: DBAPIConnection, proxy: object) -> bool:
        """Returns whether the connection is new."""
        self.note_use()
        is_new = id(connection) not in self._open
        self._open[id(connection)] = connection, weakref.ref(proxy)
        if is_new:
            self._thread.wake()
        return is_new

    def forget(self, connection: object, *_: object) -> None:
        self._open.pop(id(connection), None)

    def _reap(self) -> float | None:
        pool, timeout = self._engine.pool, self._idle_timeout
        is_unused = timeout is not None and now() - self._last_used >= timeout
        period = self._period
        if isinstance(pool, LeasePool):
            pool.reclaim_abandoned()
            if pool.size() and pool.overflow() > 0:
                # Not as each is returned: a bursty process would reconnect all the time.
                pool.close_idle(SHORT_IDLE_SECONDS, keep=pool.size())
                period = min(period, SHORT_IDLE_SECONDS)
            if timeout is not None:
                pool.close_idle(0 if is_unused else timeout)
        elif (
            isinstance(pool, QueuePool) and is_unused and pool.checkedin() and not pool.checkedout()
        ):
            self.close_idle()
        return min(period, timeout or period) if self._open else None

    def before_fork(self) -> None:
        pool = self._engine.pool
        # A thread caught inside the driver would leave the child a lock that nobody releases.
        if isinstance(pool, LeasePool):
            pool.pause(_FORK_WAIT_SECONDS if detect_environment() == "default" else 0)
            if not self._dialect.survives_fork:
                pool.close_idle(0)
        # The child drops other threads' sessions before any hook runs, and a dropped session
        # rolls back, on what would still be the parent's socket.
        self._pinned = [proxy() for _, proxy in list(self._open.values())]

    def after_fork_in_parent(self) -> None:
        self._pinned = []
        if isinstance(pool := self._engine.pool, LeasePool):
            pool.resume()

    def after_fork_in_child(self) -> None:
        """Point our copies of the sockets at nothing, so no destructor can write to them."""
        with open(os.devnull, "r+b") as nothing:
            for connection, _ in self._open.values():
                with contextlib.suppress(OSError, self._engine.dialect.loaded_dbapi.Error):
                    if (fileno := self._dialect.fileno(connection)) is not None:
                        os.dup2(nothing.fileno(), fileno, inheritable=False)
        # For a caller who kept the engine itself.
        self._pinned += self._engine.pool, self._open
        self._engine.dispose(close=False)
        self._open = {}
        self._thread = BackgroundLoop("reaper", self._reap)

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
