"""Migrating and inspecting PostgreSQL."""

import contextlib
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from ....config.names import Names, Place
from ..pgnames import lock_key, quoted, regclass
from . import generic, pgids
from .pglocks import displace_autovacuum, short_transaction


class PostgreSQLAdmin(generic.Admin):
    @contextlib.contextmanager
    def migrating(
        self,
        connection: sa.Connection,
        lock: str,
        *,
        start_up: bool,
        altering: Sequence[Place] = (),
    ) -> Iterator[None]:
        with short_transaction(connection):
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({lock_key(lock)})")
            displace_autovacuum(connection, altering, patience=5 if start_up else 60)
            yield

    def can_distribute(self) -> sa.ColumnElement[int]:
        return sa.literal_column("(to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL)::int")

    def distributed(self, connection: sa.Connection, names: Names) -> set[str]:
        query = sa.text(
            "SELECT name FROM unnest(CAST(:names AS text[])) AS name, pg_dist_partition "
            "WHERE logicalrelid = to_regclass(name) AND partmethod = 'h'"
        )
        return set(connection.scalars(query, {"names": [quoted(*t) for t in names.tables()]}))

    def ids_behind(self, connection: sa.Connection, place: Place, sequenced: bool) -> int:
        return pgids.behind(connection, place, sequenced)

    def catch_up(self, connection: sa.Connection, place: Place, sequenced: bool) -> bool:
        return pgids.catch_up(connection, place, sequenced)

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
