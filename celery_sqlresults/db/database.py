"""One process's access to one database: running work on a pooled connection, within a deadline."""

import contextlib
import logging
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import TypeVar

import sqlalchemy as sa
from celery.exceptions import SoftTimeLimitExceeded
from sqlalchemy import event, exc
from sqlalchemy.engine.interfaces import DBAPIConnection
from sqlalchemy.pool import ConnectionPoolEntry

from ..config import Settings
from ..errors import SchemaError, describe, reraise_interruption
from ..runtime import Deadline, Role, now, role, this_process, threads, worker_state
from ..runtime.clock import DEADLINE
from ..runtime.watchdog import Watchdog
from . import engines
from .dialects import ErrorKind, dialect_for
from .guard import Guard
from .pool import LeasePool
from .reaper import Reaper

logger = logging.getLogger(__name__)

T = TypeVar("T")

PING_SECONDS = 2.0


class _ConnectionLost(Exception):
    """A pooled connection was dead, which says nothing yet about the server."""


class Database:
    """An engine and its pool, shared by all the threads of a process."""

    @classmethod
    def shared(cls, url: sa.URL, settings: Settings, app: object = None) -> "Database":
        in_memory = url.get_backend_name() == "sqlite" and url.database in (None, "", ":memory:")
        key = (
            url,
            app if in_memory else None,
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
        self.reaper = Reaper(self.engine, self.dialect, settings)
        self.watchdog = this_process().shared(Watchdog, Watchdog)
        self._guard = partial(Guard, self.watchdog, self.dialect)
        self._local = threading.local()
        self._outage: dict[str, float] = {}
        event.listen(self.engine, "checkout", self._on_checkout)
        event.listen(self.engine, "invalidate", self._on_invalidate)
        if settings.engine_callback is not None:
            settings.engine_callback(self.engine)

    def run(
        self,
        work: Callable[[sa.Connection], T],
        *,
        transaction: bool = False,
        is_small: bool = False,
    ) -> T:
        """Run `work`, and once more on a new connection if the pooled one was dead.

        `is_small` says that it is a single statement of a few kilobytes. If such a one has had no
        reply and the server is idle, it was lost, and is not still on its way.
        """
        attempt = partial(self._attempt, work, transaction)
        pool = self.engine.pool
        try:
            if isinstance(pool, LeasePool) and pool.has_ready(self.dialect.can_interrupt):
                return self._logging_outages(partial(attempt, is_small, is_first=True))
            return self.within_deadline(partial(attempt, is_small, is_first=True))
        except _ConnectionLost:
            self.reaper.close_idle()  # the others are probably dead too
        return self.within_deadline(partial(attempt, False, is_first=False))

    def within_deadline(self, work: Callable[[], T]) -> T:
        """For work that may have to connect, which cannot be interrupted, only left behind."""
        if deadline := DEADLINE.get():
            work = partial(threads.call_with_deadline, work, deadline)
        return self._logging_outages(work)

    def ping(self) -> None:
        self.run(lambda connection: connection.scalar(sa.select(1)))

    def answers(self) -> bool:
        """Whether the server answers a ping in time."""
        try:
            Deadline(PING_SECONDS).run(self.ping)
        except (exc.SQLAlchemyError, OSError):
            return False
        return True

    def _logging_outages(self, work: Callable[[], T]) -> T:
        try:
            result = work()
        except exc.DBAPIError as error:
            if self._is_outage(error):
                moment = worker_state.shared.last_outage = now()
                if self._outage.setdefault("since", moment) is moment:  # so that one thread logs
                    logger.warning("The result database is unavailable: %s", describe(error))
            raise
        if self._outage and (since := self._outage.pop("since", None)):
            logger.warning("The result database is back after %.1f s.", now() - since)
        return result

    def _attempt(
        self, work: Callable[[sa.Connection], T], transaction: bool, is_small: bool, is_first: bool
    ) -> T:
        started, deadline, already_handled = now(), DEADLINE.get(), sys.exc_info()[1]
        connection = guard = self._local.time_limit = None
        try:
            connection = self.engine.connect()
            if deadline and not deadline.left():  # the caller has stopped waiting
                connection.close()
                raise threads.DeadlineExceeded("no connection came in time")
            if (driver := connection.connection.dbapi_connection) is not None:
                guard = self._guard(driver, deadline, is_small)
            if transaction:
                result = self.dialect.in_transaction(connection, work)
            else:
                result = work(connection)
                self.dialect.commit(connection)
            if guard and not guard.release():
                connection.invalidate()
            guard = None
            connection.close()
            if self._local.time_limit:
                raise self._local.time_limit
        except BaseException as error:
            was_interrupted = guard is not None and not guard.release()
            # Any error but the server's may have struck in the middle of an exchange.
            is_spoiled = was_interrupted or not isinstance(error, exc.DBAPIError)
            self._return_after_error(connection, started, is_spoiled)
            reraise_interruption(error, already_handled)
            if was_interrupted and deadline and not deadline.left():
                raise threads.DeadlineExceeded("the server did not answer in time") from error
            if is_first and (was_interrupted or (connection is not None and _is_lost(error))):
                raise _ConnectionLost from error
            engines.reraise_wrapped(error, self.engine)
            raise
        return result

    def _return_after_error(
        self, connection: sa.Connection | None, since: float, is_spoiled: bool
    ) -> None:
        try:
            if connection is not None and not connection.closed:
                if is_spoiled:
                    connection.invalidate()
                connection.close()
        except Exception:
            logger.debug("Could not return a connection to the pool", exc_info=True)
        finally:
            if isinstance(pool := self.engine.pool, LeasePool):
                pool.reclaim_own(since)

    def run_directly(self, work: Callable[[ConnectionPoolEntry], T], is_small: bool) -> T | None:
        """Run `work` on an open connection, without SQLAlchemy's wrappers.

        None if there is no such connection, or if the driver failed. The caller then uses `run`,
        which classifies and reports errors.
        """
        pool, started, guard = self.engine.pool, now(), None
        if self._outage or not isinstance(pool, LeasePool):
            return None
        try:
            if (borrowed := pool.borrow()) is None:
                return None
            slot, record, driver = borrowed
            if not self.dialect.is_outdated(driver):
                self.reaper.note_use()
                guard = self._guard(driver, DEADLINE.get(), is_small)
                if not slot.needs_ping() or self._ping(driver):
                    result = work(record)
                    if guard.release():
                        pool.give_back(slot)
                    else:
                        pool.reclaim_own(started)
                    return result
                guard.release()
                pool.close_idle(0)  # the others are probably dead too
        except self.engine.dialect.loaded_dbapi.Error:
            if guard and not guard.release():
                pool.close_idle(0)
        except BaseException:
            if guard:
                guard.release()
            pool.reclaim_own(started)
            raise
        pool.reclaim_own(started)
        return None

    def is_busy(self) -> bool:
        """Whether other callers are using a server that is up."""
        pool = self.engine.pool
        return isinstance(pool, LeasePool) and pool.checkedout() > 0 and not self._outage

    @contextlib.contextmanager
    def dedicated_connection(self) -> Iterator[DBAPIConnection]:
        """A driver's connection that does not count against the pool, and is closed afterwards."""
        proxy = self.engine.raw_connection()
        connection = proxy.dbapi_connection
        assert connection is not None
        proxy.detach()
        try:
            yield connection
        finally:
            self.reaper.forget(connection)
            proxy.invalidate()
            with contextlib.suppress(self.engine.dialect.loaded_dbapi.Error):  # closed already
                self.engine.dialect.do_close(connection)

    def is_transient(self, error: BaseException) -> bool:
        """Whether to retry. For a worker that includes errors that an operator must fix."""
        if isinstance(error, exc.DBAPIError):
            return self._is_outage(error) or self.dialect.classify(error) is ErrorKind.CONTENDED
        if isinstance(error, SchemaError):
            return role() is not Role.CLIENT
        return isinstance(error, exc.TimeoutError | exc.DisconnectionError | OSError)

    def close(self) -> None:
        self.reaper.close()
        self.watchdog.close()

    def _is_outage(self, error: exc.DBAPIError) -> bool:
        kind = self.dialect.classify(error)
        needs_operator = kind in (ErrorKind.REFUSED, ErrorKind.SCHEMA_CHANGED)
        return kind is ErrorKind.UNAVAILABLE or (needs_operator and role() is not Role.CLIENT)

    def _on_checkout(
        self, connection: DBAPIConnection, record: ConnectionPoolEntry, proxy: object
    ) -> None:
        """SQLAlchemy answers either error by connecting again."""
        if self.reaper.note_checkout(connection, proxy):
            return  # it is new
        if self.dialect.is_outdated(connection):
            raise exc.DisconnectionError("no longer the primary")
        pool = self.engine.pool
        if isinstance(pool, LeasePool) and pool.was_idle(record) and not self._ping(connection):
            raise exc.InvalidatePoolError("no answer to a ping")

    def _ping(self, connection: DBAPIConnection) -> bool:
        guard = self._guard(connection, Deadline(PING_SECONDS), False)
        try:
            self.engine.dialect.do_ping(connection)
        except (self.engine.dialect.loaded_dbapi.Error, OSError):
            return False
        finally:
            is_intact = guard.release()
        return is_intact

    def _on_invalidate(
        self, _connection: object, _record: object, error: BaseException | None
    ) -> None:
        # While a connection is being returned, SQLAlchemy logs an exception and does not raise it.
        if isinstance(error, SoftTimeLimitExceeded):
            self._local.time_limit = error


def _is_lost(error: BaseException) -> bool:
    return isinstance(error, exc.DBAPIError) and error.connection_invalidated


def _hashable(value: object) -> Hashable:
    if isinstance(value, Mapping):
        return frozenset((key, _hashable(each)) for key, each in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    return value if isinstance(value, Hashable) else id(value)
