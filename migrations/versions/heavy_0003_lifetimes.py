"""Build the index that finds tasks with an expiry of their own."""

from typing import Any

from alembic import op

from celery_sqlresults.errors import SchemaError
from celery_sqlresults.schema.catalog import Catalog
from celery_sqlresults.schema.ddl import lifetime_index

revision = "heavy_0003"
down_revision = "heavy_0002"

OUTSIDE_TRANSACTION = ("postgresql",)
LOCKS = {
    "postgresql": "Blocks neither reads nor writes, but waits for open transactions to end.",
    "mysql": "Locks the table for an instant at each end; Galera blocks writes throughout.",
    "other": "Blocks writes while it runs.",
}


def changes(catalog: Catalog) -> list[Any]:
    ref = catalog.names.task
    # A table is missing only when SQL is being printed, and light_0003 then builds the index.
    if not catalog.has_table(ref.schema, ref.name):
        return []
    return lifetime_index(catalog, concurrently=True)


def upgrade() -> None:
    for statement in changes(Catalog.current()):
        op.execute(statement)


def downgrade() -> None:
    raise SchemaError("There is no downgrade. To go back, change the URL to db+ again.")
