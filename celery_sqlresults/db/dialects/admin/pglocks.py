"""Taking PostgreSQL's locks without making writers queue for long."""

import contextlib
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from ....config.names import TableRef
from ..pgnames import quoted
from . import generic

_LOCK_TIMEOUT = f"SET LOCAL lock_timeout = {generic.LOCK_TIMEOUT * 1000:g}"
_LIMITS = "'statement_timeout', 'transaction_timeout', 'lock_timeout'"


def run(connection: sa.Connection, statement: str) -> None:
    """As it is written, whatever signs its names hold."""
    connection.execute(sa.text(statement.replace(":", r"\:"))).close()


def lift_limits(connection: sa.Connection, *, local: bool) -> None:
    """Whichever of them this server has."""
    run(
        connection,
        f"SELECT set_config(name, '0', {local}) FROM unnest(ARRAY[{_LIMITS}]) AS name "
        "WHERE current_setting(name, true) <> '0'",
    )


@contextlib.contextmanager
def short_transaction(connection: sa.Connection) -> Iterator[None]:
    """It may take long, but not wait long. All is local to it, so it is safe through PgBouncer."""
    with generic.explicit_transaction(connection, "BEGIN ISOLATION LEVEL READ COMMITTED"):
        lift_limits(connection, local=True)
        run(connection, _LOCK_TIMEOUT)
        yield


def displace_autovacuum(
    connection: sa.Connection, refs: Sequence[TableRef], patience: float = 60
) -> None:
    """Autovacuum gives way only to one who waits out deadlock_timeout.

    So that wait is for a lock that conflicts with vacuuming, and with no reader or writer.
    """
    if not refs:
        return
    connection.execute(
        sa.text(
            "SELECT set_config('lock_timeout', CAST(least(CAST(setting AS int) + 1000, :most) "
            "AS text), true) FROM pg_settings WHERE name = 'deadlock_timeout'"
        ),
        {"most": int(patience * 1000)},
    ).close()
    tables = ", ".join(quoted(ref.schema, ref.name) for ref in refs)
    run(connection, f"LOCK TABLE {tables} IN SHARE UPDATE EXCLUSIVE MODE")
    run(connection, _LOCK_TIMEOUT)
