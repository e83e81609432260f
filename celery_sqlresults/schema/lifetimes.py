"""The index that light_0003 builds on an empty table, and heavy_0003 on any other."""

import sqlalchemy as sa
from sqlalchemy.schema import CreateIndex, DropIndex, ExecutableDDLElement

from ..config.names import derived
from ..db.dialects.pgnames import quoted
from .catalog import Catalog

_IS_VALID = (
    "SELECT indisvalid FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid "
    "WHERE indrelid = to_regclass(:table) AND relname = :name"
)
_IN_SQLITE = "SELECT 1 FROM pragma_index_list(:table, :schema) WHERE name = :name"


def lifetime_index(catalog: Catalog, concurrently: bool) -> list[ExecutableDDLElement]:
    """The statements that are still needed. Where it can be, the index is of those tasks alone."""
    ref = catalog.names.task
    name = derived(ref.name, "expires_idx")
    columns, has_own = ("expires_after", "date_done"), sa.text("expires_after IS NOT NULL")
    index = sa.Index(
        name,
        *columns,
        postgresql_concurrently=concurrently,
        postgresql_where=has_own,
        sqlite_where=has_own,
    )
    sa.Table(ref.name, sa.MetaData(), *map(sa.Column, columns), index, schema=ref.schema)
    if catalog.database == "postgresql":
        found = catalog.rows(_IS_VALID, table=quoted(ref.schema, ref.name), name=name)
        if found and not found[0][0]:  # what an interrupted concurrent build leaves behind
            return [DropIndex(index), CreateIndex(index)]
    elif catalog.database == "sqlite":
        found = catalog.rows(_IN_SQLITE, table=ref.name, schema=ref.schema or "main", name=name)
    else:
        indexes = catalog.indexes(ref.schema, ref.name)
        found = [each for each in indexes if tuple(each["column_names"]) == columns]
    return [] if found else [CreateIndex(index)]
