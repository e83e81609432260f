"""Taking PostgreSQL's locks without making writers queue for long."""

import contextlib
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from ....config.names import TableRef
from ..pgnames import quoted
from .generic import LOCK_TIMEOUT_SECONDS, execute_verbatim, explicit_transaction

_SET_LOCK_TIMEOUT = f"SET LOCAL lock_timeout = {LOCK_TIMEOUT_SECONDS * 1000:g}"
_LIMITS = "'statement_timeout', 'transaction_timeout', 'lock_timeout'"


def lift_limits(connection: sa.Connection, *, local: bool) -> None:
    """Turn off whichever timeouts this server has, for the transaction if `local`."""
    execute_verbatim(
        connection,
        f"SELECT set_config(name, '0', {local}) FROM unnest(ARRAY[{_LIMITS}]) AS name "
        "WHERE current_setting(name, true) <> '0'",
    )


@contextlib.contextmanager
def migration_transaction(connection: sa.Connection) -> Iterator[None]:
    """A transaction that may run for long, but gives up quickly on a lock.

    Its settings end with it, so it is safe through PgBouncer.
    """
    with explicit_transaction(connection, "BEGIN ISOLATION LEVEL READ COMMITTED"):
        lift_limits(connection, local=True)
        execute_verbatim(connection, _SET_LOCK_TIMEOUT)
        yield


def displace_autovacuum(
    connection: sa.Connection, refs: Sequence[TableRef], max_wait_seconds: float = 60
) -> None:
    """Make autovacuum leave these tables, without holding up their readers or writers.

    PostgreSQL cancels it only for a session that has waited for deadlock_timeout, which is longer
    than an ALTER TABLE may keep writers queued. So wait for a weaker lock, which blocks neither.
    """
    if not refs:
        return
    connection.execute(
        sa.text(
            "SELECT set_config('lock_timeout', CAST(least(CAST(setting AS int) + 1000, :max_ms) "
            "AS text), true) FROM pg_settings WHERE name = 'deadlock_timeout'"
        ),
        {"max_ms": int(max_wait_seconds * 1000)},
    ).close()
    tables = ", ".join(quoted(ref.schema, ref.name) for ref in refs)
    execute_verbatim(connection, f"LOCK TABLE {tables} IN SHARE UPDATE EXCLUSIVE MODE")
    execute_verbatim(connection, _SET_LOCK_TIMEOUT)
