"""One app's tables of results and groups, and the statements that read them."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import sqlalchemy as sa
from celery import states

from ..config import TableRef
from ..db import CompiledStatement, Database
from ..db.dialects import Citus, Dialect
from ..db.sqlalchemy_internals import copy_column
from ..encoding.metas import Row, checksum
from ..models import Model, Task, TaskExtended, TaskSet
from ..schema import Layout, Schema
from .writing import RowWriter

T = TypeVar("T")

_OWN_COLUMNS = {*TaskExtended._columns, *TaskSet._columns}
_IDS_PER_STATEMENT = 5000  # so that each is quick
_NOT_READ = ("message", "message_checksum")  # only a retry needs them
# How many bytes of one column a wait fetches along with the states, over all its rows.
_INLINE_BYTES = 32 * 2**10


def chunks(items: Sequence[T], size: int) -> Iterator[Sequence[T]]:
    return (items[start : start + size] for start in range(0, len(items), size))


class Store:
    """The two tables, as they are now. Nothing here retries: that is left to the caller."""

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
            return self.database.within_deadline(partial(self.schema.layout, self._auto_migrate))
        return self.schema.layout(self._auto_migrate)

    def repair(self) -> None:
        """Read the catalog again after a statement has failed, and repair what is light."""
        self.database.within_deadline(partial(self.schema.recheck, self._auto_migrate))

    @property
    def dialect(self) -> Dialect:
        """The dialect that statements are written in."""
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


class _SelectByKey(NamedTuple):
    """A query in two forms, since PostgreSQL plans anew each time for a short list of keys."""

    one: CompiledStatement
    many: CompiledStatement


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
        self._chunk = min(dialect.max_ids, _IDS_PER_STATEMENT)
        self.ref = ref
        absent, sequenced = layout.lacks(ref.kind), ref.kind in layout.sequenced
        self.table = table = sa.Table(
            ref.name,
            sa.MetaData(),
            sa.Column("id", sa.BigInteger, primary_key=True, autoincrement=not sequenced),
            *(copy_column(column) for key, column in model._columns.items() if key not in absent),
            schema=ref.schema,
            implicit_returning=False,
        )
        self.key = table.c[ref.key]
        self.columns = [column for column in table.c if column.key != "id"]
        read = [column for column in self.columns if column.key not in _NOT_READ]
        self._keys = [column.key for column in read]
        self.new_id = {"id": dialect.next_id(ref.schema, ref.sequence)} if sequenced else {}
        # A subclass's columns may have types and defaults that only SQLAlchemy can apply.
        plain = set(self._keys) <= _OWN_COLUMNS
        compiled = partial(CompiledStatement, database, plain_types=plain)
        wanted, among = sa.bindparam("wanted", type_=self.key.type), dialect.among(self.key, "ids")

        def by_key(query: sa.Select[Any]) -> _SelectByKey:
            return _SelectByKey(
                compiled(query.where(self.key == wanted)), compiled(query.where(among))
            )

        self._select_key = compiled(sa.select(self.key).where(self.key == wanted))
        self._select = by_key(sa.select(*read))
        self._delete = compiled(sa.delete(table).where(dialect.equals(self.key, wanted)))
        if "status" in table.c:
            ready = table.c.status.in_([sa.literal_column(f"'{s}'") for s in states.READY_STATES])
            # Wrapped, or the planner may choose the index on status.
            is_ready = sa.case((ready, sa.literal_column("1"))).is_not(None)
            self._select_ready = by_key(sa.select(*read).where(is_ready))
            inline = sa.select(*_unless_large(read))
            self._select_inline = by_key(inline)
            self._select_inline_ready = by_key(inline.where(is_ready))
            self._select_states = by_key(sa.select(self.key, table.c.status).where(is_ready))
        self.writer = RowWriter(
            database, dialect, schema, layout, ref, table, self.new_id, channel, plain
        )

    def as_row(self, values: Sequence[object]) -> Row:
        return cast(Row, dict(zip(self._keys, values, strict=False)))

    def read(self, key: str) -> Row | None:
        for values in self._select.one.run({"wanted": key}).rows:
            # An adopted table's collation may also match another spelling of the key.
            if (row := self.as_row(values)).get(self.ref.key) == key:
                return row
        return None

    def read_many(self, keys: Collection[str], *, only_ready: bool = False) -> dict[str, Row]:
        select = self._select_ready if only_ready else self._select
        at = self._keys.index(self.ref.key)
        return {values[at]: self.as_row(values) for values in self._each(select, keys, at)}

    def read_small(
        self, keys: Collection[str], *, only_ready: bool
    ) -> tuple[dict[str, Row], dict[str, str]]:
        """The rows that are quick to fetch, and the states of those that may not be."""
        select = self._select_inline_ready if only_ready else self._select_inline
        largest, at = max(_INLINE_BYTES // max(len(keys), 1), 256), self._keys.index(self.ref.key)
        small, large = {}, {}
        for values in self._each(select, keys, at, largest=largest):
            if values[-1]:
                large[values[at]] = self.as_row(values)["status"]
            else:
                small[values[at]] = self.as_row(values)
        return small, large

    def ready_states(self, keys: Collection[str]) -> dict[str, str]:
        """The states of those that have finished."""
        return {found[0]: found[1] for found in self._each(self._select_states, keys, 0)}

    def _each(
        self, select: _SelectByKey, keys: Collection[str], at: int, **parameters: object
    ) -> Iterator[Sequence[Any]]:
        """`at` is the place of the key in a row. A collation may match other spellings of it."""
        wanted = set(keys)
        for ids in chunks(list(wanted), self._chunk):
            if len(ids) == 1:
                found = select.one.run({"wanted": ids[0], **parameters})
            else:
                found = select.many.run({"ids": ids, **parameters})
            yield from (values for values in found.rows if values[at] in wanted)

    def exists(self, key: str) -> bool:
        return any(row[0] == key for row in self._select_key.run({"wanted": key}).rows)

    def delete(self, key: str) -> None:
        self._delete.run({"wanted": key})


def _unless_large(columns: list[sa.Column[Any]]) -> list[sa.ColumnElement[Any]]:
    """The columns, with NULL for a value over the bound `largest`, and last whether any was."""
    largest = sa.bindparam("largest", type_=sa.Integer)
    is_large = {
        column.key: sa.func.length(column) > largest
        for column in columns
        if isinstance(column.type, sa.LargeBinary) or column.key == "traceback"
    }
    selected = [
        sa.type_coerce(sa.case((is_large[column.key], sa.null()), else_=column), column.type)
        if column.key in is_large
        else column
        for column in columns
    ]
    return [*selected, sa.case((sa.or_(*is_large.values()), sa.literal_column("1")))]
