"""A connection pool that knows who holds what, and survives an exception at any instruction.

SQLAlchemy's QueuePool keeps counters that a signal's exception can leave wrong for good. Here
each change of state is one assignment or one list operation, and the counts are derived.

As a subclass it overrides `_do_get` and `_do_return_conn`, and uses `_create_connection`, `_pool`,
`_invalidate_time`, `_recycle`, `_timeout` and `_max_overflow`. Checked on SQLAlchemy 2.0 and 2.1.
"""

import contextlib
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import exc
from sqlalchemy.engine.interfaces import DBAPIConnection
from sqlalchemy.pool import ConnectionPoolEntry, QueuePool

from ..runtime.celery_internals import current_task
from ..runtime.clock import DEADLINE, now
from ..runtime.threads import Wakeup
from . import sqlalchemy_internals

# A connection that has been idle this long is pinged before it is used.
PING_AFTER_IDLE_SECONDS = 0.5
# A waiter checks the pool this often, in case whoever should have woken it was interrupted.
_RECHECK_SECONDS = 0.2
# Far longer than a connection takes to pass between the pool and its holder.
_IN_TRANSIT_SECONDS = 5.0


class _Owner:
    """Stands for one thread or greenlet, and is collected when that ends."""

    def __init__(self) -> None:
        self.name = threading.current_thread().name


@dataclass(eq=False)
class _Lease:
    """Who holds a connection, or is waiting for one."""

    owner: "weakref.ref[_Owner]"
    task: str | None
    since: float
    unused_since: float | None = None
    wakeup: Wakeup | None = None
    is_direct: bool = False  # borrowed without SQLAlchemy, which then thinks it unused

    def describe(self) -> str:
        owner = self.owner()
        who = f"thread {owner.name!r}" if owner else "a thread that has ended"
        return f"{who}{f' in task {self.task}' if self.task else ''} for {now() - self.since:.1f} s"


@dataclass(eq=False)
class _Slot:
    """Room for one connection. It is idle if it has no lease."""

    lease: _Lease | None
    record: ConnectionPoolEntry | None = None
    returned: float = field(default_factory=now)

    def needs_ping(self) -> bool:
        return now() - self.returned > PING_AFTER_IDLE_SECONDS


def _is_dropped(slot: _Slot, lease: _Lease) -> bool:
    """Whether an exception stopped the connection on its way out of the pool or back into it."""
    record = slot.record
    if lease.is_direct or record is None or record.in_use or record.dbapi_connection is None:
        lease.unused_since = None
        return False
    lease.unused_since = lease.unused_since or now()
    return now() - lease.unused_since > _IN_TRANSIT_SECONDS


class LeasePool(QueuePool):
    """A QueuePool that records the holder of each connection, and serves waiters in order."""

    _sqla_logger_namespace = "sqlalchemy.pool.impl.LeasePool"  # where users look for it

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._slots: list[_Slot] = []
        self._waiters: list[_Lease] = []
        self._lock = threading.RLock()
        self._local = threading.local()
        self._paused = False
        self.timeouts = 0
        self.seconds_waited = 0.0

    def _do_get(self) -> ConnectionPoolEntry:
        task = current_task()
        lease = _Lease(weakref.ref(self._owner()), task and task.name, now())
        slot = self._take(lease) or self._wait(lease)
        if slot.record is None:
            try:
                slot.record = self._create_connection()
            except BaseException:
                self._drop(slot)
                raise
        return slot.record

    def _do_return_conn(self, record: ConnectionPoolEntry) -> None:
        slot = next((slot for slot in list(self._slots) if slot.record is record), None)
        if slot is None:  # it was reclaimed meanwhile
            record.close()
        elif record.dbapi_connection is None:
            self._drop(slot)
        else:
            self.give_back(slot)

    def has_ready(self, is_suitable: Callable[[DBAPIConnection], bool]) -> bool:
        """Whether the next caller would get a connection without connecting, pinging or waiting."""
        slot = self._next_idle()
        connection = self._open_connection(slot) if slot and not slot.needs_ping() else None
        return connection is not None and is_suitable(connection)

    def borrow(self) -> tuple[_Slot, ConnectionPoolEntry, DBAPIConnection] | None:
        """An open connection without SQLAlchemy's wrappers and events, to be given back."""
        lease = _Lease(weakref.ref(self._owner()), None, now(), is_direct=True)
        with self._lock:
            if (slot := self._next_idle()) and (connection := self._open_connection(slot)):
                assert slot.record is not None
                slot.lease = lease
                return slot, slot.record, connection
        return None

    def give_back(self, slot: _Slot) -> None:
        slot.returned = now()
        slot.lease = None
        self._wake_next()

    def _next_idle(self) -> _Slot | None:
        return None if self._paused or self._waiters else self._choose(self._idle())

    def _choose(self, idle: list[_Slot]) -> _Slot | None:
        if len(idle) < 2:
            return idle[0] if idle else None
        return (max if self._pool.use_lifo else min)(idle, key=lambda slot: slot.returned)

    def _open_connection(self, slot: _Slot) -> DBAPIConnection | None:
        """None if it would be replaced at checkout."""
        if slot.record is None:
            return None
        opened = sqlalchemy_internals.opened_at(slot.record)
        if opened < self._invalidate_time or -1 < self._recycle < time.time() - opened:
            return None
        return slot.record.dbapi_connection

    def was_idle(self, record: ConnectionPoolEntry) -> bool:
        """Whether a connection that is being checked out needs a ping."""
        return any(slot.record is record and slot.needs_ping() for slot in list(self._slots))

    def _owner(self) -> _Owner:
        if not hasattr(self._local, "owner"):
            self._local.owner = _Owner()
        owner: _Owner = self._local.owner
        return owner

    def _idle(self) -> list[_Slot]:
        return [slot for slot in list(self._slots) if slot.lease is None]

    def _first_waiter(self) -> _Lease | None:
        expired = now() - self._timeout - _RECHECK_SECONDS
        return next((lease for lease in list(self._waiters) if lease.since > expired), None)

    def _take(self, lease: _Lease) -> _Slot | None:
        with self._lock:
            if self._paused or (self._waiters and self._first_waiter() not in (lease, None)):
                return None
            if slot := self._choose(self._idle()):
                slot.lease = lease
                return slot
            if self._max_overflow < 0 or len(self._slots) < self.size() + self._max_overflow:
                slot = _Slot(lease)
                self._slots.append(slot)
                return slot
            return None

    def _wait(self, lease: _Lease) -> _Slot:
        started = lease.since
        lease.wakeup = Wakeup()
        try:
            self._waiters.append(lease)
            while (slot := self._take(lease)) is None:
                left = started + self._timeout - now()
                if left <= 0:
                    self.timeouts += 1
                    raise exc.TimeoutError(self._explain_timeout())
                if (deadline := DEADLINE.get()) and not deadline.left():
                    raise exc.TimeoutError(self._explain_timeout())
                lease.wakeup.wait(min(left, _RECHECK_SECONDS))
                self.reclaim_abandoned()
            lease.since = now()
            return slot
        finally:
            self._stop_waiting(lease)
            self.seconds_waited += now() - started

    def _stop_waiting(self, lease: _Lease) -> None:
        with contextlib.suppress(ValueError):
            self._waiters.remove(lease)
        self._wake_next()

    def _wake_next(self) -> None:
        if self._waiters and (lease := self._first_waiter()) and lease.wakeup:
            lease.wakeup.set()

    def _drop(self, slot: _Slot) -> None:
        try:
            if slot.record is not None:
                slot.record.invalidate()
        finally:
            with contextlib.suppress(ValueError):
                self._slots.remove(slot)
            self._wake_next()

    def _explain_timeout(self) -> str:
        holders = "; ".join(lease.describe() for _, lease in self._leased())
        return (
            f"No connection to the result database came free in {self._timeout:g} s. They are "
            f"held by: {holders}. Close every ResultSession, or raise pool_size ({self.size()}), "
            f"max_overflow ({self._max_overflow}) or pool_timeout in database_engine_options."
        )

    def _leased(self) -> list[tuple[_Slot, _Lease]]:
        return [(slot, lease) for slot in list(self._slots) if (lease := slot.lease)]

    def reclaim_own(self, since: float) -> None:
        """Close what this thread has leased since then: an exception cut its work short."""
        owner = self._owner()
        for lease in list(self._waiters):
            if lease.owner() is owner:
                self._stop_waiting(lease)
        for slot, lease in self._leased():
            if lease.owner() is owner and lease.since >= since:
                self._drop(slot)

    def reclaim_abandoned(self) -> None:
        for slot, lease in self._leased():
            if (lease.owner() is None or _is_dropped(slot, lease)) and self._take_if_held_by(
                slot, lease
            ):
                # Through the holder's proxy, so that closing its session later logs no error.
                proxy = slot.record and sqlalchemy_internals.holders_proxy(slot.record)
                if proxy and proxy.is_valid:
                    proxy.invalidate()
                self._drop(slot)

    def close_idle(self, seconds: float, keep: int = 0) -> None:
        """Close what has been idle that long, but for the `keep` most recently used."""
        for slot in sorted(self._idle(), key=lambda slot: -slot.returned)[keep:]:
            if now() - slot.returned >= seconds and self._take_if_held_by(slot, None):
                self._drop(slot)

    def _take_if_held_by(self, slot: _Slot, expected: _Lease | None) -> bool:
        with self._lock:
            if slot.lease is not expected:
                return False
            slot.lease = _Lease(weakref.ref(self._owner()), None, now())
            return True

    def pause(self, seconds: float) -> None:
        """Lend nothing more, and give other threads a moment to return what they hold."""
        self._paused = True
        owner, deadline = self._owner(), now() + seconds
        while now() < deadline and any(lease.owner() is not owner for _, lease in self._leased()):
            time.sleep(0.001)

    def resume(self) -> None:
        self._paused = False
        self._wake_next()

    def dispose(self) -> None:
        self.close_idle(0)

    def checkedin(self) -> int:
        return len(self._idle())

    def checkedout(self) -> int:
        return len(self._leased())

    def overflow(self) -> int:
        return len(self._slots) - self.size()

    def waiting(self) -> int:
        return len(self._waiters)
