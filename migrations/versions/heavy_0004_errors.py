"""Build the index that finds tasks by their exception, on PostgreSQL."""

from typing import Any

from alembic import op

from celery_sqlresults.errors import SchemaError
from celery_sqlresults.schema import error_index
from celery_sqlresults.schema.catalog import Catalog

revision = "heavy_0004"
down_revision = "heavy_0003"

OUTSIDE_TRANSACTION = ("postgresql",)
LOCKS = {"other": "Blocks neither reads nor writes, but waits for open transactions to end."}


def changes(catalog: Catalog) -> list[Any]:
    ref = catalog.names.task
    # A table is missing only when SQL is being printed, and light_0004 then builds the index.
    if not catalog.has_table(ref.schema, ref.name):
        return []
    return error_index.statements(catalog, concurrently=True)


def upgrade() -> None:
    for statement in changes(Catalog.current()):
        op.execute(statement)


def downgrade() -> None:
    raise SchemaError("There is no downgrade. To go back, change the URL to db+ again.")
