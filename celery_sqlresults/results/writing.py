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

_CONFLICT_ATTEMPTS = 10
_ZERO: Expression = sa.literal_column("0")
_ONE: Expression = sa.literal_column("1")
_ROUNDING = timedelta(seconds=1)  # on MySQL date_done holds whole seconds
# A state that is written this long after it came about may have been overtaken by the next run's.
# Any sooner, a newer STARTED or RETRY is the last run's, from a host whose clock is ahead.
_DELAYED = timedelta(seconds=0.5)
_UNFINISHED = states.PENDING, states.STARTED, states.RETRY


class ExtraUpdate(NamedTuple):
    """An update of another table that should share the write's statement and its commit."""

    statement: sa.Update
    parameters: Mapping[str, object]


class _Shape(NamedTuple):
    """What tells one statement from another."""

    columns: tuple[str, ...]
    keeps_newer_final: bool  # whether it leaves a newer FAILURE or REVOKED alone
    replaces_newer: tuple[str, ...] | None  # the only newer states that it replaces; None for any
    checks_listeners: bool  # whether it returns a column that says if a client awaits the task
    extra_update: sa.Update | None


class RowWriter:
    """Writes one row of a table, by an upsert where the database has one."""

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
        has_plain_types: bool,
    ) -> None:
        self._database = database
        self._dialect = dialect
        self._schema = schema
        self._ref = ref
        self._table = table
        self._columns = {column.key for column in table.c} - {"id"}
        self._new_id = new_id
        self._has_plain_types = has_plain_types
        self._is_unwidened = layout.heavy_pending
        self._notifier = Notifier(database, channel) if channel and dialect.can_notify else None
        self._statements: dict[tuple[str, _Shape], CompiledStatement] = {}

    def write(
        self,
        values: Mapping[str, object],
        *,
        replace: bool = True,
        as_of: datetime | None = None,
        extra_update: ExtraUpdate | None = None,
    ) -> int | None:
        """Insert a row, or update it unless it holds a SUCCESS. Columns not given are kept.

        A write that may be late says `as_of` when, and then leaves a newer state alone too.
        If `extra_update` could join the statement, this returns how many rows that changed.
        """
        moment, key = as_of or utcnow(), cast(str, values[self._ref.key])
        row: dict[str, Any] = {**values, "date_done": moment, "date_written": moment}
        if "date_described" in row:  # this is how a search knows that its columns are not stale
            row["date_described"] = moment
        row["checksum"] = checksum(row.get("status"), row.get("result"))
        columns = tuple([name for name in row if name in self._columns])
        parameters = {f"new_{name}": row[name] for name in columns}
        # An upsert draws an id even when it updates, which a 32-bit column cannot afford.
        upserts = replace and self._dialect.can_upsert and not self._is_unwidened
        extra_update = (
            extra_update
            if upserts and self._has_plain_types and self._dialect.can_chain_writes
            else None
        )
        notifier, checks_listeners = self._notifier, False
        if notifier and self._dialect.is_behind_pooler is False:
            parameters["task_key"], checks_listeners = notifier.key(key), True
        if as_of:
            since = row.get("run_began") or as_of
            parameters |= {"as_of": since, "as_of_rounded": since + _ROUNDING}
        if extra_update:
            parameters |= extra_update.parameters
        replaces_newer: tuple[str, ...] | None = None
        if as_of and row["status"] != states.SUCCESS and "date_written" in self._columns:
            parameters["as_of_own"] = as_of
            is_delayed = utcnow() - as_of > _DELAYED
            replaces_newer = (states.PENDING,) if is_delayed else _UNFINISHED
        shape = _Shape(
            columns,
            keeps_newer_final=as_of is not None,
            replaces_newer=replaces_newer,
            checks_listeners=checks_listeners,
            extra_update=extra_update.statement if extra_update else None,
        )
        try:
            written = self._retry_on_conflict(shape, parameters, key, upserts, replace)
        except UnicodeEncodeError as error:
            message = f"The encoding of {self._ref}, {error.encoding}, cannot hold some text."
            raise ValueTooLargeError(message) from None
        except exc.DBAPIError as error:
            if (explained := self._explain(error)) is None:
                raise
            raise explained from error
        if notifier:
            is_awaited = bool(written.rows and written.rows[0][0]) if checks_listeners else None
            notifier.notify(key, is_awaited, is_sent=written.ran_follow_up)
        return int(written.rows[0][1]) if extra_update else None

    def _retry_on_conflict(
        self, shape: _Shape, parameters: dict[str, object], key: str, upserts: bool, replace: bool
    ) -> StatementResult:
        conflicts, follow_up = 0, self._notifier.follow_up(key) if self._notifier else None
        while True:
            try:
                if upserts:
                    return self._statement("upsert", shape).run(parameters, follow_up)
                return self._select_then_write(shape, parameters, key, replace)
            except exc.DBAPIError as error:
                # Another row has the key, or the id that was drawn.
                taken = upserts and self._dialect.classify(error) is ErrorKind.OUT_OF_IDS
                conflicts += 1
                if conflicts == _CONFLICT_ATTEMPTS or not (
                    taken or isinstance(error, exc.IntegrityError)
                ):
                    raise
            if conflicts > 1:  # not a race, then: the id sequence has fallen behind the rows
                self._database.run(lambda c: self._schema.catch_up_ids(c, self._ref))

    def _select_then_write(
        self, shape: _Shape, parameters: dict[str, object], key: str, replace: bool
    ) -> StatementResult:
        where = {name: parameters[name] for name in parameters if name.startswith("as_of")}
        where["wanted"] = key
        for _ in range(_CONFLICT_ATTEMPTS):
            if not (found := self._statement("probe", shape).run(where).rows):
                given = {name: parameters[name] for name in parameters if name not in where}
                return self._statement("insert", shape).run(given)
            stored_key, may_replace = found[0]
            if stored_key != key:
                raise BackendStoreError(
                    f"{self._ref} already has the id {stored_key!r}, and cannot tell {key!r} "
                    f"from it until {MIGRATE} has run."
                )
            if not (replace and may_replace):
                return StatementResult((), 0)
            written = self._statement("update", shape).run(parameters | where)
            if written.rowcount:  # or else it was deleted or succeeded just now
                return written
        raise BackendStoreError(f"{self._ref} keeps ignoring the update of {key!r}.")

    def _statement(self, kind: str, shape: _Shape) -> CompiledStatement:
        if (compiled := self._statements.get((kind, shape))) is None:
            statement, upsert = self._build(kind, shape), kind == "upsert"
            # Both need PostgreSQL with no pooler and no Citus, so one flag serves.
            compiled = CompiledStatement(
                self._database,
                statement,
                plain_types=self._has_plain_types,
                upsert=upsert,
                batched=upsert and shape.checks_listeners,
            )
            self._statements[kind, shape] = compiled
        return compiled

    def _build(self, kind: str, shape: _Shape) -> sa.ReturnsRows:
        table, key, may_replace = (
            self._table,
            self._table.c[self._ref.key],
            self._may_replace(shape),
        )
        wanted = sa.bindparam("wanted", type_=key.type)
        if kind == "probe":
            return sa.select(key, may_replace).where(key == wanted)
        new = {
            name: sa.bindparam(f"new_{name}", type_=table.c[name].type) for name in shape.columns
        }
        changed = [name for name in new if name != key.key]
        statement: sa.Insert | sa.Update
        if kind == "update":
            changes = {name: self._merge(name, new[name]) for name in changed}
            statement = sa.update(table).values(changes)
            statement = statement.where(self._dialect.equals(key, wanted), may_replace == _ONE)
        else:
            insert = sa.insert(table)
            if kind == "upsert":
                insert = self._dialect.upsert(
                    table, key.key, changed, self._merge, may_replace == _ONE
                )
            statement = insert.values({**self._new_id, **new}).inline()
        if shape.extra_update is None:
            return (
                statement.returning(notifications.is_awaited())
                if shape.checks_listeners
                else statement
            )
        awaited = notifications.is_awaited() if shape.checks_listeners else sa.null()
        stored = statement.returning(awaited.label("awaited")).cte("stored")
        other = sa.select(sa.func.count()).select_from(
            shape.extra_update.returning(_ONE).cte("other")
        )
        return sa.select(sa.select(stored.c.awaited).scalar_subquery(), other.scalar_subquery())

    def _may_replace(self, shape: _Shape) -> Expression:
        """1 if the row may be replaced, else 0."""
        columns = self._table.c
        if "status" not in columns:
            return _ONE

        def is_in(state: str) -> Expression:
            return self._dialect.equals(columns.status, sa.literal_column(f"'{state}'"))

        is_kept = is_in(states.SUCCESS)
        if shape.keeps_newer_final:
            newer = columns.date_done > sa.bindparam("as_of_rounded", type_=columns.date_done.type)
            exact = columns.get("date_written", columns.date_done)
            newer |= exact > sa.bindparam("as_of", type_=exact.type)
            is_kept |= (is_in(states.FAILURE) | is_in(states.REVOKED)) & newer
        if shape.replaces_newer:
            as_of = sa.bindparam("as_of_own", type_=columns.date_written.type)
            is_kept |= (columns.date_written > as_of) & ~sa.or_(*map(is_in, shape.replaces_newer))
        return sa.case((is_kept, _ZERO), else_=_ONE)

    def _merge(self, name: str, proposed: Expression) -> Expression:
        if name == "date_created":
            return sa.func.coalesce(self._table.c.date_created, proposed)
        return proposed

    def _explain(self, error: exc.DBAPIError) -> Exception | None:
        kind = self._dialect.classify(error)
        advice = f" Run {MIGRATE} to widen it." if self._is_unwidened else ""
        explained: Exception | None = None
        if kind is ErrorKind.TOO_LARGE:
            message = f"A value does not fit {self._ref}: {describe(error)}.{advice}"
            explained = ValueTooLargeError(message)
        elif kind is ErrorKind.OUT_OF_IDS and advice:
            explained = BackendStoreError(f"{self._ref} is out of ids: {describe(error)}.{advice}")
        return explained
