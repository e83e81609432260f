"""A connection pool that knows who holds what, and survives an exception at any instruction.

SQLAlchemy's QueuePool keeps counters that a signal's exception can leave wrong for good. Here
each change of state is one assignment or one list operation, and the counts are derived.
"""

import contextlib
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from celery._state import get_current_worker_task
from sqlalchemy import exc
from sqlalchemy.engine.interfaces import DBAPIConnection
from sqlalchemy.pool import ConnectionPoolEntry, QueuePool

from ..runtime.clock import DEADLINE, now
from ..runtime.threads import Wakeup

# A waiter looks again this often, in case whoever should have woken it was interrupted.
_RECHECK = 0.2
_HANDOVER = 5.0  # far longer than a connection is borrowed, or passes between pool and holder


class _Owner:
    """Stands for one thread or greenlet, and is collected when that ends."""

    def __init__(self) -> None:
        self.name = threading.current_thread().name


@dataclass(eq=False)
class _Lease:
    owner: "weakref.ref[_Owner]"
    task: str | None
    since: float
    unused_since: float | None = None
    alarm: Wakeup | None = None

    def describe(self) -> str:
        owner = self.owner()
        who = f"thread {owner.name!r}" if owner else "a thread that has ended"
        return f"{who}{f' in task {self.task}' if self.task else ''} for {now() - self.since:.1f} s"


@dataclass(eq=False)
class _Slot:
    lease: _Lease | None
    record: ConnectionPoolEntry | None = None
    returned: float = field(default_factory=now)


def _is_dropped(slot: _Slot, lease: _Lease) -> bool:
    """Whether an exception stopped the connection on its way out of the pool or back into it."""
    if slot.record is None or slot.record.in_use or slot.record.dbapi_connection is None:
        lease.unused_since = None
        return False
    lease.unused_since = lease.unused_since or now()
    return now() - lease.unused_since > _HANDOVER


class LeasePool(QueuePool):
    _sqla_logger_namespace = "sqlalchemy.pool.impl.LeasePool"  # where users look for it

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._slots: list[_Slot] = []
        self._line: list[_Lease] = []
        self._lock = threading.RLock()
        self._local = threading.local()
        self._paused = False
        self.timeouts = 0
        self.seconds_waited = 0.0

    def _do_get(self) -> ConnectionPoolEntry:
        task = get_current_worker_task()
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
        if slot is None:  # it was taken back meanwhile
            record.close()
        elif record.dbapi_connection is None:
            self._drop(slot)
        else:
            self.give_back(slot)

    def has_ready(self, fileno: Callable[[DBAPIConnection], int | None]) -> bool:
        """Whether the next caller would get an open socket, and not have to connect or wait."""
        slot = self._next_idle()
        connection = self._open_connection(slot) if slot else None
        return connection is not None and fileno(connection) is not None

    def borrow(self) -> tuple[_Slot, ConnectionPoolEntry, DBAPIConnection] | None:
        """An open connection without SQLAlchemy's wrappers and events, to be given back."""
        lease = _Lease(weakref.ref(self._owner()), None, now())
        with self._lock:
            if (slot := self._next_idle()) and (connection := self._open_connection(slot)):
                assert slot.record is not None
                slot.lease = lease
                return slot, slot.record, connection
        return None

    def give_back(self, slot: _Slot) -> None:
        slot.returned = now()
        slot.lease = None
        self._call_next()

    def _next_idle(self) -> _Slot | None:
        return None if self._paused or self._line else self._choose(self._idle())

    def _choose(self, idle: list[_Slot]) -> _Slot | None:
        if len(idle) < 2:
            return idle[0] if idle else None
        return (max if self._pool.use_lifo else min)(idle, key=lambda slot: slot.returned)

    def _open_connection(self, slot: _Slot) -> DBAPIConnection | None:
        """None if SQLAlchemy would replace it on its way out."""
        born = getattr(slot.record, "starttime", 0)
        if born < self._invalidate_time or -1 < self._recycle < time.time() - born:
            return None
        return slot.record.dbapi_connection if slot.record else None

    def _owner(self) -> _Owner:
        if not hasattr(self._local, "owner"):
            self._local.owner = _Owner()
        owner: _Owner = self._local.owner
        return owner

    def _idle(self) -> list[_Slot]:
        return [slot for slot in list(self._slots) if slot.lease is None]

    def _first_in_line(self) -> _Lease | None:
        expired = now() - self._timeout - _RECHECK
        return next((lease for lease in list(self._line) if lease.since > expired), None)

    def _take(self, lease: _Lease) -> _Slot | None:
        with self._lock:
            if self._paused or (self._line and self._first_in_line() not in (lease, None)):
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
        lease.alarm = Wakeup()
        try:
            self._line.append(lease)
            while (slot := self._take(lease)) is None:
                left = started + self._timeout - now()
                if left <= 0:
                    self.timeouts += 1
                    raise exc.TimeoutError(self._explain_timeout())
                if (deadline := DEADLINE.get()) and not deadline.left():
                    raise exc.TimeoutError(self._explain_timeout())
                lease.alarm.wait(min(left, _RECHECK))
                self.take_back_abandoned()
            lease.since = now()
            return slot
        finally:
            self._leave_line(lease)
            self.seconds_waited += now() - started

    def _leave_line(self, lease: _Lease) -> None:
        with contextlib.suppress(ValueError):
            self._line.remove(lease)
        self._call_next()

    def _call_next(self) -> None:
        if self._line and (lease := self._first_in_line()) and lease.alarm:
            lease.alarm.set()

    def _drop(self, slot: _Slot) -> None:
        try:
            if slot.record is not None:
                slot.record.invalidate()
        finally:
            with contextlib.suppress(ValueError):
                self._slots.remove(slot)
            self._call_next()

    def _explain_timeout(self) -> str:
        holders = "; ".join(lease.describe() for _, lease in self._leased())
        return (
            f"No connection to the result database came free in {self._timeout:g} s. They are "
            f"held by: {holders}. Close every ResultSession, or raise pool_size ({self.size()}), "
            f"max_overflow ({self._max_overflow}) or pool_timeout in database_engine_options."
        )

    def _leased(self) -> list[tuple[_Slot, _Lease]]:
        return [(slot, lease) for slot in list(self._slots) if (lease := slot.lease)]

    def take_back_own(self, since: float) -> None:
        """Close what this thread has leased since then: an exception cut its work short."""
        owner = self._owner()
        for lease in list(self._line):
            if lease.owner() is owner:
                self._leave_line(lease)
        for slot, lease in self._leased():
            if lease.owner() is owner and lease.since >= since:
                self._drop(slot)

    def take_back_abandoned(self) -> None:
        for slot, lease in self._leased():
            if (lease.owner() is None or _is_dropped(slot, lease)) and self._seize(slot, lease):
                # By way of the holder's handle, so that closing its session later is quiet.
                handle = getattr(slot.record, "fairy_ref", None)
                if handle and (lent_as := handle()) is not None and lent_as.is_valid:
                    lent_as.invalidate()
                self._drop(slot)

    def close_idle(self, seconds: float, keep: int = 0) -> None:
        """Close what has been idle that long, but for the `keep` most recently used."""
        for slot in sorted(self._idle(), key=lambda slot: -slot.returned)[keep:]:
            if now() - slot.returned >= seconds and self._seize(slot, None):
                self._drop(slot)

    def _seize(self, slot: _Slot, expected: _Lease | None) -> bool:
        with self._lock:
            if slot.lease is not expected:
                return False
            slot.lease = _Lease(weakref.ref(self._owner()), None, now())
            return True

    def pause(self, patience: float) -> None:
        """Lend nothing more, and give other threads a moment to return what they hold."""
        self._paused = True
        owner, deadline = self._owner(), now() + patience
        while now() < deadline and any(lease.owner() is not owner for _, lease in self._leased()):
            time.sleep(0.001)

    def resume(self) -> None:
        self._paused = False
        self._call_next()

    def dispose(self) -> None:
        self.close_idle(0)

    def checkedin(self) -> int:
        return len(self._idle())

    def checkedout(self) -> int:
        return len(self._leased())

    def overflow(self) -> int:
        return len(self._slots) - self.size()

    def waiting(self) -> int:
        return len(self._line)
