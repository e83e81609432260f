"""Portable SQL, for any database that SQLAlchemy speaks to."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.dialects import postgresql, sqlite

from . import error_codes, sockets
from .admin import Admin
from .error_codes import ErrorKind as ErrorKind

T = TypeVar("T")

APPLICATION_NAME = "celery-sqlresults"
# Long enough for a serverless database to wake. A refused connection fails at once.
CONNECT_TIMEOUT_SECONDS = 30

Options = dict[str, Any]  # keyword arguments for SQLAlchemy or for a driver
Connection = Any  # a driver's own: no two have the same methods, and few have annotations
Expression = sa.ColumnElement[Any]
# Given a column's name and its proposed value, the value that an existing row should get.
Merge = Callable[[str, Expression], Expression]


class Batch(NamedTuple):
    """What one round of deleting found and deleted."""

    found: int
    deleted: int
    last: Any  # the highest key found


class Dialect:
    """What the backend needs from a database, with portable defaults."""

    max_ids = 1000  # Oracle's limit for an IN list; SQL Server takes 2,100 parameters
    can_upsert = False
    can_notify = False  # see notifications.py
    has_error_index = False  # whether heavy_0004 builds its index here
    can_chain_writes = False  # whether one statement can write to several tables
    is_behind_pooler: bool | None = None  # such as PgBouncer; None until it has connected
    plain_drivers: tuple[str, ...] = ()  # see db/statements.py
    survives_fork = True  # whether an open connection does a forked child no harm
    admin = Admin()

    # Connections

    def engine_defaults(self) -> Options:
        return {}

    def instrument(self, engine: sa.Engine) -> None:
        """Attach whatever the engine needs before its first connection."""

    def connect(self, connect: Callable[..., Connection], given: Options) -> Connection:
        """Open a connection, for a driver that needs more than the right arguments."""
        return connect(**given)

    def fileno(self, connection: Connection) -> int | None:
        """The socket of a driver's connection, if it has an open one. Any thread may ask."""
        return sockets.fileno(connection)

    def can_interrupt(self, connection: Connection) -> bool:
        """Whether another thread can end a statement on this connection."""
        return self.fileno(connection) is not None

    def has_lost_statement(self, connection: Connection) -> bool:
        """From another thread: whether the server is idle, though a reply is awaited from it."""
        return False

    def cancel(self, connection: Connection) -> None:
        """From another thread, ask the server to drop the statement that a connection awaits.

        It raises nothing, and on a silent server may take as long as an attempt to connect.
        """

    def is_outdated(self, connection: Connection) -> bool:
        """Whether a pooled connection should be replaced, judged without a round trip."""
        return False

    def in_transaction(self, connection: sa.Connection, work: Callable[[sa.Connection], T]) -> T:
        """Run `work` and commit, on a connection that otherwise autocommits."""
        connection.execution_options(isolation_level=connection.default_isolation_level)
        result = work(connection)
        connection.commit()
        return result

    def commit(self, connection: sa.Connection) -> None:
        """End an autocommitted operation, in case an engine callback began a transaction."""
        connection.commit()

    def classify(self, error: exc.DBAPIError) -> ErrorKind:
        """An error is transient unless it is known not to be, since proxies invent their own."""
        return self.recognise(error) or ErrorKind.UNAVAILABLE

    def recognise(self, error: exc.DBAPIError) -> ErrorKind | None:
        """What the error is known to be."""
        return error_codes.of_any_database(error)

    # Statements

    def among(self, column: Expression, parameter: str) -> Expression:
        """`column` is one of the list, of at most `max_ids`, that is bound to `parameter`."""
        return column.in_(sa.bindparam(parameter, expanding=True))

    def equals(self, column: Expression, value: object) -> Expression:
        """Text equality, whatever the column's collation."""
        equal: Expression = column == value
        return equal

    def same_instant(self, date_done: Expression, date_written: Expression) -> Expression:
        return date_done == date_written

    def equals_stored_date(self, date: Expression, stored: "sa.Select[Any]") -> Expression:
        """`date` equals the one that `stored` selects, which may be one that no driver can read."""
        return date == stored.scalar_subquery()

    def seconds_between(self, start: Expression, end: Expression) -> Expression:
        return sa.null()

    def next_id(self, schema: str | None, sequence: str) -> Expression:
        return sa.Sequence(sequence, schema=schema).next_value()

    def upsert(
        self, table: sa.Table, key: str, columns: list[str], merge: Merge, when: Expression
    ) -> sa.Insert:
        """An insert that updates an existing row's `columns` `when` that holds."""
        raise NotImplementedError

    def delete_batch(
        self, connection: sa.Connection, order: sa.Column[Any], where: Expression, limit: int
    ) -> Batch:
        """Delete the first `limit` matching rows by `order`."""
        # Found first and then deleted by id: a ranged DELETE would lock rows that it keeps.
        key = order.table.c.id
        found = connection.execute(
            sa.select(key, order.label("place")).where(where).order_by(order).limit(limit)
        ).all()
        statement = sa.delete(order.table).where(self.among(key, "ids"), where)
        deleted = 0
        for start in range(0, len(found), self.max_ids):
            ids = [row[0] for row in found[start : start + self.max_ids]]
            deleted += connection.execute(statement, {"ids": ids}).rowcount
        return Batch(len(found), deleted, found[-1][1] if found else None)


def on_conflict(
    insert: postgresql.Insert | sqlite.Insert,
    key: str,
    columns: list[str],
    merge: Merge,
    when: Expression,
) -> sa.Insert:
    """The upsert that PostgreSQL and SQLite spell alike."""
    changes = {insert.table.c[name]: merge(name, insert.excluded[name]) for name in columns}
    return insert.on_conflict_do_update(index_elements=[key], set_=changes, where=when)
