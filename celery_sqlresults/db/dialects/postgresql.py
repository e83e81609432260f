"""PostgreSQL, through psycopg 3, psycopg2 or pg8000."""

import contextlib
import importlib
import os
from collections.abc import Callable
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.dialects import postgresql
from sqlalchemy.engine.interfaces import DBAPICursor

from . import error_codes, generic, sockets
from .admin.postgresql import PostgreSQLAdmin
from .error_codes import ErrorKind
from .generic import Batch, Connection, Expression, Merge, Options
from .pgnames import regclass
from .server import ServerDialect, ServerSession

# With several hosts, a silent one should soon make way for the next.
_CONNECT_TIMEOUT_PER_HOST_SECONDS = 5


class PostgreSQL(ServerDialect):
    """Upserts, array parameters, notifications, and writes to two tables in one statement."""

    max_ids = 50_000  # one array parameter
    admin = PostgreSQLAdmin()
    can_notify = True
    has_error_index = True
    can_chain_writes = True
    plain_drivers = ("psycopg",)

    def _add_defaults(self, given: Options) -> None:
        if self._driver == "pg8000":
            given.setdefault("application_name", generic.APPLICATION_NAME)
        if not self._driver.startswith("psycopg"):  # the rest is for libpq
            return
        if "PGCONNECT_TIMEOUT" not in os.environ:
            if "," in str(given.get("host")):
                given.setdefault("connect_timeout", _CONNECT_TIMEOUT_PER_HOST_SECONDS)
            given.setdefault("connect_timeout", generic.CONNECT_TIMEOUT_SECONDS)
        given.setdefault("fallback_application_name", generic.APPLICATION_NAME)
        if not any(name.startswith("keepalives") for name in given):
            given["keepalives_idle"] = sockets.KEEPALIVE_IDLE_SECONDS
            given["keepalives_interval"] = sockets.KEEPALIVE_INTERVAL_SECONDS
            given["keepalives_count"] = sockets.KEEPALIVE_COUNT
            given.setdefault("tcp_user_timeout", sockets.SILENCE_MS)

    def _open(self, connect: Callable[..., Connection], given: Options) -> Connection:
        if self._driver != "pg8000":
            return connect(**given)
        connection = connect(**{"timeout": generic.CONNECT_TIMEOUT_SECONDS} | given)
        if "timeout" not in given:
            sockets.lift_timeout(connection)
        if given.get("tcp_keepalive", True):
            sockets.keep_alive(connection)
        return connection

    def _set_up(self, connection: Connection) -> ServerSession | None:
        if (session := _own_session(connection, self._driver)) is None:
            # 5 is psycopg's default; any other value is the user's choice.
            if getattr(connection, "prepare_threshold", None) == 5:
                connection.prepare_threshold = None
            return None
        process, now = session
        # The time tells the process from one that has its id later, or on another server.
        activity = (
            f"FROM pg_stat_activity WHERE pid = {process} "
            f"AND extract(epoch FROM backend_start) BETWEEN {now - 60} AND {now + 0.001}"
        )

        def is_idle(cursor: DBAPICursor) -> bool:
            cursor.execute(f"SELECT 1 {activity} AND state = 'idle'")
            return bool(cursor.fetchall())

        return ServerSession(
            lambda cursor: cursor.execute(f"SELECT pg_cancel_backend(pid) {activity}"), is_idle
        )

    def _cancel(self, connection: Connection) -> None:
        # The older way, psycopg2's only one, stops every thread while the server is silent.
        if hasattr(connection, "cancel_safe") and _has_safe_cancel():
            connection.cancel_safe(timeout=generic.CONNECT_TIMEOUT_SECONDS)
        else:
            super()._cancel(connection)

    def is_outdated(self, connection: Connection) -> bool:
        # After a switchover a process that only reads gets no error, only stale rows.
        info = getattr(connection, "info", None)
        if info is None or info.parameter_status("default_transaction_read_only") != "on":
            return False
        parameters = getattr(info, "dsn_parameters", None) or info.get_parameters()
        return bool(parameters.get("target_session_attrs") == "read-write")

    def recognise(self, error: exc.DBAPIError) -> ErrorKind | None:
        return error_codes.of_postgresql(error)

    def among(self, column: Expression, parameter: str) -> Expression:
        kind = sa.BigInteger if isinstance(column.type, sa.Integer) else sa.Text
        return column == sa.any_(sa.bindparam(parameter, type_=postgresql.ARRAY(kind)))

    def seconds_between(self, start: Expression, end: Expression) -> Expression:
        return sa.func.date_part("epoch", end - start)

    def next_id(self, schema: str | None, sequence: str) -> Expression:
        # Bound, because SQLAlchemy does not escape a quote in a sequence's name.
        return sa.func.nextval(regclass(schema, sequence))

    def upsert(
        self, table: sa.Table, key: str, columns: list[str], merge: Merge, when: Expression
    ) -> sa.Insert:
        return generic.on_conflict(postgresql.insert(table), key, columns, merge, when)

    def delete_batch(
        self, connection: sa.Connection, order: sa.Column[Any], where: Expression, limit: int
    ) -> Batch:
        ctid: Expression = sa.literal_column("ctid")
        found = (
            sa.select(ctid, order.label("place")).where(where).order_by(order).limit(limit).cte()
        )
        addresses = sa.func.array(sa.select(found.c.ctid).scalar_subquery())
        # `where` again, for a row refreshed meanwhile and for partitions that share a ctid.
        # IS TRUE keeps the planner from walking its index a second time.
        delete = sa.delete(order.table).where(ctid == sa.any_(addresses), where.is_(sa.true()))
        gone = delete.returning(sa.null()).cte()
        deleted = sa.select(sa.func.count()).select_from(gone).scalar_subquery()
        summary = sa.select(sa.func.count(), deleted, sa.func.max(found.c.place))
        return Batch(*connection.execute(summary).one())


def _has_safe_cancel() -> bool:
    return bool(importlib.import_module("psycopg").capabilities.has_cancel_safe())


def _own_session(connection: Connection, driver: str) -> tuple[int, float] | None:
    """The server's process id and its time, unless a pooler made up the id that it announced."""
    with contextlib.closing(connection.cursor()) as cursor:
        cursor.execute("SELECT pg_backend_pid(), extract(epoch FROM now())")
        process, now = cursor.fetchone()
    connection.commit()
    if hasattr(connection, "info"):
        announced = connection.info.backend_pid
    elif driver == "pg8000":  # a private name, checked on 1.31
        announced = int.from_bytes((connection._backend_key_data or b"")[:4], "big")
    else:
        return None
    return (int(process), float(now)) if process == announced else None
