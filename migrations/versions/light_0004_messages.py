"""Add nullable columns for the message of a task that failed, so that it can be sent again."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from celery_sqlresults.db.dialects.types import Blob
from celery_sqlresults.errors import SchemaError
from celery_sqlresults.schema import error_index
from celery_sqlresults.schema.catalog import Catalog

revision = "light_0004"
down_revision = "light_0003"

LOCKS = {"other": "Locks the task table for an instant, and gives way if it is busy."}

COLUMNS: dict[str, Any] = {"message": Blob, "message_checksum": sa.Integer}


def upgrade() -> None:
    catalog = Catalog.current()
    ref = catalog.names.task
    present = catalog.columns(ref)
    for name, kind in COLUMNS.items():
        if name not in present:
            op.add_column(ref.name, sa.Column(name, kind), schema=ref.schema)
    # A new table gets heavy_0004's index at once, so that it never has a heavy change pending.
    ids = sa.select(sa.table(ref.name, sa.column("id"), schema=ref.schema))
    if not (present and catalog.rows(ids.limit(1))):
        for statement in error_index.statements(catalog, concurrently=False):
            op.execute(statement)


def downgrade() -> None:
    raise SchemaError("There is no downgrade. To go back, change the URL to db+ again.")
