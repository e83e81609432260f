"""Migrating and inspecting PostgreSQL."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import sqlalchemy as sa

from ....config.names import Names, TableRef
from ..pgnames import lock_key, quoted, regclass
from . import generic, pgids
from .pglocks import displace_autovacuum, lift_limits, short_transaction
from .pgwiden import Widening


class PostgreSQLAdmin(generic.Admin):
    @contextlib.contextmanager
    def migrating(
        self,
        connection: sa.Connection,
        lock: str,
        *,
        start_up: bool,
        altering: Sequence[TableRef] = (),
    ) -> Iterator[None]:
        with short_transaction(connection):
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({lock_key(lock)})")
            displace_autovacuum(connection, altering, patience=5 if start_up else 60)
            yield

    def lift_time_limits(self, connection: sa.Connection) -> None:
        lift_limits(connection, local=False)

    def forecast(self, connection: sa.Connection, ref: TableRef, clauses: str) -> generic.Forecast:
        widening = Widening(connection, ref)
        if widening.is_instant:
            return generic.Forecast(False, [])
        count = "SELECT reltuples FROM pg_class WHERE oid = CAST(:name AS regclass)"
        rows = connection.scalar(sa.text(count), {"name": quoted(ref.schema, ref.name)})
        size = f"about {rows:,.0f} rows" if rows > 0 else "its rows"
        if widening.obstacle:
            line = f"{ref} {widening.obstacle}, so it is blocked while {size} are rewritten."
        else:
            line = f"{ref}: `migrate` copies the ids of {size} while writes go on."
        return generic.Forecast(bool(widening.obstacle), [line])

    def alter_online(
        self, connection: sa.Connection, ref: TableRef, clauses: str, say: Callable[[str], object]
    ) -> None:
        widening = Widening(connection, ref)
        if not (widening.is_instant or widening.obstacle):
            widening.run(lambda share: say(f"{ref}: copied {int(share * 20) * 5}% of the ids."))
        Widening(connection, ref).abandon()

    def can_distribute(self) -> sa.ColumnElement[int]:
        return sa.literal_column("(to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL)::int")

    def is_distributed(self, connection: sa.Connection, names: Names) -> bool:
        query = sa.text(
            "SELECT count(*) FROM unnest(CAST(:names AS text[])) AS name, pg_dist_partition "
            "WHERE logicalrelid = to_regclass(name)"
        )
        return bool(connection.scalar(query, {"names": [quoted(*t) for t in names.tables()]}))

    def ids_behind(self, connection: sa.Connection, ref: TableRef, sequenced: bool) -> int:
        return pgids.behind(connection, ref, sequenced)

    def catch_up(self, connection: sa.Connection, ref: TableRef, sequenced: bool) -> bool:
        return pgids.catch_up(connection, ref, sequenced)

    def table_bytes(self, connection: sa.Connection, table: sa.Table) -> int | None:
        name = regclass(table.schema, table.name)
        alone = Names(table.name, table.name, table.schema, table.schema)
        if connection.scalar(sa.select(self.can_distribute())) and self.is_distributed(
            connection, alone
        ):
            return int(connection.scalar(sa.select(sa.func.citus_total_relation_size(name))) or 0)
        return int(connection.scalar(sa.select(sa.func.pg_total_relation_size(name))) or 0)

    def is_read_only(self, connection: sa.Connection) -> bool:
        return bool(connection.scalar(sa.text("SHOW transaction_read_only")) == "on")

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
