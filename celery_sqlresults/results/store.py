"""The statements on results and groups, built once for each state of the tables."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import sqlalchemy as sa
from celery.exceptions import BackendStoreError
from sqlalchemy import exc

from ..config.names import Place
from ..db.database import Database
from ..db.dialects import Citus, Dialect, Fault, notices
from ..db.dialects.generic import Expression
from ..db.hot import Answer, Hot
from ..encoding.metas import checksum
from ..errors import MIGRATE, ValueTooLargeError, describe
from ..models import Model, Task, TaskExtended, TaskSet, utcnow
from ..schema.state import Layout, Schema

T = TypeVar("T")
Row = dict[str, Any]

_CLASH_ATTEMPTS = 10
_OWN_COLUMNS = {*TaskExtended._columns, *TaskSet._columns}
_ZERO: Expression = sa.literal_column("0")
_ONE: Expression = sa.literal_column("1")


def chunks(items: Sequence[T], size: int) -> Iterator[Sequence[T]]:
    return (items[start : start + size] for start in range(0, len(items), size))


class Store:
    """One app's tables. Each method makes one attempt; the caller decides about another."""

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
        self._built: tuple[Layout, Rows, Rows] | None = None

    @property
    def layout(self) -> Layout:
        return self.schema.layout(self._auto_migrate)

    @property
    def dialect(self) -> Dialect:
        """The one to write statements in."""
        return Citus() if self.layout.distributed else self.database.dialect

    @property
    def tasks(self) -> "Rows":
        return self._tables()[1]

    @property
    def groups(self) -> "Rows":
        return self._tables()[2]

    def _tables(self) -> "tuple[Layout, Rows, Rows]":
        layout, built, names = self.layout, self._built, self.schema.names
        if built is None or built[0] is not layout:
            built = self._built = (
                layout,
                Rows(self.database, layout, names.task, self._models[0], self.channel),
                Rows(self.database, layout, names.group, self._models[1]),
            )
        return built


class Rows:
    """A table of results or of groups, as it stands in the database."""

    def __init__(
        self,
        database: Database,
        layout: Layout,
        place: Place,
        model: type[Model],
        channel: str | None = None,
    ) -> None:
        self._database = database
        self._dialect = dialect = database.dialect
        self._layout = layout
        self._channel = channel
        self.place = place
        absent = layout.lacks(place.kind)
        self.table = table = sa.Table(
            place.name,
            sa.MetaData(),
            sa.Column("id", sa.BigInteger, primary_key=True),
            *(column._copy() for key, column in model._columns.items() if key not in absent),
            schema=place.schema,
            implicit_returning=False,
        )
        self.key = table.c[place.key]
        self.columns = [column for column in table.c if column.key != "id"]
        self._keys = [column.key for column in self.columns]
        self.new_id = (
            {"id": dialect.next_id(place.schema, place.sequence)}
            if place.kind in layout.sequenced
            else {}
        )
        wanted: Expression = sa.bindparam("wanted", type_=self.key.type)
        self._is_wanted = dialect.equals(self.key, wanted)
        # A subclass's columns may have types and defaults that only SQLAlchemy can apply.
        self._hot = partial(Hot, database, plain=set(self._keys) <= _OWN_COLUMNS)
        self._select_one = self._hot(sa.select(*self.columns).where(self.key == wanted))
        self._select_many = sa.select(*self.columns).where(dialect.among(self.key, "ids"))
        self._probe = self._hot(sa.select(self.key, self._is_open()).where(self.key == wanted))
        self._delete = sa.delete(table).where(self._is_wanted)
        can_notify = channel and dialect.can_notify
        self._notify = Hot(database, notices.notification(str(channel))) if can_notify else None
        self._statements: dict[tuple[str, ...], Hot] = {}

    def as_row(self, values: Sequence[Any]) -> Row:
        return dict(zip(self._keys, values, strict=False))

    def read(self, key: str) -> Row | None:
        found = self._database.run(lambda c: self._select_one.run(c, {"wanted": key})).rows
        # An adopted table's collation may also match another spelling of the key.
        return next((row for row in map(self.as_row, found) if row[self.place.key] == key), None)

    def read_many(self, keys: Collection[str]) -> dict[str, Row]:
        def select(connection: sa.Connection) -> list[Any]:
            return [
                values
                for ids in chunks(list(keys), self._dialect.max_ids)
                for values in connection.execute(self._select_many, {"ids": ids}).all()
            ]

        wanted, key = set(keys), self.place.key
        found = map(self.as_row, self._database.run(select) if wanted else ())
        return {row[key]: row for row in found if row[key] in wanted}

    def exists(self, key: str) -> bool:
        found = self._database.run(lambda c: self._probe.run(c, {"wanted": key})).rows
        return any(row[0] == key for row in found)

    def delete(self, key: str) -> None:
        self._database.run(lambda connection: connection.execute(self._delete, {"wanted": key}))

    def write(self, values: Mapping[str, Any], *, replace: bool = True) -> None:
        """Insert a row, or update it unless it holds a SUCCESS. Columns not given are kept."""
        now = utcnow()
        given = {
            **values,
            "date_done": now,
            "date_written": now,
            "checksum": checksum(values.get("status"), values.get("result")),
        }
        row = {key: given[key] for key in self._keys if key in given}
        try:
            self._database.run(lambda connection: self._write(connection, row, replace))
        except UnicodeEncodeError as error:
            message = f"The encoding of {self.place}, {error.encoding}, cannot hold some text."
            raise ValueTooLargeError(message) from None
        except exc.DBAPIError as error:
            if (explained := self._explain(error)) is None:
                raise
            raise explained from error

    def _write(self, connection: sa.Connection, row: Row, replace: bool) -> None:
        # An upsert draws an id even when it updates, which a 32-bit column cannot afford.
        can_upsert = replace and self._dialect.can_upsert and not self._layout.heavy_pending
        for attempts_left in reversed(range(_CLASH_ATTEMPTS)):
            try:
                if can_upsert:
                    written = self._built("upsert", row).run(connection, row)
                else:
                    written = self._look_then_write(connection, row, replace)
                break
            except (exc.IntegrityError, exc.DataError) as error:
                # Another row has the key, or the id that was drawn.
                taken = self._dialect.classify(error) is Fault.OUT_OF_IDS and can_upsert
                if not (attempts_left and (taken or isinstance(error, exc.IntegrityError))):
                    raise
        if self._notify and written.rows and written.rows[0][0]:  # someone is listening
            self._notify.run(connection, {"task_id": row[self.place.key]})

    def _look_then_write(self, connection: sa.Connection, row: Row, replace: bool) -> Answer:
        key = row[self.place.key]
        for _ in range(_CLASH_ATTEMPTS):
            if not (found := self._probe.run(connection, {"wanted": key}).rows):
                return self._built("insert", row).run(connection, row)
            stored_key, is_open = found[0]
            if stored_key != key:
                raise BackendStoreError(
                    f"{self.place} already has the id {stored_key!r}, and cannot tell {key!r} from "
                    f"it until {MIGRATE} has run."
                )
            if not (replace and is_open):
                return Answer((), 0)
            changes = {f"new_{name}": value for name, value in row.items()}
            written = self._built("update", row).run(connection, changes | {"wanted": key})
            if written.rowcount:  # or else it was deleted or succeeded just now
                return written
        raise BackendStoreError(f"{self.place} keeps ignoring the update of {key!r}.")

    def _is_open(self) -> Expression:
        """1 if the row may be replaced, else 0."""
        if "status" not in self.table.c:
            return _ONE
        succeeded = self._dialect.equals(self.table.c.status, sa.literal_column("'SUCCESS'"))
        return sa.case((succeeded, _ZERO), else_=_ONE)

    def _merge(self, name: str, proposed: Expression) -> Expression:
        if name == "date_created":
            return sa.func.coalesce(self.table.c.date_created, proposed)
        return proposed

    def _built(self, kind: str, row: Row) -> Hot:
        key = (kind, *row)
        if key not in self._statements:
            self._statements[key] = self._build(kind, list(row))
        return self._statements[key]

    def _build(self, kind: str, names: list[str]) -> Hot:
        table, is_open = self.table, self._is_open() == _ONE
        changed = [name for name in names if name != self.place.key]
        statement: Any
        if kind == "update":
            new = {name: sa.bindparam(f"new_{name}", type_=table.c[name].type) for name in changed}
            changes = {name: self._merge(name, value) for name, value in new.items()}
            statement = sa.update(table).where(self._is_wanted, is_open).values(changes)
        else:
            statement = (
                sa.insert(table)
                if kind == "insert"
                else self._dialect.upsert(table, self.place.key, changed, self._merge, is_open)
            )
            statement = statement.values(self.new_id).inline()
        listening = notices.anyone_listening(str(self._channel)) if self._notify else None
        if listening is not None:
            statement = statement.returning(listening)
        return self._hot(statement, () if kind == "update" else names)

    def _explain(self, error: exc.DBAPIError) -> Any:
        fault = self._dialect.classify(error)
        advice = f" Run {MIGRATE} to widen it." if self._layout.heavy_pending else ""
        if fault is Fault.TOO_LARGE:
            return ValueTooLargeError(
                f"A value does not fit {self.place}: {describe(error)}.{advice}"
            )
        if fault is Fault.OUT_OF_IDS and advice:
            return BackendStoreError(f"{self.place} is out of ids: {describe(error)}.{advice}")
        return None
