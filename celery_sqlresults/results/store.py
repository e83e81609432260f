"""One app's tables of results and groups, and the statements that read them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import Any, TypeVar, cast

import sqlalchemy as sa
from celery import states

from ..config import TableRef
from ..db import CompiledStatement, Database
from ..db.dialects import Citus, Dialect
from ..encoding.metas import Row, checksum
from ..models import Model, Task, TaskExtended, TaskSet
from ..schema import Layout, Schema
from .writing import ExtraUpdate, Writer

T = TypeVar("T")

_OWN_COLUMNS = {*TaskExtended._columns, *TaskSet._columns}
_IDS_A_STATEMENT = 5000  # so that each is quick


def chunks(items: Sequence[T], size: int) -> Iterator[Sequence[T]]:
    return (items[start : start + size] for start in range(0, len(items), size))


class Store:
    """Each method makes one attempt; the caller decides about another."""

    def __init__(
        self,
        database: Database,
        schema: Schema,
        models: tuple[type[Task], type[TaskSet]],
        auto_migrate: bool,
    ) -> None:
        self.database = database
        self.schema = schema
        self.channel = f"sqlresults_{checksum(str(schema.names.task), None)}"
        self._models = models
        self._auto_migrate = auto_migrate
        self._built: tuple[Layout, ResultTable, ResultTable] | None = None

    @property
    def layout(self) -> Layout:
        if self.schema.known is None:
            return self.database.in_time(partial(self.schema.layout, self._auto_migrate))
        return self.schema.layout(self._auto_migrate)

    def repair(self) -> None:
        """Look at the tables again, since they may not be as they were."""
        self.database.in_time(partial(self.schema.recheck, self._auto_migrate))

    @property
    def dialect(self) -> Dialect:
        """The one to write statements in."""
        return Citus() if self.layout.distributed else self.database.dialect

    @property
    def tasks(self) -> "ResultTable":
        return self._tables()[1]

    @property
    def groups(self) -> "ResultTable":
        return self._tables()[2]

    def _tables(self) -> "tuple[Layout, ResultTable, ResultTable]":
        layout, built, names = self.layout, self._built, self.schema.names
        if built is None or built[0] is not layout:
            rows = partial(ResultTable, self.database, self.dialect, self.schema, layout)
            built = self._built = (
                layout,
                rows(names.task, self._models[0], self.channel),
                rows(names.group, self._models[1], None),
            )
        return built


class ResultTable:
    """A table of results or of groups, as it stands in the database."""

    def __init__(
        self,
        database: Database,
        dialect: Dialect,
        schema: Schema,
        layout: Layout,
        ref: TableRef,
        model: type[Model],
        channel: str | None,
    ) -> None:
        self._database = database
        self._chunk = min(dialect.max_ids, _IDS_A_STATEMENT)
        self.ref = ref
        absent, sequenced = layout.lacks(ref.kind), ref.kind in layout.sequenced
        self.table = table = sa.Table(
            ref.name,
            sa.MetaData(),
            sa.Column("id", sa.BigInteger, primary_key=True, autoincrement=not sequenced),
            *(column._copy() for key, column in model._columns.items() if key not in absent),
            schema=ref.schema,
            implicit_returning=False,
        )
        self.key = table.c[ref.key]
        self.columns = [column for column in table.c if column.key != "id"]
        self._keys = [column.key for column in self.columns]
        self.new_id = {"id": dialect.next_id(ref.schema, ref.sequence)} if sequenced else {}
        # A subclass's columns may have types and defaults that only SQLAlchemy can apply.
        plain = set(self._keys) <= _OWN_COLUMNS
        compiled = partial(CompiledStatement, database, plain=plain)
        wanted, among = sa.bindparam("wanted", type_=self.key.type), dialect.among(self.key, "ids")
        self._select_one = compiled(sa.select(*self.columns).where(self.key == wanted))
        self._select_key = compiled(sa.select(self.key).where(self.key == wanted))
        self._select_many = compiled(sa.select(*self.columns).where(among))
        self._delete = compiled(sa.delete(table).where(dialect.equals(self.key, wanted)))
        if "status" in table.c:
            ready = table.c.status.in_([sa.literal_column(f"'{s}'") for s in states.READY_STATES])
            # Wrapped, or the planner may choose the index on status.
            is_ready = sa.case((ready, sa.literal_column("1"))).is_not(None)
            self._select_ready = compiled(sa.select(*self.columns).where(among, is_ready))
            self._select_states = compiled(
                sa.select(self.key, table.c.status).where(among, is_ready)
            )
        self._writer = Writer(
            database, dialect, schema, layout, ref, table, self.new_id, channel, plain
        )

    def as_row(self, values: Sequence[object]) -> Row:
        return cast(Row, dict(zip(self._keys, values, strict=False)))

    def read(self, key: str) -> Row | None:
        for values in self._select_one.run({"wanted": key}).rows:
            # An adopted table's collation may also match another spelling of the key.
            if (row := self.as_row(values)).get(self.ref.key) == key:
                return row
        return None

    def read_many(self, keys: Collection[str], *, only_ready: bool = False) -> dict[str, Row]:
        select, at = (
            self._select_ready if only_ready else self._select_many,
            self._keys.index(self.ref.key),
        )
        return {values[at]: self.as_row(values) for values in self._each(select, keys, at)}

    def ready_states(self, keys: Collection[str]) -> dict[str, str]:
        """The states of those that have finished."""
        return {found[0]: found[1] for found in self._each(self._select_states, keys, 0)}

    def _each(
        self, select: CompiledStatement, keys: Collection[str], at: int
    ) -> Iterator[Sequence[Any]]:
        wanted = set(keys)
        for ids in chunks(list(wanted), self._chunk):
            yield from (values for values in select.run({"ids": ids}).rows if values[at] in wanted)

    def exists(self, key: str) -> bool:
        return any(row[0] == key for row in self._select_key.run({"wanted": key}).rows)

    def delete(self, key: str) -> None:
        self._delete.run({"wanted": key})

    def write(
        self,
        values: Mapping[str, object],
        *,
        replace: bool = True,
        as_of: datetime | None = None,
        extra_update: ExtraUpdate | None = None,
    ) -> int | None:
        """Insert a row, or update it unless it holds a SUCCESS. Columns not given are kept.

        A write that was delayed says `as_of` when, and then leaves a newer outcome alone too.
        If `along` could be part of the same statement, this returns how many rows that changed.
        """
        return self._writer.write(values, replace, as_of, extra_update)
