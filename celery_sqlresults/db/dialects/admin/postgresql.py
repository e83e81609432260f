"""Migrating and inspecting PostgreSQL."""

import contextlib
from collections.abc import Iterator

import sqlalchemy as sa

from ..pgnames import lock_key, regclass
from . import generic


class PostgreSQLAdmin(generic.Admin):
    @contextlib.contextmanager
    def migrating(self, connection: sa.Connection, lock: str, *, start_up: bool) -> Iterator[None]:
        # All of it is local to the transaction, so it is safe through PgBouncer.
        with generic.explicit_transaction(connection, "BEGIN ISOLATION LEVEL READ COMMITTED"):
            connection.exec_driver_sql("SET LOCAL statement_timeout = 0")
            connection.exec_driver_sql(f"SET LOCAL lock_timeout = {generic.LOCK_TIMEOUT * 1000:g}")
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({lock_key(lock)})")
            yield

    def table_bytes(self, connection: sa.Connection, table: sa.Table) -> int | None:
        size = sa.func.pg_total_relation_size(regclass(table.schema, table.name))
        return connection.scalar(sa.select(size))  # type: ignore[no-any-return]

    def may_migrate(self, connection: sa.Connection, schema: str | None, table: str) -> bool:
        query = sa.text(
            "SELECT coalesce("
            " (SELECT has_schema_privilege(oid, 'CREATE') FROM pg_namespace"
            "  WHERE nspname = coalesce(:schema, current_schema())),"
            " has_database_privilege(current_database(), 'CREATE'))"
            " AND NOT EXISTS (SELECT FROM pg_tables WHERE NOT pg_has_role(tableowner, 'USAGE')"
            "  AND schemaname = coalesce(:schema, current_schema()) AND tablename = :name)"
        )
        return bool(connection.scalar(query, {"schema": schema, "name": table}))

    def connection_use(self, connection: sa.Connection) -> tuple[int, int]:
        limit, used = connection.exec_driver_sql(
            "SELECT least("
            " current_setting('max_connections')::int"
            " - current_setting('superuser_reserved_connections')::int"
            " - coalesce(current_setting('reserved_connections', true)::int, 0),"
            " (SELECT nullif(rolconnlimit, -1) FROM pg_roles WHERE rolname = session_user),"
            " (SELECT nullif(datconnlimit, -1) FROM pg_database"
            "  WHERE datname = current_database())),"
            " (SELECT sum(numbackends) FROM pg_stat_database)"
        ).one()
        return limit, used
