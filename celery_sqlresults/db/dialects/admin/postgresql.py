"""Migrating and inspecting PostgreSQL."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence

import sqlalchemy as sa

from ....config.names import TableRef
from ..pgnames import lock_key, quoted, regclass
from . import generic, pg_sequences
from .pg_locks import displace_autovacuum, lift_limits, migration_transaction
from .pg_widening import Widening


class PostgreSQLAdmin(generic.Admin):
    """A migration is one transaction under an advisory lock. This serves Citus too."""

    @contextlib.contextmanager
    def migrating(
        self,
        connection: sa.Connection,
        lock: str,
        *,
        start_up: bool,
        altering: Sequence[TableRef] = (),
    ) -> Iterator[None]:
        with migration_transaction(connection):
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({lock_key(lock)})")
            displace_autovacuum(connection, altering, max_wait_seconds=5 if start_up else 60)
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
        self,
        connection: sa.Connection,
        ref: TableRef,
        clauses: str,
        announce: Callable[[str], object],
    ) -> None:
        def progress(share: float) -> None:
            announce(f"{ref}: copied {int(share * 20) * 5}% of the ids.")

        widening = Widening(connection, ref)
        if not (widening.is_instant or widening.obstacle):
            widening.run(self.invalid_indexes(connection, ref.schema, ref.name), progress)
        # Read afresh. Anything left over means that the plain ALTER TABLE must do the job.
        Widening(connection, ref).abandon()

    def invalid_indexes(
        self, connection: sa.Connection, schema: str | None, table: str
    ) -> set[str]:
        query = sa.text(
            "SELECT relname FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid "
            "WHERE indrelid = to_regclass(:name) AND NOT indisvalid"
        )
        return set(connection.scalars(query, {"name": quoted(schema, table)}))

    def can_distribute(self) -> sa.ColumnElement[int]:
        return sa.literal_column("(to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL)::int")

    def _has_citus(self, connection: sa.Connection) -> bool:
        return bool(connection.scalar(sa.select(self.can_distribute())))

    def is_distributed(
        self, connection: sa.Connection, tables: Iterable[tuple[str | None, str]]
    ) -> bool:
        query = sa.text(
            "SELECT count(*) FROM unnest(CAST(:names AS text[])) AS name, pg_dist_partition "
            "WHERE logicalrelid = to_regclass(name)"
        )
        return bool(connection.scalar(query, {"names": [quoted(*each) for each in tables]}))

    def is_worker_node(self, connection: sa.Connection) -> bool:
        # Not citus_is_coordinator(), which is false on a coordinator that has no node yet.
        group = sa.text("SELECT groupid FROM pg_dist_local_group")
        return self._has_citus(connection) and connection.scalar(group) != 0

    def ids_behind(self, connection: sa.Connection, ref: TableRef, sequenced: bool) -> int:
        return pg_sequences.ids_behind(connection, ref, sequenced)

    def catch_up_ids(self, connection: sa.Connection, ref: TableRef, sequenced: bool) -> bool:
        return pg_sequences.catch_up_ids(connection, ref, sequenced)

    def table_bytes(self, connection: sa.Connection, table: sa.Table) -> int | None:
        is_sharded = self._has_citus(connection) and self.is_distributed(
            connection, [(table.schema, table.name)]
        )
        size = sa.func.citus_total_relation_size if is_sharded else sa.func.pg_total_relation_size
        return int(connection.scalar(sa.select(size(regclass(table.schema, table.name)))) or 0)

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
