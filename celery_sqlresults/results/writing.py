"""The statements that write a row, built once for each set of columns."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any, NamedTuple, cast

import sqlalchemy as sa
from celery import states
from celery.exceptions import BackendStoreError
from sqlalchemy import exc

from ..config import TableRef
from ..db import CompiledStatement, Database, StatementResult
from ..db.dialects import Dialect, ErrorKind, notifications
from ..db.dialects.generic import Expression
from ..encoding.metas import checksum
from ..errors import MIGRATE, ValueTooLargeError, describe
from ..models import utcnow
from ..schema import Layout, Schema
from .notifying import Notifier

_CLASH_ATTEMPTS = 10
_ZERO: Expression = sa.literal_column("0")
_ONE: Expression = sa.literal_column("1")
_ROUNDING = timedelta(seconds=1)  # on MySQL date_done holds whole seconds


class ExtraUpdate(NamedTuple):
    """An update of another table that should share the write's statement and its commit."""

    statement: sa.Update
    parameters: Mapping[str, object]


class _Shape(NamedTuple):
    """What tells one statement from another."""

    columns: tuple[str, ...]
    is_late: bool
    asks: bool  # whether it returns if anyone awaits the task
    extra_update: sa.Update | None


class Writer:
    def __init__(
        self,
        database: Database,
        dialect: Dialect,
        schema: Schema,
        layout: Layout,
        ref: TableRef,
        table: sa.Table,
        new_id: Mapping[str, Expression],
        channel: str | None,
        plain: bool,
    ) -> None:
        self._database = database
        self._dialect = dialect
        self._schema = schema
        self._place = ref
        self._table = table
        self._columns = {column.key for column in table.c} - {"id"}
        self._new_id = new_id
        self._plain = plain
        self._is_narrow = layout.heavy_pending
        self._notifier = Notifier(database, channel) if channel and dialect.can_notify else None
        self._statements: dict[tuple[str, _Shape], CompiledStatement] = {}

    def write(
        self,
        values: Mapping[str, object],
        replace: bool,
        as_of: datetime | None,
        extra_update: ExtraUpdate | None,
    ) -> int | None:
        moment, key = as_of or utcnow(), cast(str, values[self._place.key])
        row: dict[str, Any] = {**values, "date_done": moment, "date_written": moment}
        if "date_described" in row:  # how a search knows that its columns are not stale
            row["date_described"] = moment
        row["checksum"] = checksum(row.get("status"), row.get("result"))
        columns = tuple([name for name in row if name in self._columns])
        parameters = {f"new_{name}": row[name] for name in columns}
        # An upsert draws an id even when it updates, which a 32-bit column cannot afford.
        upserts = replace and self._dialect.can_upsert and not self._is_narrow
        extra_update = (
            extra_update if upserts and self._plain and self._dialect.can_chain_writes else None
        )
        notifier, asks = self._notifier, False
        if notifier and self._dialect.is_pooled is False:
            parameters["task_key"], asks = notifier.key(key), True
        if as_of:
            parameters |= {"as_of": as_of, "as_of_rounded": as_of + _ROUNDING}
        if extra_update:
            parameters |= extra_update.parameters
        shape = _Shape(
            columns, as_of is not None, asks, extra_update.statement if extra_update else None
        )
        try:
            written = self._despite_clashes(shape, parameters, key, upserts, replace)
        except UnicodeEncodeError as error:
            message = f"The encoding of {self._place}, {error.encoding}, cannot hold some text."
            raise ValueTooLargeError(message) from None
        except exc.DBAPIError as error:
            if (explained := self._explain(error)) is None:
                raise
            raise explained from error
        if notifier:
            notifier.tell(key, bool(written.rows and written.rows[0][0]) if asks else None)
        return int(written.rows[0][1]) if extra_update else None

    def _despite_clashes(
        self, shape: _Shape, parameters: dict[str, object], key: str, upserts: bool, replace: bool
    ) -> StatementResult:
        clashes = 0
        while True:
            try:
                if upserts:
                    return self._built("upsert", shape).run(parameters)
                return self._look_then_write(shape, parameters, key, replace)
            except exc.DBAPIError as error:
                # Another row has the key, or the id that was drawn.
                taken = upserts and self._dialect.classify(error) is ErrorKind.OUT_OF_IDS
                clashes += 1
                if clashes == _CLASH_ATTEMPTS or not (
                    taken or isinstance(error, exc.IntegrityError)
                ):
                    raise
            if clashes > 1:  # no race is lost twice, so the ids are behind the table's
                self._database.run(lambda c: self._schema.catch_up_ids(c, self._place))

    def _look_then_write(
        self, shape: _Shape, parameters: dict[str, object], key: str, replace: bool
    ) -> StatementResult:
        where = {name: parameters[name] for name in parameters if name.startswith("as_of")}
        where["wanted"] = key
        for _ in range(_CLASH_ATTEMPTS):
            if not (found := self._built("probe", shape).run(where).rows):
                given = {name: parameters[name] for name in parameters if name not in where}
                return self._built("insert", shape).run(given)
            stored_key, is_open = found[0]
            if stored_key != key:
                raise BackendStoreError(
                    f"{self._place} already has the id {stored_key!r}, and cannot tell {key!r} "
                    f"from it until {MIGRATE} has run."
                )
            if not (replace and is_open):
                return StatementResult((), 0)
            written = self._built("update", shape).run(parameters | where)
            if written.rowcount:  # or else it was deleted or succeeded just now
                return written
        raise BackendStoreError(f"{self._place} keeps ignoring the update of {key!r}.")

    def _built(self, kind: str, shape: _Shape) -> CompiledStatement:
        if (compiled := self._statements.get((kind, shape))) is None:
            statement, upsert = self._build(kind, shape), kind == "upsert"
            # It asks only on a direct connection to plain PostgreSQL.
            shares = upsert and shape.asks
            compiled = CompiledStatement(
                self._database, statement, plain=self._plain, upsert=upsert, shares_commits=shares
            )
            self._statements[kind, shape] = compiled
        return compiled

    def _build(self, kind: str, shape: _Shape) -> sa.ReturnsRows:
        table, key, is_open = self._table, self._table.c[self._place.key], self._is_open(shape)
        wanted = sa.bindparam("wanted", type_=key.type)
        if kind == "probe":
            return sa.select(key, is_open).where(key == wanted)
        new = {
            name: sa.bindparam(f"new_{name}", type_=table.c[name].type) for name in shape.columns
        }
        changed = [name for name in new if name != key.key]
        statement: sa.Insert | sa.Update
        if kind == "update":
            changes = {name: self._merge(name, new[name]) for name in changed}
            statement = sa.update(table).values(changes)
            statement = statement.where(self._dialect.equals(key, wanted), is_open == _ONE)
        else:
            insert = sa.insert(table)
            if kind == "upsert":
                insert = self._dialect.upsert(table, key.key, changed, self._merge, is_open == _ONE)
            statement = insert.values({**self._new_id, **new}).inline()
        if shape.extra_update is None:
            return statement.returning(notifications.is_awaited()) if shape.asks else statement
        awaited = notifications.is_awaited() if shape.asks else sa.null()
        stored = statement.returning(awaited.label("awaited")).cte("stored")
        other = sa.select(sa.func.count()).select_from(
            shape.extra_update.returning(_ONE).cte("other")
        )
        return sa.select(sa.select(stored.c.awaited).scalar_subquery(), other.scalar_subquery())

    def _is_open(self, shape: _Shape) -> Expression:
        """1 if the row may be replaced, else 0."""
        columns = self._table.c
        if "status" not in columns:
            return _ONE

        def is_in(state: str) -> Expression:
            return self._dialect.equals(columns.status, sa.literal_column(f"'{state}'"))

        closed = is_in(states.SUCCESS)
        if shape.is_late:
            newer = columns.date_done > sa.bindparam("as_of_rounded", type_=columns.date_done.type)
            exact = columns.get("date_written", columns.date_done)
            newer |= exact > sa.bindparam("as_of", type_=exact.type)
            closed |= (is_in(states.FAILURE) | is_in(states.REVOKED)) & newer
        return sa.case((closed, _ZERO), else_=_ONE)

    def _merge(self, name: str, proposed: Expression) -> Expression:
        if name == "date_created":
            return sa.func.coalesce(self._table.c.date_created, proposed)
        return proposed

    def _explain(self, error: exc.DBAPIError) -> Exception | None:
        kind = self._dialect.classify(error)
        advice = f" Run {MIGRATE} to widen it." if self._is_narrow else ""
        explained: Exception | None = None
        if kind is ErrorKind.TOO_LARGE:
            message = f"A value does not fit {self._place}: {describe(error)}.{advice}"
            explained = ValueTooLargeError(message)
        elif kind is ErrorKind.OUT_OF_IDS and advice:
            explained = BackendStoreError(
                f"{self._place} is out of ids: {describe(error)}.{advice}"
            )
        return explained
