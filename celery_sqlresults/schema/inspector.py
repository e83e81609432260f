"""Finding out what state the tables are in. Nothing here changes them, or needs Alembic."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.engine.interfaces import ReflectedColumn

from ..config.names import Names, TableRef
from ..db.dialects import dialect_for
from ..errors import SchemaError
from ..models import OPTIONAL_COLUMNS, OwnTables, TaskExtended, TaskSet
from .layout import Layout
from .revisions import COLUMNS, LIGHT

Column = sa.Column[Any]

# What every release of Celery has given its tables.
CELERYS_COLUMNS = {
    "task": {"id", "task_id", "result", "date_done", "status", "traceback"},
    "group": {"id", "taskset_id", "result", "date_done"},
}
_NOT_BYTES = (sa.String, sa.JSON, sa.Integer, sa.Numeric, sa.Boolean)


def columns_of(
    connection: sa.Connection, schema: str | None, table: str
) -> dict[str, ReflectedColumn]:
    """By lower-case name. Empty if the table is missing."""
    inspector = sa.inspect(connection)  # a new one each time, since they cache
    if not (
        (schema is None or inspector.has_schema(schema)) and inspector.has_table(table, schema)
    ):
        return {}
    try:
        return {each["name"].lower(): each for each in inspector.get_columns(table, schema)}
    except exc.NoSuchTableError:
        return {}


def refuse_foreign(ref: TableRef, columns: Mapping[str, ReflectedColumn]) -> None:
    # A table with our checksum was adopted once, and can be given back what it has lost.
    needed = {"id", ref.key} if "checksum" in columns else CELERYS_COLUMNS[ref.kind]
    if columns and (lacks := needed - set(columns)):
        reason = f"it lacks {', '.join(sorted(lacks))}"
    elif "result" in columns and isinstance(columns["result"]["type"], _NOT_BYTES):
        reason = "its column result does not hold bytes"
    else:
        return
    hint = " It looks like django-celery-results'." if "content_encoding" in columns else ""
    raise SchemaError(
        f"{ref} is not a table of Celery results: {reason}.{hint} "
        "Choose another name in database_table_names."
    )


class SchemaInspector:
    """`extra_columns` are those that a subclass of the models adds to the task table."""

    def __init__(self, names: Names, extra_columns: Sequence[Column]) -> None:
        self.names = names
        self.own = OwnTables(names)
        self.extra_columns = extra_columns
        self.version = sa.table(names.version, sa.column("version_num"), schema=names.schema)

    def wanted(self, ref: TableRef) -> list[Column]:
        if ref.kind == "group":
            return [*TaskSet._columns.values()]
        return [*TaskExtended._columns.values(), *self.extra_columns]

    def read_version(self, connection: sa.Connection) -> Layout:
        """One query if the version table says that all is well, and else a look."""
        try:
            layout, noted = self._recorded(connection)
        except exc.DBAPIError as error:
            if error.connection_invalidated:
                raise
            connection.rollback()
            return self.reflect(connection)
        complete = layout.light >= LIGHT[-1] and len(noted) == len(self.names.refs)
        if complete and not layout.can_distribute and not self.extra_columns:
            return layout
        return self.reflect(connection)

    def reflect(self, connection: sa.Connection) -> Layout:
        """What the catalog says. Raises SchemaError if a table is someone else's."""
        names, own = self.names, self.own
        missing: list[str] = []
        # The record first: whatever it tells of was done before the catalog is read.
        for table in (self.version, own.adoption, own.chords, own.members):
            have = columns_of(connection, names.schema, table.name)
            lacks = [f"{table.fullname}.{name}" for name in table.c.keys() if name not in have]  # noqa: SIM118
            missing += lacks if have else [table.fullname]
        has_record = not {self.version.fullname, own.adoption.fullname} & set(missing)
        layout, noted = self._recorded(connection) if has_record else (Layout(), set())
        absent, usable = {}, layout.light >= COLUMNS
        for ref in names.refs:
            have = columns_of(connection, ref.schema, ref.name)
            refuse_foreign(ref, have)
            if not have:
                missing.append(str(ref))
                continue
            if has_record and ref.kind not in noted:
                missing.append(f"the record of {ref} in {own.adoption.fullname}")
            if ref.kind in layout.sequenced and not sa.inspect(connection).has_sequence(
                ref.sequence, ref.schema
            ):
                missing.append(f"the sequence {ref.sequence}")
            if gone := {each.key for each in self.wanted(ref) if each.name.lower() not in have}:
                absent[ref.kind] = frozenset(gone)
                usable &= gone <= OPTIONAL_COLUMNS
        admin = dialect_for(connection.dialect.name).admin
        return replace(
            layout,
            absent=absent,
            missing=tuple(missing),
            usable=usable and not missing,
            distributed=layout.can_distribute and admin.is_distributed(connection, names),
        )

    def _recorded(self, connection: sa.Connection) -> tuple[Layout, set[str]]:
        """The record, and the kinds of table in it."""
        adoption, admin = self.own.adoption, dialect_for(connection.dialect.name).admin
        rows = connection.execute(
            sa.select(
                self.version.c.version_num,
                adoption.c.kind,
                adoption.c.uses_sequence,
                admin.can_distribute().label("can_distribute"),
            )
            .select_from(self.version.join(adoption, sa.true()))
            .where(adoption.c.kind.in_([ref.kind for ref in self.names.refs]))
        ).all()
        light, heavy = (
            max((row[0] for row in rows if row[0].startswith(branch)), default="")
            for branch in ("light", "heavy")
        )
        sequenced = frozenset(row.kind for row in rows if row.uses_sequence)
        can_distribute = any(row.can_distribute for row in rows)
        layout = Layout(light, heavy, sequenced, can_distribute=can_distribute)
        return layout, {row.kind for row in rows}
