"""LISTEN and NOTIFY, for the dialects that `can_notify`."""

import selectors
from typing import Any

import sqlalchemy as sa

from .generic import Expression
from .pgnames import lock_key
from .postgresql import is_direct


class Hearing:
    def __init__(self, connection: Any) -> None:
        self._connection = connection

    def receive(self, timeout: float) -> list[str]:
        with selectors.DefaultSelector() as selector:
            selector.register(self._connection.fileno(), selectors.EVENT_READ)
            if not selector.select(timeout):
                return []
        if libpq := getattr(self._connection, "pgconn", None):  # psycopg 3
            libpq.consume_input()
            encoding = self._connection.info.encoding
            return [each.extra.decode(encoding) for each in iter(libpq.notifies, None)]
        self._connection.poll()
        heard, self._connection.notifies = self._connection.notifies, []
        return [each.payload for each in heard]


def anyone_listening(channel: str) -> Expression:
    # Listeners share an advisory lock. Taking it for an instant asks "is anyone there?"
    # without a table, and without NOTIFY's server-wide lock around this commit.
    key: Expression = sa.literal_column(str(lock_key(channel)))
    taken = sa.func.pg_try_advisory_lock(key)
    return sa.case((taken, sa.not_(sa.func.pg_advisory_unlock(key))), else_=sa.true())


def notification(channel: str) -> sa.Select[Any]:
    return sa.select(sa.func.pg_notify(channel, sa.bindparam("task_id", type_=sa.Text)))


def listen(connection: Any, channel: str) -> Hearing | None:
    if not hasattr(connection, "info") or not is_direct(connection):
        return None
    with connection.cursor() as cursor:
        cursor.execute(f"LISTEN {channel}")
        cursor.execute(f"SELECT pg_advisory_lock_shared({lock_key(channel)})")
    return Hearing(connection)
