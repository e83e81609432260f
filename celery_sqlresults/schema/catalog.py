"""What a migration may ask of the database. Nothing here changes it."""

from collections.abc import Callable
from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.engine.interfaces import ReflectedColumn
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.schema import ExecutableDDLElement
from sqlalchemy.sql.compiler import DDLCompiler, IdentifierPreparer

from ..config.names import Names, TableRef
from .inspector import columns_of


class Catalog:
    """Without a connection it describes an empty database, for compiling DDL offline."""

    def __init__(self, dialect: sa.Dialect, names: Names, connection: sa.Connection | None) -> None:
        self.dialect = dialect
        self.names = names
        self.connection = connection

    @staticmethod
    def current() -> "Catalog":
        catalog: Catalog = op.get_context().opts["catalog"]
        return catalog

    @property
    def database(self) -> str:
        return "mysql" if self.dialect.name == "mariadb" else self.dialect.name

    @property
    def live(self) -> sa.Connection:
        assert self.connection is not None
        return self.connection

    def _inspector(self) -> sa.Inspector:
        return sa.inspect(self.live)  # a new one each time, since they cache

    def rows(self, query: str | sa.Executable, **parameters: object) -> list[Any]:
        if self.connection is None:
            return []
        query = sa.text(query) if isinstance(query, str) else query
        return list(self.connection.execute(query, parameters))

    def has_schema(self, schema: str) -> bool:
        return self.connection is not None and self._inspector().has_schema(schema)

    def _can_hold(self, schema: str | None) -> bool:
        return self.connection is not None if schema is None else self.has_schema(schema)

    def has_table(self, schema: str | None, name: str) -> bool:
        return self._can_hold(schema) and self._inspector().has_table(name, schema)

    def has_sequence(self, ref: TableRef) -> bool:
        return (
            self.dialect.supports_sequences
            and self._can_hold(ref.schema)
            and self._inspector().has_sequence(ref.sequence, ref.schema)
        )

    def columns(self, ref: TableRef) -> dict[str, ReflectedColumn]:
        """By lower-case name. Empty if the table is missing."""
        return self.table_columns(ref.schema, ref.name)

    def table_columns(self, schema: str | None, table: str) -> dict[str, ReflectedColumn]:
        return columns_of(self.connection, schema, table) if self.connection else {}

    def indexes(self, schema: str | None, table: str) -> list[Any]:
        """Indexes and unique constraints that cover every row."""
        if not self.has_table(schema, table):
            return []
        inspector = self._inspector()
        found: list[Any] = [
            index
            for index in inspector.get_indexes(table, schema)
            if not any(name.endswith("_where") for name in index.get("dialect_options", {}))
        ]
        if self.database != "mssql":  # which lists them among its indexes
            unique = inspector.get_unique_constraints(table, schema)
            found += [{**constraint, "unique": True} for constraint in unique]
        return found


class Statement(ExecutableDDLElement):
    """DDL that Alembic has no operation for. `render` quotes names with the given preparer."""

    inherit_cache = False

    def __init__(self, render: Callable[[IdentifierPreparer], str]) -> None:
        self.render = render


@compiles(Statement)
def _compile(element: Statement, compiler: DDLCompiler, **_: object) -> str:
    return element.render(compiler.preparer)


class AlterTable(Statement):
    inherit_cache = False

    def __init__(self, ref: TableRef, clauses: str) -> None:
        self.ref, self.clauses = ref, clauses
        table = sa.table(ref.name, schema=ref.schema)
        super().__init__(lambda preparer: f"ALTER TABLE {preparer.format_table(table)} {clauses}")


def alter_table(ref: TableRef, clauses: str) -> AlterTable:
    return AlterTable(ref, clauses)
