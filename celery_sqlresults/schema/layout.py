"""What state the tables are in, and how to find out. Nothing here changes them or needs Alembic."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.engine.interfaces import ReflectedColumn

from ..config.names import Names, TableRef
from ..errors import SchemaError
from ..models import OPTIONAL_COLUMNS, OwnTables, TaskExtended, TaskSet
from .catalog import Catalog
from .revisions import COLUMNS, HEAVY, INDEXES, LIGHT, WIDTHS

Column = sa.Column[Any]

# The columns that every release of Celery has given its tables.
CELERY_COLUMNS = {
    "task": {"id", "task_id", "result", "date_done", "status", "traceback"},
    "group": {"id", "taskset_id", "result", "date_done"},
}
# The adoption table has a row of this kind while workers on `db+` may still use the tables.
ROLLOUT = "rollout"
_NOT_BYTES = (sa.String, sa.JSON, sa.Integer, sa.Numeric, sa.Boolean)


@dataclass(frozen=True)
class Layout:
    """The state of the tables at one moment. A "kind" is "task" or "group", Celery's two tables."""

    # The last revision recorded on each branch. Light ones run at start-up, heavy ones by command.
    light: str = ""
    heavy: str = ""
    # The kinds whose ids come from Celery's sequence, and not from the column itself.
    sequenced: frozenset[str] = frozenset()
    # The columns that each kind lacks. Statements leave them out.
    absent: Mapping[str, frozenset[str]] = field(default_factory=dict)
    # Tables, sequences and columns of the backend's own tables that should be there and are not.
    missing: tuple[str, ...] = ()
    # Whether a process may run on the tables as they are: only optional columns are absent.
    usable: bool = True
    # Whether the server has Citus, and whether that has sharded the tables.
    can_distribute: bool = False
    distributed: bool = False
    # Whether the server is one of Citus's worker nodes, which take no DDL.
    on_worker_node: bool = False

    # Only `LayoutReader.reflect` fills these two. No statement is built from them, so they do not
    # make two layouts differ.
    # The columns of each kind's indexes, until the revision that builds them all is recorded.
    indexes: Mapping[str, Sequence[Sequence[str | None]]] = field(
        default_factory=dict, compare=False
    )
    # The kinds whose ids have only 32 bits.
    narrow_ids: frozenset[str] = field(default=frozenset(), compare=False)

    @property
    def heavy_pending(self) -> bool:
        """Whether the tables have yet to be widened."""
        return self.heavy < WIDTHS

    @property
    def light_done(self) -> bool:
        """Whether start-up has nothing left to change."""
        return self.usable and self.light >= LIGHT[-1] and not self.absent

    @property
    def is_final(self) -> bool:
        """Whether `migrate` has nothing left to change."""
        is_migrated = self.heavy >= HEAVY[-1] and not self.absent
        return is_migrated and self.distributed == self.can_distribute

    def lacks(self, kind: str) -> frozenset[str]:
        return self.absent.get(kind, frozenset())

    def has_index(self, kind: str, *columns: str) -> bool:
        """Whether an index starts with these columns, which must be those of one in heavy_0001."""
        return self.heavy >= INDEXES or any(
            tuple(index[: len(columns)]) == columns for index in self.indexes.get(kind, ())
        )


def refuse_foreign_table(ref: TableRef, columns: Mapping[str, ReflectedColumn]) -> None:
    """Raise SchemaError if the table of this name does not hold Celery's results."""
    # A table with our checksum column was adopted once, so any other column can be added again.
    needed = {"id", ref.key} if "checksum" in columns else CELERY_COLUMNS[ref.kind]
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


class LayoutReader:
    """Compares the database with the models, including a subclass's `extra_columns`."""

    def __init__(self, names: Names, extra_columns: Sequence[Column]) -> None:
        self.names = names
        self.own = OwnTables(names)
        self.extra_columns = extra_columns
        self.version = sa.table(names.version, sa.column("version_num"), schema=names.schema)

    def wanted_columns(self, ref: TableRef) -> list[Column]:
        if ref.kind == "group":
            return [*TaskSet._columns.values()]
        return [*TaskExtended._columns.values(), *self.extra_columns]

    def read_version(self, connection: sa.Connection) -> Layout:
        """Trust the version table if it is up to date, which takes one query. Otherwise reflect."""
        try:
            layout, adopted = self._read_recorded(Catalog(connection, self.names))
        except exc.DBAPIError as error:
            if error.connection_invalidated:
                raise
            connection.rollback()
            return self.reflect(connection)
        is_current = layout.light >= LIGHT[-1] and len(adopted) == len(self.names.refs)
        # No revision records a subclass's columns, or that Citus has distributed the tables.
        if is_current and not layout.can_distribute and not self.extra_columns:
            return layout
        return self.reflect(connection)

    def reflect(self, connection: sa.Connection) -> Layout:
        """What the catalog says. Raises SchemaError if a table is someone else's."""
        catalog = Catalog(connection, self.names)
        adoption = self.own.adoption.fullname
        missing = self._missing_from_own_tables(catalog)
        # The version is read before Celery's tables. The other way round, a process migrating in
        # between would make it look as if recorded columns had been dropped.
        has_record = not {self.version.fullname, adoption} & set(missing)
        layout, adopted = self._read_recorded(catalog) if has_record else (Layout(), set())
        absent, indexes, narrow_ids = {}, {}, set()
        for ref in self.names.refs:
            present = catalog.columns(ref)
            refuse_foreign_table(ref, present)
            if not present:
                missing.append(str(ref))
                continue
            if has_record and ref.kind not in adopted:
                missing.append(f"the record of {ref} in {adoption}")
            if ref.kind in layout.sequenced and not catalog.has_sequence(ref):
                missing.append(f"the sequence {ref.sequence}")
            wanted = self.wanted_columns(ref)
            if lacks := {each.key for each in wanted if each.name.lower() not in present}:
                absent[ref.kind] = frozenset(lacks)
            if not isinstance(present["id"]["type"], catalog.admin.wide_integers):
                narrow_ids.add(ref.kind)
            if layout.heavy < INDEXES:
                found = catalog.indexes(ref.schema, ref.name)
                indexes[ref.kind] = [index["column_names"] for index in found if index["valid"]]
        lacks_only_optional = all(lacks <= OPTIONAL_COLUMNS for lacks in absent.values())
        return replace(
            layout,
            absent=absent,
            missing=tuple(missing),
            usable=layout.light >= COLUMNS and lacks_only_optional and not missing,
            distributed=layout.can_distribute
            and catalog.admin.is_distributed(connection, self.names.tables()),
            on_worker_node=catalog.admin.is_worker_node(connection),
            indexes=indexes,
            narrow_ids=frozenset(narrow_ids),
        )

    def _missing_from_own_tables(self, catalog: Catalog) -> list[str]:
        missing = []
        for table in (self.version, self.own.adoption, self.own.chords, self.own.members):
            if present := catalog.table_columns(table.schema, table.name):
                lacks = [column.name for column in table.c if column.name not in present]
                missing += [f"{table.fullname}.{name}" for name in lacks]
            else:
                missing.append(table.fullname)
        return missing

    def _read_recorded(self, catalog: Catalog) -> tuple[Layout, set[str]]:
        """What the version and adoption tables say, and the kinds that the second has a row for."""
        adoption = self.own.adoption
        rows = catalog.rows(
            sa.select(
                self.version.c.version_num,
                adoption.c.kind,
                adoption.c.uses_sequence,
                catalog.admin.can_distribute().label("can_distribute"),
            )
            .select_from(self.version.join(adoption, sa.true()))
            .where(adoption.c.kind.in_([ref.kind for ref in self.names.refs]))
        )
        versions = {row.version_num for row in rows}
        layout = Layout(
            light=max((each for each in versions if each.startswith("light")), default=""),
            heavy=max((each for each in versions if each.startswith("heavy")), default=""),
            sequenced=frozenset(row.kind for row in rows if row.uses_sequence),
            can_distribute=any(row.can_distribute for row in rows),
        )
        return layout, {row.kind for row in rows}
