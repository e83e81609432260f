"""Statements that several revisions need and Alembic has no operation for."""

from collections.abc import Callable

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.schema import CreateIndex, DropIndex, ExecutableDDLElement
from sqlalchemy.sql.compiler import DDLCompiler, IdentifierPreparer

from ..config.names import TableRef, derived
from .catalog import Catalog, Index


class Statement(ExecutableDDLElement):
    """Any DDL, as the text that `render` makes with the dialect's way of quoting names."""

    inherit_cache = False

    def __init__(self, render: Callable[[IdentifierPreparer], str]) -> None:
        self.render = render


@compiles(Statement)
def _compile(element: Statement, compiler: DDLCompiler, **_: object) -> str:
    return element.render(compiler.preparer)


class AlterTable(Statement):
    """One ALTER TABLE with several clauses, so that the table is rewritten only once."""

    inherit_cache = False

    def __init__(self, ref: TableRef, clauses: str) -> None:
        self.ref = ref
        self.clauses = clauses
        table = sa.table(ref.name, schema=ref.schema)
        super().__init__(lambda preparer: f"ALTER TABLE {preparer.format_table(table)} {clauses}")


alter_table = AlterTable  # as heavy_0002 calls it


def is_left_to_light_revision(catalog: Catalog, its_column: str) -> bool:
    """Whether the task table is empty and the light revision that adds this column has yet to run.

    That revision then builds its index itself, and printed SQL must not build it twice.
    """
    ref = catalog.names.task
    if its_column in catalog.columns(ref):
        return False
    return not catalog.rows(
        sa.select(sa.table(ref.name, sa.column("id"), schema=ref.schema)).limit(1)
    )


def build_index(index: sa.Index, found: list[Index]) -> list[ExecutableDDLElement]:
    """What is left to do for an index, given those `found` in its place."""
    if not found:
        return [CreateIndex(index)]
    return [] if found[0]["valid"] else [DropIndex(index), CreateIndex(index)]


def lifetime_index(catalog: Catalog, concurrently: bool) -> list[ExecutableDDLElement]:
    """What is left to do for the index of tasks that have an expiry of their own.

    light_0003 builds it on an empty table, and heavy_0003 on any other.
    """
    if concurrently and is_left_to_light_revision(catalog, "expires_after"):
        return []
    ref = catalog.names.task
    name = derived(ref.name, "expires_idx")
    columns = ["expires_after", "date_done"]
    has_own_expiry = sa.text("expires_after IS NOT NULL")
    index = sa.Index(
        name,
        *columns,
        postgresql_concurrently=concurrently,
        postgresql_where=has_own_expiry,
        sqlite_where=has_own_expiry,
    )
    sa.Table(ref.name, sa.MetaData(), *map(sa.Column, columns), index, schema=ref.schema)
    existing = catalog.indexes(ref.schema, ref.name, partial=True)
    if catalog.database in ("postgresql", "sqlite"):
        # A partial index on the same columns might cover other rows, so only the name will do.
        found = [each for each in existing if each["name"] == name]
    else:
        found = [each for each in existing if each["column_names"] == columns]
    return build_index(index, found)
