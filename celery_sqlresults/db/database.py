"""One process's way to one database: a piece of work gets a connection, and an answer in time."""

import contextlib
import logging
import math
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
from ..runtime import Role, now, role, this_process, threads
from ..runtime.clock import DEADLINE
from . import engines
from .dialects import ErrorKind, dialect_for
from .pool import LeasePool
from .reaper import Reaper
from .watchdog import Watchdog

logger = logging.getLogger(__name__)

T = TypeVar("T")

# A pooled connection may have died in silence. If it has not answered after this many seconds,
# the work goes to a new one, which may take as long as it needs.
SUSPECT_QUICK, SUSPECT_OTHER = 2.0, 30.0


class _Dropped(Exception):
    """The connection was lost or cut, which says nothing yet about the server."""


class Database:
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
        self._watchdog = Watchdog(self.dialect)
        self._local = threading.local()
        self._outage: dict[str, float] = {}
        event.listen(self.engine, "invalidate", self._on_invalidate)
        if settings.engine_callback is not None:
            settings.engine_callback(self.engine)

    def run(
        self,
        work: Callable[[sa.Connection], T],
        *,
        transaction: bool = False,
        suspect_after: float = SUSPECT_OTHER,
    ) -> T:
        """Lease a connection for `work`, which must be safe to repeat."""
        attempt, pool = partial(self._attempt, work, transaction), self.engine.pool
        try:
            if isinstance(pool, LeasePool) and pool.has_ready(self.dialect.fileno):
                return self._noting_outages(partial(attempt, suspect_after, first=True))
            return self.in_time(partial(attempt, math.inf, first=True))
        except _Dropped:
            self.reaper.close_idle()  # they have probably met the same fate
        return self.in_time(partial(attempt, math.inf, first=False))

    def in_time(self, work: Callable[[], T]) -> T:
        """Call `work`, which may have to connect, within the caller's deadline if there is one."""
        deadline = DEADLINE.get()
        return self._noting_outages(
            partial(threads.call_with_deadline, work, deadline) if deadline else work
        )

    def _noting_outages(self, work: Callable[[], T]) -> T:
        try:
            outcome = work()
        except exc.DBAPIError as error:
            moment = now()
            # setdefault is atomic, so one thread logs.
            if self._is_outage(error) and self._outage.setdefault("since", moment) is moment:
                logger.warning("The result database is unavailable: %s", describe(error))
            raise
        if self._outage and (since := self._outage.pop("since", None)):
            logger.warning("The result database is back after %.1f s.", now() - since)
        return outcome

    def _attempt(
        self, work: Callable[[sa.Connection], T], transaction: bool, seconds: float, first: bool
    ) -> T:
        started, connection, watch, already_handled = now(), None, None, sys.exc_info()[1]
        deadline, self._local.time_limit = DEADLINE.get(), None
        try:
            connection = self.engine.connect()
            if deadline and not deadline.left():  # its caller has left
                connection.close()
                raise threads.DeadlineExceeded("no connection came in time")
            driver = connection.connection.dbapi_connection
            if driver is not None and (deadline or seconds < math.inf):
                watch = self._watchdog.watch(driver, seconds, deadline)
            if transaction:
                connection.execution_options(isolation_level=connection.default_isolation_level)
            outcome = work(connection)
            if transaction:
                connection.commit()
            else:
                self.dialect.commit(connection)
            if not self._watchdog.release(watch):
                connection.invalidate()
            watch = None
            connection.close()
            if self._local.time_limit:
                raise self._local.time_limit
        except BaseException as error:
            was_cut = not self._watchdog.release(watch)
            # Any error but the server's may have struck anywhere, so the connection is suspect.
            self._hand_back(connection, started, was_cut or not isinstance(error, exc.DBAPIError))
            reraise_interruption(error, already_handled)
            if was_cut and not first:
                raise threads.DeadlineExceeded("the server did not answer in time") from error
            if first and (was_cut or (connection is not None and _is_lost(error))):
                raise _Dropped from error
            engines.reraise_wrapped(error, self.engine)
            raise
        return outcome

    def _hand_back(self, connection: sa.Connection | None, since: float, spoiled: bool) -> None:
        try:
            if connection is not None and not connection.closed:
                if spoiled:
                    connection.invalidate()
                connection.close()
        except Exception:
            logger.debug("Could not hand back a connection", exc_info=True)
        finally:
            if isinstance(pool := self.engine.pool, LeasePool):
                pool.take_back_own(since)

    def run_directly(self, work: Callable[[ConnectionPoolEntry], T]) -> T | None:
        """Lend `work` an open connection as it is. None if there is none, or if the driver failed.

        `run` should then have its turn, and so handles and reports the error as any other.
        """
        pool, started, watch = self.engine.pool, now(), None
        if self._outage or not isinstance(pool, LeasePool):
            return None
        try:
            if (lent := pool.borrow()) is None:
                return None
            slot, record, driver = lent
            if not self.dialect.is_outdated(driver):
                self.reaper.note_use()
                watch = self._watchdog.watch(driver, SUSPECT_QUICK, DEADLINE.get())
                outcome = work(record)
                if self._watchdog.release(watch):
                    pool.give_back(slot)
                else:
                    pool.take_back_own(started)
                return outcome
        except self.engine.dialect.loaded_dbapi.Error:
            if not self._watchdog.release(watch):
                pool.close_idle(0)
        except BaseException:
            self._watchdog.release(watch)
            pool.take_back_own(started)
            raise
        pool.take_back_own(started)
        return None

    def is_crowded(self) -> bool:
        """Whether other callers are using a server that is up."""
        pool = self.engine.pool
        return isinstance(pool, LeasePool) and pool.checkedout() > 0 and not self._outage

    @contextlib.contextmanager
    def dedicated_connection(self) -> Iterator[DBAPIConnection]:
        """A driver's connection that does not count against the pool, and is closed afterwards."""
        lent_as = self.engine.raw_connection()
        connection = lent_as.dbapi_connection
        assert connection is not None
        lent_as.detach()
        try:
            yield connection
        finally:
            self.reaper.forget(connection)
            lent_as.invalidate()
            with contextlib.suppress(self.engine.dialect.loaded_dbapi.Error):  # closed already
                self.engine.dialect.do_close(connection)

    def is_transient(self, error: BaseException) -> bool:
        """Whether this caller should try again. A worker also waits for an operator."""
        if isinstance(error, exc.DBAPIError):
            return self._is_outage(error) or self.dialect.classify(error) is ErrorKind.CONTENDED
        if isinstance(error, SchemaError):
            return role() is not Role.CLIENT
        return isinstance(error, exc.TimeoutError | exc.DisconnectionError | OSError)

    def close(self) -> None:
        self.reaper.close()
        self._watchdog.close()

    def _is_outage(self, error: exc.DBAPIError) -> bool:
        kind = self.dialect.classify(error)
        needs_operator = kind in (ErrorKind.REFUSED, ErrorKind.SCHEMA_CHANGED)
        return kind is ErrorKind.UNAVAILABLE or (needs_operator and role() is not Role.CLIENT)

    def _on_invalidate(
        self, _connection: object, _record: object, error: BaseException | None
    ) -> None:
        # While a connection is handed back, SQLAlchemy logs an exception and does not raise it.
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
