"""Changes made beside the revisions: a subclass's columns, what was dropped, and adoption."""

from collections.abc import Sequence
from types import ModuleType

import sqlalchemy as sa
from alembic import op
from sqlalchemy.schema import CreateColumn

from ..models import utcnow
from .catalog import Catalog
from .ddl import AlterTable
from .layout import CELERY_COLUMNS, ROLLOUT, Column, LayoutReader


def restore_columns(catalog: Catalog, reader: LayoutReader) -> None:
    """Add again the columns that are created with their table, which no revision would add."""
    for ref in catalog.names.refs:
        if catalog.has_table(ref.schema, ref.name):
            wanted = reader.wanted_columns(ref)
            columns = [each for each in wanted if each.key in CELERY_COLUMNS[ref.kind]]
            add_columns(catalog, ref.schema, ref.name, columns)
    for table in (reader.own.chords, reader.own.members):
        if "chord_id" in catalog.table_columns(table.schema, table.name):
            nullable = [each for each in table.c if each.nullable]
            add_columns(catalog, table.schema, table.name, nullable)


def add_columns(
    catalog: Catalog, schema: str | None, table: str, columns: Sequence[Column]
) -> None:
    """Add those that the table lacks."""
    present = catalog.table_columns(schema, table)
    for column in columns:
        if column.name.lower() not in present:
            op.add_column(table, sa.Column(column.name, column.type), schema=schema)


def add_all_columns(catalog: Catalog, reader: LayoutReader) -> None:
    """In one statement a table. The light revisions then find their columns there."""
    for ref in catalog.names.refs:
        present = catalog.columns(ref)
        absent = [each for each in reader.wanted_columns(ref) if each.name.lower() not in present]
        if present and absent:
            table = sa.Table(ref.name, sa.MetaData(), *(sa.Column(c.name, c.type) for c in absent))
            added = (CreateColumn(each).compile(dialect=catalog.dialect) for each in table.c)
            op.execute(AlterTable(ref, ", ".join(f"ADD COLUMN {each}" for each in added)))


def renew_adoption(catalog: Catalog, reader: LayoutReader, first_revision: ModuleType) -> None:
    """Record afresh how a table numbers its rows, if it was dropped or `db+` has made it again."""
    adoption = reader.own.adoption
    if not catalog.has_table(adoption.schema, adoption.name):
        return
    recorded = {row.kind: row.uses_sequence for row in catalog.rows(sa.select(adoption))}
    for ref in catalog.names.refs:
        present = catalog.columns(ref)
        lost_sequence = recorded.get(ref.kind) and not catalog.has_sequence(ref)
        if ref.kind not in recorded or ("checksum" in present and not lost_sequence):
            continue
        if present:
            ids = sa.table(ref.name, sa.column("id"), schema=ref.schema).c.id
            last_id = catalog.rows(sa.select(sa.func.max(ids)))[0][0] or 0
            uses_sequence = first_revision.needs_sequence(catalog, ref, present["id"], last_id)
        else:
            last_id = 0
            uses_sequence = first_revision.offers_sequences(catalog)
        op.execute(
            sa.update(adoption)
            .where(adoption.c.kind == ref.kind)
            .values(date_adopted=utcnow(), last_id=last_id, uses_sequence=uses_sequence)
        )


def begin_rollout(catalog: Catalog, reader: LayoutReader) -> None:
    """Record that `db+` made the task table, which shows only until our columns are added."""
    adoption = reader.own.adoption
    present = catalog.columns(catalog.names.task)
    if not present or "checksum" in present:
        return
    # The adoption table is missing only when SQL is being printed.
    if catalog.has_table(adoption.schema, adoption.name) and catalog.rows(
        sa.select(adoption).where(adoption.c.kind == ROLLOUT)
    ):
        return
    op.execute(
        sa.insert(adoption).values(
            kind=ROLLOUT, date_adopted=utcnow(), last_id=0, uses_sequence=False
        )
    )
