"""PostgreSQL, through psycopg 3 or psycopg2."""

import os
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event, exc
from sqlalchemy.dialects import postgresql

from . import faults, generic
from .admin.postgresql import PostgreSQLAdmin
from .generic import Batch, Dialect, Expression, Fault, Merge
from .pgnames import regclass

_LIBPQ_DRIVERS = ("psycopg", "psycopg2")


class PostgreSQL(Dialect):
    max_ids = 50_000  # one array parameter
    can_upsert = True
    admin = PostgreSQLAdmin()
    can_notify = True
    can_chain_writes = True
    plain_drivers = ("psycopg",)

    def engine_defaults(self) -> dict[str, Any]:
        return {"skip_autocommit_rollback": True}

    def instrument(self, engine: sa.Engine) -> None:
        if engine.driver in _LIBPQ_DRIVERS:
            event.listen(engine, "do_connect", _add_connect_defaults)
            event.listen(engine, "connect", self._notice_pooler, insert=True)

    def _notice_pooler(self, connection: Any, _record: object) -> None:
        direct = is_direct(connection)
        self.is_pooled = self.is_pooled or not direct
        # 5 is psycopg's default; any other value is the user's choice.
        if not direct and getattr(connection, "prepare_threshold", None) == 5:
            connection.prepare_threshold = None

    def cancel(self, connection: Any) -> None:
        if hasattr(connection, "cancel_safe"):  # psycopg 3.2 and later
            connection.cancel_safe(timeout=1)
        elif hasattr(connection, "cancel"):
            connection.cancel()

    def fileno(self, connection: Any) -> int | None:
        return None if getattr(connection, "closed", True) else super().fileno(connection)

    def is_outdated(self, connection: Any) -> bool:
        # After a switchover a process that only reads gets no error, only stale rows.
        info = getattr(connection, "info", None)
        if info is None or info.parameter_status("default_transaction_read_only") != "on":
            return False
        parameters = getattr(info, "dsn_parameters", None) or info.get_parameters()
        return bool(parameters.get("target_session_attrs") == "read-write")

    def recognise(self, error: exc.DBAPIError) -> Fault | None:
        return faults.of_postgresql(error)

    def among(self, column: Expression, parameter: str) -> Expression:
        kind = sa.BigInteger if isinstance(column.type, sa.Integer) else sa.Text
        return column == sa.any_(sa.bindparam(parameter, type_=postgresql.ARRAY(kind)))

    def seconds_between(self, start: Expression, end: Expression) -> Expression:
        return sa.extract("epoch", end - start)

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


def _add_connect_defaults(_dialect: Any, _record: Any, _args: Any, given: dict[str, Any]) -> None:
    if "PGCONNECT_TIMEOUT" not in os.environ:
        given.setdefault("connect_timeout", generic.CONNECT_TIMEOUT)
    given.setdefault("fallback_application_name", generic.APPLICATION_NAME)
    if not any(name.startswith("keepalives") for name in given):
        given["keepalives_idle"] = generic.KEEPALIVE_IDLE
        given["keepalives_interval"] = generic.KEEPALIVE_INTERVAL
        given["keepalives_count"] = generic.KEEPALIVE_COUNT
        given.setdefault("tcp_user_timeout", generic.SILENCE_MS)


def is_direct(connection: Any) -> bool:
    """Whether the connection has a server process to itself. A pooler makes up the process id."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_backend_pid()")
        direct = cursor.fetchone()[0] == connection.info.backend_pid
    connection.commit()
    return bool(direct)
