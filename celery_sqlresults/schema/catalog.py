"""The one reader of the database's catalog, for start-up and for revisions alike."""

from typing import Any, TypedDict

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.engine.interfaces import ReflectedColumn

from ..config.names import Names, TableRef
from ..db.dialects import dialect_for


class Index(TypedDict):
    """An index or a unique constraint, under the keys of SQLAlchemy's inspector."""

    name: str | None
    column_names: list[str | None]  # None stands for an expression
    unique: bool
    valid: bool  # false for what an interrupted CREATE INDEX CONCURRENTLY leaves behind


class Catalog:
    """Answers what exists, and caches nothing, since other processes may be migrating.

    Given a dialect in place of a connection it describes an empty database, for printing DDL.
    """

    def __init__(self, source: sa.Connection | sa.Dialect, names: Names) -> None:
        self.optional_connection = source if isinstance(source, sa.Connection) else None
        self.dialect = source.dialect if isinstance(source, sa.Connection) else source
        self.admin = dialect_for(self.dialect.name).admin
        self.names = names

    @staticmethod
    def current() -> "Catalog":
        """The catalog of the migration that is running. Only for revisions."""
        from alembic import context

        catalog: Catalog = context.config.attributes["catalog"]
        return catalog

    @property
    def database(self) -> str:
        """SQLAlchemy's name for the dialect, with MariaDB counted as MySQL."""
        return "mysql" if self.dialect.name == "mariadb" else self.dialect.name

    @property
    def connection(self) -> sa.Connection:
        assert self.optional_connection is not None
        return self.optional_connection

    def _inspector(self) -> sa.Inspector:
        return sa.inspect(self.connection)  # a new one each time, since they cache

    def rows(self, query: str | sa.Executable, **parameters: object) -> list[Any]:
        if self.optional_connection is None:
            return []
        query = sa.text(query) if isinstance(query, str) else query
        return list(self.connection.execute(query, parameters))

    def has_schema(self, schema: str | None) -> bool:
        """None is the default schema."""
        if self.optional_connection is None:
            return False
        return schema is None or self._inspector().has_schema(schema)

    def has_table(self, schema: str | None, name: str) -> bool:
        return self.has_schema(schema) and self._inspector().has_table(name, schema)

    def has_sequence(self, ref: TableRef) -> bool:
        return (
            self.dialect.supports_sequences
            and self.has_schema(ref.schema)
            and self._inspector().has_sequence(ref.sequence, ref.schema)
        )

    def columns(self, ref: TableRef) -> dict[str, ReflectedColumn]:
        return self.table_columns(ref.schema, ref.name)

    def table_columns(self, schema: str | None, table: str) -> dict[str, ReflectedColumn]:
        """By lower-case name. Empty if the table is missing."""
        if not self.has_table(schema, table):
            return {}
        try:
            found = self._inspector().get_columns(table, schema)
        except exc.NoSuchTableError:  # dropped just now
            return {}
        return {column["name"].lower(): column for column in found}

    def indexes(self, schema: str | None, table: str, *, partial: bool = False) -> list[Index]:
        """Indexes and unique constraints. Those with a WHERE clause only if `partial`."""
        if not self.has_table(schema, table):
            return []
        inspector = self._inspector()
        found: list[Any] = [
            index
            for index in inspector.get_indexes(table, schema)
            if partial or not any(_is_where(option) for option in index.get("dialect_options", {}))
        ]
        if self.database != "mssql":  # which lists unique constraints among its indexes
            unique = inspector.get_unique_constraints(table, schema)
            found += [{**constraint, "unique": True} for constraint in unique]
        invalid = self.admin.invalid_indexes(self.connection, schema, table)
        return [
            Index(
                name=index["name"],
                column_names=index["column_names"],
                unique=bool(index["unique"]),
                valid=index["name"] not in invalid,
            )
            for index in found
        ]


def _is_where(dialect_option: str) -> bool:
    return dialect_option.endswith("_where")
