"""One process's connections to one database: leasing them, reaping them, leaving them at a fork."""

import contextlib
import logging
import os
import sys
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, TypeVar

import sqlalchemy as sa
from celery.exceptions import SoftTimeLimitExceeded
from kombu.utils.compat import detect_environment
from sqlalchemy import event, exc
from sqlalchemy.pool import QueuePool

from ..config.settings import Settings
from ..errors import describe, reraise_interruption
from ..runtime.background import Background
from ..runtime.forks import this_process
from . import engines
from .dialects import Fault, dialect_for
from .pool import LeasePool

logger = logging.getLogger(__name__)

T = TypeVar("T")

BRIEF_IDLE = 0.5
_FORK_PATIENCE = 0.25


class Database:
    @classmethod
    def shared(cls, url: sa.URL, settings: Settings) -> "Database":
        key = (
            url,
            _hashable(settings.engine_options),
            _hashable(settings.engine_callback),
            settings.short_lived_sessions,
            settings.pool_idle_timeout,
            settings.pool_reaping_frequency,
        )
        return this_process().shared((cls, key), lambda: cls(url, settings, key))

    def __init__(self, url: sa.URL, settings: Settings, key: Hashable) -> None:
        self.key = key
        self.dialect = dialect_for(url.get_backend_name())
        self.engine, self.transactional = engines.build(url, settings, self.dialect)
        self._settings = settings
        self._idle_timeout = settings.pool_idle_timeout or None
        self._reaper = Background("reaper", self._reap)
        self._last_used = 0.0
        self._local = threading.local()
        self._outage: dict[str, float] = {}
        # Every open driver connection by id, with whatever SQLAlchemy last lent it as.
        self._open: dict[int, tuple[Any, Callable[[], object]]] = {}
        self._pinned: list[object] = []
        event.listen(self.engine, "checkout", self._on_checkout)
        event.listen(self.engine, "close", self._on_close)
        event.listen(self.engine, "invalidate", self._on_invalidate)
        if settings.short_lived_sessions:
            self.keep_connections_briefly()
        if settings.engine_callback is not None:
            settings.engine_callback(self.engine)

    def run(self, work: Callable[[sa.Connection], T], *, transaction: bool = False) -> T:
        """Lease a connection for `work`, which must be safe to repeat."""
        try:
            try:
                outcome = self._attempt(work, transaction)
            except exc.DBAPIError as error:
                if not (error.connection_invalidated and error.statement):
                    raise
                # The server had dropped a pooled connection, which is no outage yet.
                outcome = self._attempt(work, transaction)
        except exc.DBAPIError as error:
            if self.dialect.classify(error) is Fault.UNAVAILABLE:
                self._note_outage(error)
            raise
        if self._outage and (since := self._outage.pop("since", None)):
            logger.warning("The result database is back after %.1f s.", time.monotonic() - since)
        return outcome

    def _attempt(self, work: Callable[[sa.Connection], T], transaction: bool) -> T:
        started, connection, already_handled = time.monotonic(), None, sys.exc_info()[1]
        self._local.time_limit = None
        try:
            connection = self.engine.connect()
            if transaction:
                connection.execution_options(isolation_level=connection.default_isolation_level)
            outcome = work(connection)
            if transaction:
                connection.commit()
            else:
                self.dialect.commit(connection)
            connection.close()
            if self._local.time_limit:
                raise self._local.time_limit
        except BaseException as error:
            try:
                if connection is not None and not connection.closed:
                    # Any other error may have struck anywhere, so the connection is suspect.
                    if not isinstance(error, exc.DBAPIError):
                        connection.invalidate()
                    connection.close()
            except Exception:
                logger.debug("Could not hand back a connection", exc_info=True)
            finally:
                if isinstance(pool := self.engine.pool, LeasePool):
                    pool.take_back_own(started)
            reraise_interruption(error, already_handled)
            engines.reraise_wrapped(error, self.engine)
            raise
        return outcome

    @contextlib.contextmanager
    def dedicated_connection(self) -> Iterator[Any]:
        """A driver's connection that does not count against the pool, and is closed afterwards."""
        lent_as = self.engine.raw_connection()
        connection = lent_as.dbapi_connection
        lent_as.detach()
        try:
            yield connection
        finally:
            self._on_close(connection)
            lent_as.invalidate()
            self.engine.dialect.do_close(connection)  # type: ignore[arg-type]

    def is_passing(self, error: BaseException) -> bool:
        if isinstance(error, exc.DBAPIError):
            return self.dialect.classify(error) in (Fault.UNAVAILABLE, Fault.CONTENDED)
        return isinstance(error, exc.TimeoutError)

    def _note_outage(self, error: exc.DBAPIError) -> None:
        now = time.monotonic()
        if self._outage.setdefault("since", now) is now:  # atomic, so one thread logs
            logger.warning("The result database is unavailable: %s", describe(error))

    def stats(self) -> dict[str, float | None]:
        pool = self.engine.pool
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

    # Reaping

    def keep_connections_briefly(self) -> None:
        self._idle_timeout = BRIEF_IDLE
        if self._open:
            self._reaper.wake()

    def close_idle(self) -> None:
        if isinstance(pool := self.engine.pool, LeasePool):
            pool.close_idle(0)
        else:
            self.engine.dispose()

    @contextlib.contextmanager
    def passively(self) -> Iterator[None]:
        """For housekeeping, which must not keep an idle process's connection open."""
        self._local.passive = True
        try:
            yield
        finally:
            self._local.passive = False
            self._reap()

    def _on_checkout(self, connection: Any, _record: Any, lent_as: Any) -> None:
        if not getattr(self._local, "passive", False):
            self._last_used = time.monotonic()
        is_new = id(connection) not in self._open
        self._open[id(connection)] = connection, weakref.ref(lent_as)
        if is_new:
            self._reaper.wake()
        elif self.dialect.is_outdated(connection):
            raise exc.DisconnectionError("no longer the primary")

    def _on_invalidate(self, _connection: Any, _record: Any, error: BaseException | None) -> None:
        # While a connection is handed back, SQLAlchemy logs an exception and does not raise it.
        if isinstance(error, SoftTimeLimitExceeded):
            self._local.time_limit = error

    def _on_close(self, connection: Any, *_: Any) -> None:
        self._open.pop(id(connection), None)

    def _reap(self) -> float | None:
        pool, timeout = self.engine.pool, self._idle_timeout
        at_rest = timeout is not None and time.monotonic() - self._last_used >= timeout
        period = self._settings.pool_reaping_frequency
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

    # Forks

    def before_fork(self) -> None:
        pool = self.engine.pool
        # A thread caught inside the driver would leave the child a lock that nobody releases.
        if isinstance(pool, LeasePool):
            pool.pause(_FORK_PATIENCE if detect_environment() == "default" else 0)
            if not self.dialect.survives_fork:
                pool.close_idle(0)
        # The child drops other threads' sessions before any hook runs, and a dropped session
        # rolls back, on what would still be the parent's socket.
        self._pinned = [lent_as() for _, lent_as in list(self._open.values())]

    def after_fork_in_parent(self) -> None:
        self._pinned = []
        if isinstance(pool := self.engine.pool, LeasePool):
            pool.resume()

    def after_fork_in_child(self) -> None:
        """Point our copies of the sockets at nothing, so no destructor can speak on them."""
        with open(os.devnull, "r+b") as nothing:
            for connection, _ in self._open.values():
                with contextlib.suppress(OSError, self.engine.dialect.loaded_dbapi.Error):
                    if (fileno := self.dialect.fileno(connection)) is not None:
                        os.dup2(nothing.fileno(), fileno, inheritable=False)
        # For a caller who kept the engine itself.
        self._pinned += self.engine.pool, self._open
        self.engine.dispose(close=False)
        self._open = {}
        self._reaper = Background("reaper", self._reap)


def _hashable(value: Any) -> Hashable:
    if isinstance(value, Mapping):
        return frozenset((key, _hashable(each)) for key, each in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    return value if isinstance(value, Hashable) else id(value)
