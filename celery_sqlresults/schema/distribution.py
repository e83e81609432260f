"""Distributing the tables over a Citus cluster, so that a process can use any node.

The big tables are sharded, and the small ones are copied to every node. Like a revision, each step
checks the catalog first, so the whole can be interrupted and run again.
"""

from collections.abc import Iterator
from typing import NamedTuple

import sqlalchemy as sa

from ..config.names import TableRef, derived
from ..db.dialects.admin import verbatim
from ..db.dialects.pgnames import quoted
from ..errors import SchemaError
from .catalog import Catalog

_SHARD_NODES = "SELECT 1 FROM pg_dist_node WHERE shouldhaveshards AND isactive"
# What create_distributed_table_concurrently needs, since it copies by logical replication.
_CAN_COPY_ONLINE = (
    "SELECT 1 FROM pg_dist_node WHERE groupid = 0 AND current_setting('wal_level') = 'logical' "
    "AND coalesce(current_setting('output_plugin_libraries', true), 'citus') LIKE '%citus%' "
    "AND (SELECT rolsuper FROM pg_roles WHERE rolname = current_user)"
)
_SHARD_KEY = (
    "SELECT column_to_column_name(logicalrelid, partkey) FROM pg_dist_partition "
    "WHERE logicalrelid = to_regclass(:name) AND partmethod = 'h'"
)
_IS_REFERENCE_TABLE = (
    "SELECT 1 FROM pg_dist_partition WHERE logicalrelid = to_regclass(:name) AND repmodel = 't'"
)
_IS_ON_EVERY_NODE = (
    "SELECT 1 FROM pg_dist_object "
    "WHERE classid = CAST('pg_class' AS regclass) AND objid = to_regclass(:name)"
)
_PRIMARY_KEY_ON_ID = (
    "SELECT conname FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid "
    "WHERE conrelid = to_regclass(:name) AND contype = 'p' "
    "AND attname = 'id' AND conkey = ARRAY[attnum]"
)
_REPLICA_IDENTITY = (
    "SELECT relname FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid "
    "WHERE indrelid = to_regclass(:name) AND indisreplident"
)
# Citus shortens the shard names of a longer table, and deadlocks if it makes those in parallel.
_MAX_PARALLEL_NAME_BYTES = 40
_SEQUENTIAL_MODE = "set_config('citus.multi_shard_modify_mode', 'sequential', true)"


class Step(NamedTuple):
    """Statements that run in one transaction, and what to tell the operator first."""

    statements: list[str]
    note: str | None = None
    outside_transaction: bool = False  # for CONCURRENTLY, which holds up no writer


class Distribution:
    """Plans the steps. Building one raises SchemaError unless there is a cluster to plan for."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._names = catalog.names
        if not catalog.rows(sa.select(catalog.admin.can_distribute()))[0][0]:
            raise SchemaError(
                "--distribute needs PostgreSQL with the Citus extension (CREATE EXTENSION citus), "
                f"and this {catalog.dialect.name} database does not have it."
            )
        if not catalog.rows(_SHARD_NODES):
            raise SchemaError("This Citus cluster has no node for shards. Run citus_add_node.")

    def steps(self) -> Iterator[Step]:
        """What is left to do, on tables that are fully migrated or will be by then."""
        names = self._names
        for ref in names.refs:
            if not self._is_sharded(ref.schema, ref.name, ref.key):
                yield from self._replace_primary_key(ref)
                yield self._shard(ref.schema, ref.name, ref.key)
        for table, colocate_with in ((names.chords, None), (names.members, names.chords)):
            if not self._is_sharded(names.schema, table, "chord_id"):
                yield self._shard(names.schema, table, "chord_id", colocate_with)
        yield from self._share()

    def _is_sharded(self, schema: str | None, table: str, key: str) -> bool:
        found = self._catalog.rows(_SHARD_KEY, name=quoted(schema, table))
        if found and found[0][0] != key:
            raise SchemaError(
                f"{table} is distributed by {found[0][0]}, and must be by {key}. "
                "Change that with alter_distributed_table."
            )
        return bool(found)

    def _replace_primary_key(self, ref: TableRef) -> Iterator[Step]:
        """Citus can keep only the shard key unique, so `id` gets a plain index instead."""
        catalog, table = self._catalog, quoted(ref.schema, ref.name)
        # A table or an index is missing only when SQL is being printed, and is made before this.
        exists = catalog.has_table(ref.schema, ref.name)
        if exists and catalog.rows(verbatim(f"SELECT 1 FROM {table} WHERE {ref.key} IS NULL")):
            raise SchemaError(f"{ref} has rows with no {ref.key}. Delete them first.")
        indexes = catalog.indexes(ref.schema, ref.name)
        valid = [index for index in indexes if index["valid"]]
        if not any(index["column_names"] == ["id"] and not index["unique"] for index in valid):
            name = derived(ref.name, "id_idx")
            drop = f"DROP INDEX CONCURRENTLY {quoted(ref.schema, name)}"
            create = f"CREATE INDEX CONCURRENTLY {quoted(None, name)} ON {table} (id)"
            is_half_built = any(index["name"] == name for index in indexes)
            yield Step([drop, create] if is_half_built else [create], outside_transaction=True)
        if exists:
            primary_keys = [row[0] for row in catalog.rows(_PRIMARY_KEY_ON_ID, name=table)]
            unique = [i["name"] for i in valid if i["column_names"] == [ref.key] and i["unique"]]
            if not primary_keys and any(
                row[0] in unique for row in catalog.rows(_REPLICA_IDENTITY, name=table)
            ):
                return
            key_index = str(unique[0]) if unique else derived(ref.name, "key_idx")
        else:
            primary_keys = [_default_name(ref.name, "_pkey")]
            key_index = _default_name(ref.name, f"_{ref.key}_key")
        clauses = [
            *(f"DROP CONSTRAINT {quoted(None, name)}" for name in primary_keys),
            f"ALTER COLUMN {ref.key} SET NOT NULL",
            # Without a replica identity, a shard could be moved only with its writes blocked.
            f"REPLICA IDENTITY USING INDEX {quoted(None, key_index)}",
        ]
        yield Step([f"ALTER TABLE {table} {', '.join(clauses)}"])

    def _shard(
        self, schema: str | None, name: str, key: str, colocate_with: str | None = None
    ) -> Step:
        catalog, table = self._catalog, quoted(schema, name)
        arguments = f"{_literal(table)}, '{key}'"
        if colocate_with:
            arguments += f", colocate_with => {_literal(quoted(schema, colocate_with))}"
        note = f"Distribute {name} by {key}."
        any_row = verbatim(f"SELECT 1 FROM {table} LIMIT 1")
        if catalog.has_table(schema, name) and catalog.rows(any_row):
            if name == self._names.task_table and catalog.rows(_CAN_COPY_ONLINE):
                return Step(
                    [f"SELECT create_distributed_table_concurrently({arguments})"],
                    f"{note} Writes go on while its rows are copied.",
                    outside_transaction=True,
                )
            note += " Blocks its writes while its rows are copied."
        return Step(_convert(schema, name, f"create_distributed_table({arguments})"), note)

    def _share(self) -> Iterator[Step]:
        """Put on every node what a process needs besides the sharded tables."""
        names, rows = self._names, self._catalog.rows
        for name in (names.adoption, names.version):
            table = quoted(names.schema, name)
            if not rows(_IS_REFERENCE_TABLE, name=table):
                # An earlier release, connected to a worker node, made a table of its own there.
                drop = _literal(f"DROP TABLE IF EXISTS {table}")
                statements = [
                    f"SELECT run_command_on_workers({drop})",
                    *_convert(names.schema, name, f"create_reference_table({_literal(table)})"),
                ]
                yield Step(statements, f"Copy {name} to every node.")
        for ref in filter(self._may_use_sequence, names.refs):
            sequence = quoted(ref.schema, ref.sequence)
            if not rows(_IS_ON_EVERY_NODE, name=sequence):
                # Citus has no command for this. It copies a sequence, with a range of ids for each
                # node, once a column of one of its tables has drawn from it, and keeps the copies.
                column = f"ALTER TABLE {quoted(names.schema, names.adoption)} ALTER COLUMN last_id"
                draw = f"{column} SET DEFAULT nextval({_literal(sequence)})"
                note = f"Give each node its own range of {ref.sequence}."
                yield Step([draw, f"{column} DROP DEFAULT"], note)

    def _may_use_sequence(self, ref: TableRef) -> bool:
        """Whether Celery's sequence exists, or will once the tables have been adopted."""
        key = self._catalog.columns(ref).get("id")
        numbers_itself = key is not None and bool(key.get("default") or key.get("identity"))
        return self._catalog.has_sequence(ref) or not numbers_itself


def _convert(schema: str | None, name: str, call: str) -> list[str]:
    """Hand a table to Citus by `call`, and delete the rows that it leaves out of reach."""
    mode = f"{_SEQUENTIAL_MODE}, " if len(name.encode()) > _MAX_PARALLEL_NAME_BYTES else ""
    table = _literal(quoted(schema, name))
    return [f"SELECT {mode}{call}", f"SELECT truncate_local_data_after_distributing_table({table})"]


def _literal(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"


def _default_name(table: str, suffix: str) -> str:
    """What PostgreSQL calls a new table's constraint: it cuts the table's name to fit 63 bytes."""
    return table.encode()[: 63 - len(suffix)].decode(errors="ignore") + suffix
