"""Add nullable columns for each task's own expiry, masked arguments, and searches."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from celery_sqlresults.db.dialects.types import Blob, Identifier, Instant
from celery_sqlresults.errors import SchemaError
from celery_sqlresults.schema.catalog import Catalog
from celery_sqlresults.schema.ddl import lifetime_index

revision = "light_0003"
down_revision = "light_0002"

LOCKS = {"other": "Locks the task table for an instant, and gives way if it is busy."}

COLUMNS: dict[str, Any] = {
    "expires_after": sa.BigInteger,
    "exc_type": Identifier(155),
    "kwargs_digest": Identifier(255),
    "date_described": Instant,
    "args_masked": Blob,
    "kwargs_masked": Blob,
}


def upgrade() -> None:
    catalog = Catalog.current()
    ref = catalog.names.task
    present = catalog.columns(ref)
    for name, kind in COLUMNS.items():
        if name not in present:
            op.add_column(ref.name, sa.Column(name, kind), schema=ref.schema)
    # A new table gets the index at once, so that it never has a heavy change pending.
    ids = sa.select(sa.table(ref.name, sa.column("id"), schema=ref.schema))
    if not (present and catalog.rows(ids.limit(1))):
        for statement in lifetime_index(catalog, concurrently=False):
            op.execute(statement)


def downgrade() -> None:
    raise SchemaError("There is no downgrade. To go back, change the URL to db+ again.")
