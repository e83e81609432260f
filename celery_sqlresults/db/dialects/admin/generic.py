"""What any database can be asked, which is little."""

import contextlib
from collections.abc import Iterator

import sqlalchemy as sa

# Writers queue behind a schema change that waits for a lock, so it must not wait long.
LOCK_TIMEOUT = 0.15


class Admin:
    wide_integers: type = sa.BigInteger  # the reflected types that hold 64 bits

    @contextlib.contextmanager
    def migrating(self, connection: sa.Connection, lock: str, *, start_up: bool) -> Iterator[None]:
        """Keep other migrations out and lock waits short, as far as the database can."""
        yield

    def table_bytes(self, connection: sa.Connection, table: sa.Table) -> int | None:
        return None

    def may_migrate(self, connection: sa.Connection, schema: str | None, table: str) -> bool:
        """False if this user is known to lack the right to create tables or alter this one."""
        return True

    def connection_use(self, connection: sa.Connection) -> tuple[int, int] | None:
        """How many connections this user may have, and how many are open on the server."""
        return None


@contextlib.contextmanager
def explicit_transaction(connection: sa.Connection, begin: str) -> Iterator[None]:
    """A transaction of a kind that SQLAlchemy cannot begin, on an autocommitting connection."""
    connection.exec_driver_sql(begin)
    try:
        yield
    except BaseException:
        if not connection.invalidated:
            connection.exec_driver_sql("ROLLBACK")
        raise
    connection.exec_driver_sql("COMMIT")
