"""LISTEN and NOTIFY, for the dialects that `can_notify`.

A NOTIFY takes a server-wide lock, so a writer sends one only if it has reason to think that someone
waits. A listener shows that with shared advisory locks: one for its channel, and one for each task.
"""

import selectors
import socket
import zlib
from collections.abc import Collection
from typing import Any

import sqlalchemy as sa

from .pgnames import lock_key

_DRIVERS = ("psycopg", "psycopg2")  # those that can wait for a notification


def task_key(channel: str, task_id: str) -> int:
    return zlib.crc32(channel.encode()) << 31 ^ zlib.crc32(task_id.encode())


def is_awaited() -> sa.ColumnElement[bool]:
    """For a writer with a server process to itself. It takes the bound `task_key`.

    The lock lasts until the commit, so a listener that comes just too late reads the row.
    """
    key = sa.bindparam("task_key", type_=sa.BigInteger)
    return sa.not_(sa.func.pg_try_advisory_xact_lock(key, type_=sa.Boolean))


def notification(channel: str) -> sa.Select[Any]:
    """The statement that tells listeners about the bound `task_id`."""
    return sa.select(sa.func.pg_notify(channel, sa.bindparam("task_id", type_=sa.Text)))


def notification_if_listened_to(channel: str) -> sa.Select[Any]:
    """Likewise, but it gives no row if nobody listens. It takes no lock, so poolers allow it."""
    high, low = divmod(lock_key(channel), 2**32)
    listeners = f"pg_catalog.pg_locks WHERE classid = {high} AND objid = {low}"
    return notification(channel).where(sa.text(f"EXISTS (SELECT FROM {listeners})"))


class ListenConnection:
    """A driver's connection that is listening."""

    def __init__(self, connection: Any, channel: str) -> None:
        self._connection = connection
        self._channel = channel
        self._received: list[str] = []
        if hasattr(connection, "add_notify_handler"):  # psycopg 3, for what comes with an answer
            connection.add_notify_handler(lambda notice: self._received.append(notice.payload))
        self._execute(f"LISTEN {channel}; SELECT pg_advisory_lock_shared({lock_key(channel)})")

    def _execute(self, statement: str) -> None:
        with self._connection.cursor() as cursor:
            cursor.execute(statement)

    def register(self, awaited: Collection[str], no_longer: Collection[str]) -> None:
        """Show writers which tasks to notify about."""
        calls = [
            f"pg_advisory_{verb}_shared({task_key(self._channel, task_id)})"
            for verb, task_ids in (("unlock", no_longer), ("lock", awaited))
            for task_id in task_ids
        ]
        if calls:
            self._execute(f"SELECT {', '.join(calls)}")

    def receive(self, timeout: float, or_until: socket.socket | None = None) -> list[str]:
        """The ids that writers have sent. It returns early if `or_until` has something to read."""
        libpq = getattr(self._connection, "pgconn", None)
        if not (self._received or (libpq is None and self._connection.notifies)):
            with selectors.DefaultSelector() as selector:
                for source in filter(None, (self._connection.fileno(), or_until)):
                    selector.register(source, selectors.EVENT_READ)
                selector.select(timeout)
        if libpq is None:
            self._connection.poll()
            notifications, self._connection.notifies = self._connection.notifies, []
            return [each.payload for each in notifications]
        libpq.consume_input()
        heard, self._received = self._received, []
        return heard + [
            each.extra.decode(self._connection.info.encoding) for each in iter(libpq.notifies, None)
        ]


def is_standby(connection: Any) -> bool:
    """A standby refuses LISTEN, and writes each refusal to its log."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_is_in_recovery()")
        return bool(cursor.fetchone()[0])


def can_listen(engine: sa.Engine) -> bool:
    return engine.driver in _DRIVERS
