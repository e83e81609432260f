"""PostgreSQL's index for a search by exception. It holds no row of a task that succeeded.

light_0004 builds it on an empty table, and heavy_0004 on any other.
"""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.schema import ExecutableDDLElement

from ..config.names import derived
from .catalog import Catalog
from .ddl import build_index, is_left_to_light_revision

# The key of a row whose exception's type is only inside its result, as db+ leaves it.
UNKNOWN = ""

_COLUMNS = ("status", "exc_type", "date_done", "date_written", "date_described")


def key(columns: "sa.ColumnCollection[str, Any]") -> sa.ColumnElement[str]:
    """The exception's name in lower case. A query uses the index only with this very expression."""
    is_described = columns.date_described == columns.date_written
    is_our_write = columns.date_done == columns.date_written
    name = sa.func.lower(sa.case((is_described & is_our_write, columns.exc_type)))
    return sa.func.coalesce(name, sa.literal_column(f"'{UNKNOWN}'"), type_=sa.Text)


def statements(catalog: Catalog, concurrently: bool) -> list[ExecutableDDLElement]:
    """What is left to do for the index."""
    if catalog.database != "postgresql":
        return []
    if concurrently and is_left_to_light_revision(catalog, "message"):
        return []
    ref = catalog.names.task
    date_done = catalog.columns(ref).get("date_done")
    # Comparing a time with a zone to one without depends on the session, so it cannot be indexed.
    if date_done and getattr(date_done["type"], "timezone", False):
        return []
    columns = sa.Table(ref.name, sa.MetaData(), *map(sa.Column, _COLUMNS), schema=ref.schema).c
    name = derived(ref.name, "errors_idx")
    index = sa.Index(
        name,
        columns.status,
        key(columns),
        columns.date_done,
        postgresql_concurrently=concurrently,
        postgresql_where=sa.text("status IN ('FAILURE', 'RETRY', 'REVOKED')"),
    )
    existing = catalog.indexes(ref.schema, ref.name, partial=True)
    return build_index(index, [each for each in existing if each["name"] == name])
