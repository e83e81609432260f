"""What no revision can know of: a subclass's columns, and what was dropped after they ran."""

from collections.abc import Iterator
from datetime import datetime, timezone
from types import ModuleType

import sqlalchemy as sa
from alembic import op
from sqlalchemy.schema import CreateColumn, ExecutableDDLElement

from .catalog import Catalog, alter_table
from .inspector import CELERYS_COLUMNS, Column, SchemaInspector


def restore_columns(catalog: Catalog, inspector: SchemaInspector) -> None:
    """Those that come with their table, so that no revision would add them."""
    for ref in catalog.names.refs:
        celerys = [each for each in inspector.wanted(ref) if each.key in CELERYS_COLUMNS[ref.kind]]
        if catalog.has_table(ref.schema, ref.name):
            _add(catalog, ref.schema, ref.name, celerys)
    for table in (inspector.own.chords, inspector.own.members):
        if "chord_id" in catalog.table_columns(table.schema, table.name):
            _add(catalog, table.schema, table.name, [each for each in table.c if each.nullable])


def add_extra_columns(catalog: Catalog, inspector: SchemaInspector) -> None:
    if inspector.extra_columns:
        _add(catalog, catalog.names.schema, catalog.names.task_table, [*inspector.extra_columns])


def all_columns_at_once(
    catalog: Catalog, inspector: SchemaInspector
) -> Iterator[ExecutableDDLElement]:
    """Ahead of the revisions, for a server that rebuilds a table at each ALTER."""
    for ref in catalog.names.refs:
        present = catalog.columns(ref)
        absent = [each for each in inspector.wanted(ref) if each.name.lower() not in present]
        if present and absent:
            table = sa.Table(ref.name, sa.MetaData(), *(sa.Column(c.name, c.type) for c in absent))
            added = (CreateColumn(each).compile(dialect=catalog.dialect) for each in table.c)
            yield alter_table(ref, ", ".join(f"ADD COLUMN {each}" for each in added))


def _add(catalog: Catalog, schema: str | None, table: str, columns: list[Column]) -> None:
    present = catalog.table_columns(schema, table)
    for column in columns:
        if column.name.lower() not in present:
            op.add_column(table, sa.Column(column.name, column.type), schema=schema)


def renew_adoption(catalog: Catalog, inspector: SchemaInspector, first: ModuleType) -> None:
    """A table that is made again, by us or by `db+`, may number its rows in another way.

    `first` is the revision that decided how at adoption.
    """
    adoption = inspector.own.adoption
    if not catalog.has_table(adoption.schema, adoption.name):
        return
    noted = {row.kind: row.uses_sequence for row in catalog.rows(sa.select(adoption))}
    for ref in catalog.names.refs:
        present = catalog.columns(ref)
        lost_sequence = noted.get(ref.kind) and not catalog.has_sequence(ref)
        if ref.kind not in noted or ("checksum" in present and not lost_sequence):
            continue
        last_id, uses_sequence = 0, first.offers_sequences(catalog)
        if present:
            ids = sa.table(ref.name, sa.column("id"), schema=ref.schema).c.id
            last_id = catalog.rows(sa.select(sa.func.max(ids)))[0][0] or 0
            uses_sequence = first.needs_sequence(catalog, ref, present["id"], last_id)
        now = datetime.now(timezone.utc).replace(tzinfo=None)
        renewal = sa.update(adoption).where(adoption.c.kind == ref.kind)
        op.execute(renewal.values(date_adopted=now, last_id=last_id, uses_sequence=uses_sequence))
