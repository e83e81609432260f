"""Add nullable columns to adopted tables."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from celery_sqlresults.db.dialects.types import Blob, Identifier, Instant, Label
from celery_sqlresults.errors import SchemaError
from celery_sqlresults.schema.catalog import Catalog

revision = "light_0002"
down_revision = "light_0001"

LOCKS = {"other": "Locks each table for an instant, and gives way if it is busy."}

BOTH: dict[str, Any] = {
    "content_type": Identifier(155),
    "checksum": sa.Integer,
    "date_written": Instant,
}
# Older Celery releases lack some of Celery's own.
TASK: dict[str, Any] = {
    **dict.fromkeys(("children", "args", "kwargs", "stamps"), Blob),
    **dict.fromkeys(("name", "worker", "queue", "parent_id", "group_id"), Label),
    **dict.fromkeys(("date_created", "date_started"), Instant),
    "retries": sa.Integer,
}


def upgrade() -> None:
    catalog = Catalog.current()
    for ref, wanted in ((catalog.names.task, TASK | BOTH), (catalog.names.group, BOTH)):
        # A table is missing only when SQL is being printed, and is then created whole.
        if present := catalog.columns(ref):
            for name, kind in wanted.items():
                if name not in present:
                    op.add_column(ref.name, sa.Column(name, kind), schema=ref.schema)


def downgrade() -> None:
    raise SchemaError("There is no downgrade. To go back, change the URL to db+ again.")
