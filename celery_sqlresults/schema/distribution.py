"""Spreading the tables over a Citus cluster. Like a revision, each step looks before it acts."""

from collections.abc import Iterator
from typing import NamedTuple

import sqlalchemy as sa

from ..config.names import TableRef, derived
from ..db.dialects import dialect_for
from ..db.dialects.pgnames import quoted
from ..errors import SchemaError
from .catalog import Catalog

_CLUSTER = (
    "SELECT citus_is_coordinator(), count(*) FILTER (WHERE shouldhaveshards AND isactive), "
    "count(*) FILTER (WHERE groupid = 0) > 0 AND current_setting('wal_level') = 'logical' "
    "AND coalesce(current_setting('output_plugin_libraries', true), 'citus') LIKE '%citus%' "
    "AND (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) FROM pg_dist_node"
)
_SPREAD_BY = (
    "SELECT column_to_column_name(logicalrelid, partkey) FROM pg_dist_partition "
    "WHERE logicalrelid = to_regclass(:name) AND partmethod = 'h'"
)
_INDEXES = (
    "SELECT relname, attname, indisprimary, indisunique, indisvalid, indisreplident "
    "FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid JOIN pg_attribute "
    "ON attrelid = indrelid AND attnum = indkey[0] "
    "WHERE indrelid = to_regclass(:name) AND indnatts = 1 AND indpred IS NULL"
)
# Shards whose names must be shortened deadlock if they are made in parallel.
_LONG_NAME = 40
_ONE_BY_ONE = "set_config('citus.multi_shard_modify_mode', 'sequential', true)"


class Step(NamedTuple):
    statements: list[str]
    alone: bool = False  # it cannot run in a transaction, and holds up no writer
    note: str | None = None


def _text(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"


class Distribution:
    """Raises SchemaError unless the server is the coordinator of a cluster."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        admin = dialect_for(catalog.dialect.name).admin
        if not catalog.rows(sa.select(admin.can_distribute()))[0][0]:
            raise SchemaError(
                "--distribute needs PostgreSQL with the Citus extension (CREATE EXTENSION citus), "
                f"and this {catalog.dialect.name} database does not have it."
            )
        [(is_coordinator, nodes, self._can_go_on_writing)] = catalog.rows(_CLUSTER)
        if not is_coordinator:
            raise SchemaError("This is a Citus worker node. Run --distribute on the coordinator.")
        if not nodes:
            raise SchemaError("This Citus cluster has no node for shards. Run citus_add_node.")

    def steps(self) -> Iterator[Step]:
        """What is left to do, on tables that are fully migrated or will be made so."""
        names = self._catalog.names
        for ref in names.refs:
            if not self._is_spread(ref.schema, ref.name, ref.key):
                yield from self._rekey(ref)
            yield from self._spread(ref.schema, ref.name, ref.key)
        yield from self._spread(names.schema, names.chords, "chord_id")
        yield from self._spread(names.schema, names.members, "chord_id", beside=names.chords)

    def _is_spread(self, schema: str | None, table: str, key: str) -> bool:
        found = self._catalog.rows(_SPREAD_BY, name=quoted(schema, table))
        if found and found[0][0] != key:
            raise SchemaError(
                f"{table} is distributed by {found[0][0]}, and must be by {key}. "
                "Change that with alter_distributed_table."
            )
        return bool(found)

    def _rekey(self, ref: TableRef) -> Iterator[Step]:
        """Citus can keep only the distribution column unique, so id gets a plain index."""
        catalog, table = self._catalog, quoted(ref.schema, ref.name)
        indexes = catalog.rows(_INDEXES, name=table)
        if indexes and catalog.rows(_as_is(f"SELECT 1 FROM {table} WHERE {ref.key} IS NULL")):
            raise SchemaError(f"{ref} has rows with no {ref.key}. Delete them first.")
        plain = derived(ref.name, "id_idx")
        if not any(i.attname == "id" and i.indisvalid and not i.indisunique for i in indexes):
            if any(index.relname == plain for index in indexes):  # left half built
                yield Step([f"DROP INDEX CONCURRENTLY {quoted(ref.schema, plain)}"], alone=True)
            yield Step([f"CREATE INDEX CONCURRENTLY {quoted(None, plain)} ON {table} (id)"], True)
        # The defaults are for printing, when an index is yet to be made.
        primary = [each.relname for each in indexes if each.indisprimary and each.attname == "id"]
        unique = [e for e in indexes if e.attname == ref.key and e.indisunique and e.indisvalid]
        if primary or not indexes:
            name = primary[0] if primary else _default_name(ref.name, "pkey")
            clauses = f"DROP CONSTRAINT {quoted(None, name)}, "
        elif any(each.indisreplident for each in unique):
            return
        else:
            clauses = ""
        made = derived(ref.name, "key_idx") if indexes else _default_name(ref.name, ref.key)
        # Without a replica identity, a shard could be moved only with its writes blocked.
        rekey = (
            f"ALTER TABLE {table} {clauses}ALTER COLUMN {ref.key} SET NOT NULL, REPLICA IDENTITY "
            f"USING INDEX {quoted(None, unique[0].relname if unique else made)}"
        )
        yield Step([rekey])

    def _spread(
        self, schema: str | None, name: str, key: str, beside: str | None = None
    ) -> Iterator[Step]:
        catalog, table = self._catalog, quoted(schema, name)
        exists = catalog.has_table(schema, name)
        if not self._is_spread(schema, name, key):
            arguments = f"{_text(table)}, '{key}'"
            arguments += f", colocate_with => {_text(quoted(schema, beside))}" if beside else ""
            is_filled = exists and catalog.rows(_as_is(f"SELECT 1 FROM {table} LIMIT 1"))
            note = f"Distribute {name} by {key}."
            if is_filled and self._can_go_on_writing and name == catalog.names.task_table:
                call = f"SELECT create_distributed_table_concurrently({arguments})"
                yield Step([call], True, f"{note} Writes go on while its rows are copied.")
                return
            note += " Blocks its writes while its rows are copied." if is_filled else ""
            first = f"{_ONE_BY_ONE}, " if len(name.encode()) > _LONG_NAME else ""
            create = f"SELECT {first}create_distributed_table({arguments})"
            # Or the rows would stay on the coordinator too, out of reach.
            truncate = f"SELECT truncate_local_data_after_distributing_table({_text(table)})"
            yield Step([create, truncate], note=note)


def _as_is(sql: str) -> str:
    return sql.replace(":", r"\:")


def _default_name(table: str, of: str) -> str:
    """What PostgreSQL calls a new table's primary key, or the constraint on a unique column."""
    end = "_pkey" if of == "pkey" else f"_{of}_key"
    return table.encode()[: 63 - len(end)].decode(errors="ignore") + end
