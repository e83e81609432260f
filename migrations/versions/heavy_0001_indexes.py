"""Build the indexes that expiry and searches use."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from celery_sqlresults.config.names import TableRef, derived
from celery_sqlresults.db.dialects.pgnames import quoted
from celery_sqlresults.errors import SchemaError
from celery_sqlresults.schema.catalog import Catalog

revision = "heavy_0001"
down_revision = None
branch_labels = ("heavy",)

OUTSIDE_TRANSACTION = ("postgresql",)
LOCKS = {
    "postgresql": "Blocks neither reads nor writes, but waits for open transactions to end.",
    "mysql": "Locks the table for an instant at each end; Galera blocks writes throughout.",
    "other": "Blocks writes while it runs.",
}


def changes(catalog: Catalog) -> list[Any]:
    task, group = catalog.names.refs
    return [
        *index(catalog, task, "key_idx", ["task_id"], unique=True),
        *index(catalog, task, "date_done_idx", ["date_done"]),
        *index(catalog, task, "status_idx", ["status", "date_done"]),
        *index(catalog, group, "key_idx", ["taskset_id"], unique=True),
        *index(catalog, group, "date_done_idx", ["date_done"]),
    ]


def index(
    catalog: Catalog, ref: TableRef, suffix: str, columns: list[str], unique: bool = False
) -> list[Any]:
    if not catalog.has_table(ref.schema, ref.name):
        return []
    broken = half_built(catalog, ref)
    for found in catalog.indexes(ref.schema, ref.name):
        serves = found["column_names"] == columns and (found["unique"] or not unique)
        if serves and found["name"] not in broken:
            return []
    name = derived(ref.name, suffix)
    wanted = sa.Index(name, *columns, unique=unique, postgresql_concurrently=True)
    sa.Table(ref.name, sa.MetaData(), *map(sa.Column, columns), wanted, schema=ref.schema)
    return [sa.schema.DropIndex(wanted)] * (name in broken) + [sa.schema.CreateIndex(wanted)]


def half_built(catalog: Catalog, ref: TableRef) -> set[str]:
    """What an interrupted concurrent build leaves behind."""
    if catalog.database != "postgresql":
        return set()
    query = (
        "SELECT relname FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid "
        "WHERE indrelid = CAST(:name AS regclass) AND NOT indisvalid"
    )
    return {row[0] for row in catalog.rows(query, name=quoted(ref.schema, ref.name))}


def upgrade() -> None:
    for statement in changes(Catalog.current()):
        op.execute(statement)


def downgrade() -> None:
    raise SchemaError("There is no downgrade. To go back, change the URL to db+ again.")
