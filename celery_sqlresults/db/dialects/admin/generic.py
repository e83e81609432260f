"""The interface for migrations and health checks, with what portable SQL can do of it."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import sqlalchemy as sa
from sqlalchemy import exc

from ....config.names import TableRef

# Writers queue behind a schema change that waits for a lock, so it must not wait long.
LOCK_TIMEOUT_SECONDS = 0.15


class Forecast(NamedTuple):
    """Whether a heavy ALTER TABLE will block writes, and what to tell the operator first."""

    blocks: bool
    lines: list[str]


class Admin:
    """Locks, sequences and statistics. Each method takes a connection that autocommits."""

    wide_integers: type = sa.BigInteger  # the reflected types that hold 64 bits
    move_sequence = "ALTER SEQUENCE {name} RESTART WITH {next}"
    adds_columns_together = False  # whether a table's new columns must come in one ALTER TABLE

    @contextlib.contextmanager
    def migrating(
        self,
        connection: sa.Connection,
        lock: str,
        *,
        start_up: bool,
        altering: Sequence[TableRef] = (),
    ) -> Iterator[None]:
        """Keep out other migrations under the name `lock`, and keep waits for tables short.

        `altering` are the tables that the block will alter. With `start_up`, a worker or a
        client is waiting, and no table may be rebuilt.
        """
        yield

    def lift_time_limits(self, connection: sa.Connection) -> None:
        """For the rest of the session, since a heavy change takes as long as it takes."""

    def forecast(self, connection: sa.Connection, ref: TableRef, clauses: str) -> Forecast:
        return Forecast(False, [])

    def alter_online(
        self,
        connection: sa.Connection,
        ref: TableRef,
        clauses: str,
        announce: Callable[[str], object],
    ) -> None:
        """Do the slow part of a heavy ALTER TABLE without blocking writes, if there is a way."""

    def invalid_indexes(
        self, connection: sa.Connection, schema: str | None, table: str
    ) -> set[str]:
        """The names of those whose build was interrupted, which no query can use."""
        return set()

    def can_distribute(self) -> sa.ColumnElement[int]:
        """1 if the server can shard tables over a cluster, else 0."""
        return sa.literal_column("0")

    def is_distributed(
        self, connection: sa.Connection, tables: Iterable[tuple[str | None, str]]
    ) -> bool:
        """Whether it has done that with any of these. Only for a server that can."""
        return False

    def is_worker_node(self, connection: sa.Connection) -> bool:
        """Whether the server is a node of a cluster that takes DDL only through another."""
        return False

    def ids_behind(self, connection: sa.Connection, ref: TableRef, sequenced: bool) -> int:
        """How far the source of a table's ids is behind its highest id. This may use one up."""
        if not sequenced:
            return 0
        highest = highest_id(connection, ref)
        return max(0, highest + 1 - _draw(connection, ref))

    def catch_up_ids(self, connection: sa.Connection, ref: TableRef, sequenced: bool) -> bool:
        """Move the source of a table's ids past its highest. False if it was past already."""
        if not self.ids_behind(connection, ref, sequenced):
            return False
        highest = highest_id(connection, ref)
        name = connection.dialect.identifier_preparer.format_sequence(_sequence(ref))
        try:
            connection.exec_driver_sql(self.move_sequence.format(name=name, next=highest + 1))
        except exc.DBAPIError as error:
            if error.connection_invalidated:
                raise
            connection.rollback()
        # A user who may not alter the sequence can still draw from it until it has caught up.
        while _draw(connection, ref) < highest:
            pass
        return True

    def table_bytes(self, connection: sa.Connection, table: sa.Table) -> int | None:
        """The size of a table with its indexes, if the database tells."""
        return None

    def is_read_only(self, connection: sa.Connection) -> bool:
        """True if the database is known to take no writes, as a standby does not."""
        return False

    def may_migrate(self, connection: sa.Connection, schema: str | None, table: str) -> bool:
        """False if this user is known to lack the right to create tables or alter this one."""
        return True

    def connection_use(self, connection: sa.Connection) -> tuple[int, int] | None:
        """How many connections this user may have, and how many are open on the server."""
        return None


def execute_verbatim(connection: sa.Connection, statement: str) -> None:
    """Run SQL that has no parameters, though the names in it may hold `:` or `%`."""
    connection.execute(verbatim(statement)).close()


def verbatim(statement: str) -> sa.TextClause:
    return sa.text(statement.replace(":", r"\:"))


def highest_id(connection: sa.Connection, ref: TableRef) -> int:
    table = sa.table(ref.name, sa.column("id"), schema=ref.schema)
    return int(connection.scalar(sa.select(sa.func.max(table.c.id))) or 0)


def _sequence(ref: TableRef) -> sa.Sequence:
    return sa.Sequence(ref.sequence, schema=ref.schema)


def _draw(connection: sa.Connection, ref: TableRef) -> int:
    return int(connection.execute(sa.select(_sequence(ref).next_value())).scalar_one())


@contextlib.contextmanager
def explicit_transaction(
    connection: sa.Connection, begin: str, end: str = "COMMIT"
) -> Iterator[None]:
    """A transaction of a kind that SQLAlchemy cannot begin, on an autocommitting connection."""
    connection.exec_driver_sql(begin)
    try:
        yield
    except BaseException:
        if not connection.invalidated:
            connection.exec_driver_sql("ROLLBACK")
        raise
    connection.exec_driver_sql(end)
