"""Widening a big PostgreSQL table's ids while it is written to.

A trigger copies each new id to a 64-bit column, batches copy the old ones, and the two columns
change places in one short transaction. Each step checks what is done, so a run can be resumed.
"""

from collections.abc import Callable

import sqlalchemy as sa

from ....config.names import TableRef, derived
from ..pgnames import quoted
from .generic import execute_verbatim
from .pg_locks import displace_autovacuum, migration_transaction

# A smaller table is rewritten in a fraction of a second, and keeps the order of its columns.
SMALL_BYTES = 4 << 20
BATCH_ROWS = 2000
_WIDE = "sqlresults_wide_id"  # the name of the new column, and of its trigger and constraint

# How the table numbers its rows, whether a widening has begun, and anything that depends on the id
# column and would be lost with it.
_STATE = sa.text(
    "SELECT id.atttypid = CAST('bigint' AS regtype) AS is_wide, wide.attnum IS NOT NULL AS begun,"
    " pg_total_relation_size(t.oid) AS bytes, CAST(id.attidentity AS text) AS identity,"
    " pg_get_serial_sequence(:name, 'id') AS sequence, key.conname AS key,"
    " (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef"
    "  WHERE adrelid = t.oid AND adnum = id.attnum) AS default,"
    " CASE WHEN t.relkind <> 'r' OR t.relhassubclass OR t.relispartition THEN 'is partitioned'"
    " WHEN key.conname IS NULL THEN 'has no primary key on id'"
    " WHEN t.relrowsecurity OR id.attacl IS NOT NULL THEN 'has rights by row or column'"
    " WHEN t.relreplident = 'i' OR EXISTS (SELECT FROM pg_publication_tables"
    "  WHERE format('%I.%I', schemaname, tablename) = format('%I.%I', nspname, t.relname))"
    "  THEN 'is replicated logically'"
    " WHEN EXISTS (SELECT FROM pg_trigger WHERE tgrelid = t.oid AND tgname <> :wide)"
    "  THEN 'has triggers or foreign keys'"
    " WHEN EXISTS (SELECT FROM pg_depend WHERE refobjid = t.oid AND refobjsubid = id.attnum"
    "  AND refclassid = CAST('pg_class' AS regclass) AND classid <> CAST('pg_attrdef' AS regclass)"
    "  AND objid NOT IN (SELECT seqrelid FROM pg_sequence UNION ALL SELECT oid FROM pg_constraint"
    "   WHERE conrelid = t.oid AND contype IN ('p', 'n')))"
    "  THEN 'has an index, a view or a constraint of your own on id' END AS obstacle"
    " FROM pg_class t JOIN pg_namespace ON pg_namespace.oid = relnamespace"
    " JOIN pg_attribute id ON id.attrelid = t.oid AND id.attname = 'id'"
    " LEFT JOIN pg_attribute wide ON wide.attrelid = t.oid AND wide.attname = :wide"
    " LEFT JOIN pg_constraint key ON conrelid = t.oid AND contype = 'p'"
    "  AND conkey = ARRAY[id.attnum] WHERE t.oid = to_regclass(:name)"
)
_GRANTS = sa.text(
    "SELECT privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE CAST(CAST(grantee AS regrole) "
    "AS text) END FROM pg_class, aclexplode(relacl) WHERE oid = CAST(:name AS regclass)"
)


class Widening:
    """One table's widening, from the state that the table is in when this is built."""

    def __init__(self, connection: sa.Connection, ref: TableRef) -> None:
        self._connection = connection
        self._ref = ref
        self._table = quoted(ref.schema, ref.name)
        self._index = derived(ref.name, "wide_idx")
        self._function = quoted(ref.schema, derived(ref.name, "widen"))
        self._state = connection.execute(_STATE, {"name": self._table, "wide": _WIDE}).one()

    @property
    def is_instant(self) -> bool:
        """Whether a plain ALTER TABLE is over before a writer would notice."""
        state = self._state
        return bool(state.is_wide or (state.bytes < SMALL_BYTES and not state.begun))

    @property
    def obstacle(self) -> str | None:
        """Why its id column cannot be swapped for another."""
        return None if self._state.obstacle is None else str(self._state.obstacle)

    def run(self, invalid_indexes: set[str], progress: Callable[[float], object]) -> None:
        """`progress` is told the share of ids that has been copied."""
        if not self._state.begun:
            self._begin()
        self._copy(progress)
        self._build_index(is_invalid=self._index in invalid_indexes)
        self._swap_columns()

    def abandon(self) -> None:
        """Take away what an earlier run has left, before the table is rewritten after all."""
        if self._state.begun:
            drop = f"ALTER TABLE {self._table} DROP COLUMN {_WIDE}"
            self._in_transaction(f"DROP FUNCTION {self._function}() CASCADE", drop)

    def _in_transaction(self, *statements: str) -> None:
        with migration_transaction(self._connection):
            displace_autovacuum(self._connection, [self._ref])
            for statement in statements:
                execute_verbatim(self._connection, statement)

    def _begin(self) -> None:
        self._in_transaction(
            f"CREATE OR REPLACE FUNCTION {self._function}() RETURNS trigger LANGUAGE plpgsql "
            f"AS 'BEGIN NEW.{_WIDE} = NEW.id; RETURN NEW; END'",
            f"ALTER TABLE {self._table} ADD COLUMN {_WIDE} bigint, "
            f"ADD CONSTRAINT {_WIDE} CHECK ({_WIDE} IS NOT NULL) NOT VALID",
            f"CREATE TRIGGER {_WIDE} BEFORE INSERT OR UPDATE ON {self._table} "
            f"FOR EACH ROW EXECUTE FUNCTION {self._function}()",
            f"ALTER TABLE {self._table} ENABLE ALWAYS TRIGGER {_WIDE}",
        )

    def _copy(self, progress: Callable[[float], object]) -> None:
        connection, ref = self._connection, self._ref
        table = sa.table(ref.name, sa.column("id"), sa.column(_WIDE), schema=ref.schema)
        old, new = table.c.id, table.c[_WIDE]
        first, last = connection.execute(sa.select(sa.func.min(old), sa.func.max(old))).one()
        start = first
        while start is not None and start <= last:
            following = sa.select(old).where(old >= start).order_by(old).offset(BATCH_ROWS).limit(1)
            end = connection.scalar(following)
            batch = old.between(start, last if end is None else end - 1)
            # Not IS NULL: the planner has no statistics for the new column, would take that
            # condition for a rare one, and would scan the whole table.
            uncopied = new.is_distinct_from(old)
            with migration_transaction(connection):
                connection.execute(sa.update(table).where(batch, uncopied).values({new: old}))
            progress((min(end or last, last) - first) / max(last - first, 1))
            start = end

    def _build_index(self, is_invalid: bool) -> None:
        if is_invalid:
            drop = f"DROP INDEX CONCURRENTLY {quoted(self._ref.schema, self._index)}"
            execute_verbatim(self._connection, drop)
        execute_verbatim(
            self._connection,
            f"CREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS {quoted(None, self._index)} "
            f"ON {self._table} ({_WIDE})",
        )
        # Validating blocks no writer, and spares SET NOT NULL a scan under the swap's lock.
        self._in_transaction(f"ALTER TABLE {self._table} VALIDATE CONSTRAINT {_WIDE}")

    def _swap_columns(self) -> None:
        connection, alter = self._connection, f"ALTER TABLE {self._table}"
        with migration_transaction(connection):
            displace_autovacuum(connection, [self._ref])
            execute_verbatim(connection, f"LOCK TABLE {self._table}")
            # Checked again: an index or a view made during the copy would go with the old column.
            state = Widening(connection, self._ref)._state
            if state.obstacle or not state.begun:
                return
            before, after = self._numbering(state.identity, state.sequence, state.default)
            for statement in (
                f"DROP FUNCTION {self._function}() CASCADE",
                *before,
                f"{alter} DROP COLUMN id",
                f"{alter} RENAME COLUMN {_WIDE} TO id",
                f"{alter} ALTER COLUMN id SET NOT NULL",
                f"{alter} DROP CONSTRAINT {_WIDE}",
                f"{alter} ADD CONSTRAINT {quoted(None, state.key)} "
                f"PRIMARY KEY USING INDEX {quoted(None, self._index)}",
                *after,
            ):
                execute_verbatim(connection, statement)

    def _numbering(
        self, identity: str, sequence: str | None, default: str | None
    ) -> tuple[list[str], list[str]]:
        """What makes the new column number rows as the old did: before the swap, and after."""
        column = f"ALTER TABLE {self._table} ALTER COLUMN id"
        if not identity:
            move_sequence = f"ALTER SEQUENCE {sequence} OWNED BY {self._table}.{_WIDE}"
            set_default = f"{column} SET DEFAULT {default}"
            return [move_sequence] if sequence else [], [set_default] if default else []
        position = sa.text(
            "SELECT coalesce(pg_sequence_last_value(seqrelid) + CAST(seqincrement AS numeric), "
            "nextval(seqrelid)), seqincrement, seqcache FROM pg_sequence "
            "WHERE seqrelid = CAST(:name AS regclass)"
        )
        start, step, cache = self._connection.execute(position, {"name": sequence}).one()
        grants = self._connection.execute(_GRANTS, {"name": sequence})
        return [], [
            f"{column} ADD GENERATED {'ALWAYS' if identity == 'a' else 'BY DEFAULT'} AS IDENTITY "
            f"(SEQUENCE NAME {sequence} START {start} INCREMENT {step} CACHE {cache})",
            *(f"GRANT {right} ON SEQUENCE {sequence} TO {role}" for right, role in grants),
        ]
