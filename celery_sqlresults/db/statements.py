"""Statements that run for every task, compiled once."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.pool import ConnectionPoolEntry
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.expression import ReturnsRows

from ..runtime import now
from . import sqlalchemy_internals
from .batching import WriteBatcher
from .database import Database

# A statement with fewer bytes of values than this is not slowed down by its size.
_SMALL_BYTES = 16 * 2**10
# A driver's buffers grow to fit a value and never shrink, so after one this big it is closed.
_HUGE_BYTES = 4 * 2**20
_ITEM_BYTES: dict[type, int] = {bytes: 1, str: 1, list: 40}  # a list is one of ids
# Writes are batched only while they are this quick, since a batch runs them one after another.
_QUICK_SECONDS = 0.5
# So that one locked row fails its batch, and holds up only its own write afterwards.
_BATCH_LOCK_TIMEOUT = "SELECT set_config('lock_timeout', '1s', true)"


class StatementResult(NamedTuple):
    """What a statement returned, and how many rows it changed."""

    rows: Sequence[Sequence[Any]]
    rowcount: int
    ran_follow_up: bool = False


class FollowUp(NamedTuple):
    """A statement for after another's commit, if the two can share one round trip."""

    statement: "CompiledStatement"
    parameters: Mapping[str, object]


class CompiledStatement:
    """A statement that is safe to repeat, run by the quickest way that the driver allows.

    It goes straight to the driver's cursor if the driver takes and gives plain Python values, the
    statement has only such values (`plain_types`), and nobody observes the engine. Otherwise, and
    after any error, it goes through SQLAlchemy.
    """

    def __init__(
        self,
        database: Database,
        statement: ReturnsRows,
        *,
        plain_types: bool = True,
        upsert: bool = False,
        batched: bool = False,
    ) -> None:
        self._database = database
        self._engine = engine = database.engine
        self._statement = statement
        self._is_cached = sqlalchemy_internals.CACHES_UPSERTS or not upsert
        self._batcher = WriteBatcher(self._run_batch) if batched else None
        self._was_quick = False
        self._is_direct = (
            plain_types
            and engine.driver in database.dialect.plain_drivers
            and not engine.get_execution_options()
        )

    @cached_property
    def _compiled(self) -> SQLCompiler:
        """Not before there is a connection, from which the dialect learns about the server."""
        compiled = self._statement.compile(self._engine, column_keys=[])
        assert isinstance(compiled, SQLCompiler)
        return compiled

    @cached_property
    def _constants(self) -> dict[str, object]:
        return sqlalchemy_internals.bound_constants(self._compiled)

    def run(
        self, parameters: Mapping[str, object], follow_up: FollowUp | None = None
    ) -> StatementResult:
        database, result = self._database, None
        size = _size(parameters.values())
        is_small = size < _SMALL_BYTES
        if self._is_direct and not sqlalchemy_internals.is_observed(self._engine):
            run_directly = partial(self._run_directly, parameters, follow_up)
            result = database.run_directly(run_directly, is_small)
            if not result and self._batcher and self._was_quick and database.is_busy():
                result = self._batcher.submit(parameters)
        if result is None:
            result = database.run(partial(self._execute, parameters), is_small=is_small)
        if size + _size(chain.from_iterable(result.rows)) > _HUGE_BYTES:
            database.reaper.close_idle()
        return result

    def _execute(
        self, parameters: Mapping[str, object], connection: sa.Connection
    ) -> StatementResult:
        statement: Any = self._statement if self._is_cached else self._compiled
        started = now()
        result = connection.execute(statement, parameters)
        self._note_speed(started)
        return StatementResult(result.all() if result.returns_rows else (), result.rowcount)

    def _run_directly(
        self,
        parameters: Mapping[str, object],
        follow_up: FollowUp | None,
        record: ConnectionPoolEntry,
    ) -> StatementResult:
        started = now()
        driver: Any = record.dbapi_connection
        if follow_up and self._engine.dialect.loaded_dbapi.Pipeline.is_supported():
            with _pipeline(driver):
                driver.execute("BEGIN")
                cursor = self._send(parameters, record)
                driver.execute("COMMIT")
                follow_up.statement._send(follow_up.parameters, record)
        else:
            cursor, follow_up = self._send(parameters, record), None
        self._note_speed(started)
        rows = cursor.fetchall() if cursor.rownumber == 0 else ()
        result = StatementResult(rows, cursor.rowcount, follow_up is not None)
        cursor.pgresult.clear()  # or the cursor would hold the last value until its next use
        return result

    def _send(self, parameters: Mapping[str, object], record: ConnectionPoolEntry) -> Any:
        # psycopg keeps its parsed query and adapters in a cursor that repeats one statement.
        cursor: Any = record.info.get(self)
        if cursor is None and record.dbapi_connection is not None:
            cursor = record.info[self] = record.dbapi_connection.cursor()
        return cursor.execute(self._compiled.string, {**self._constants, **parameters}, binary=True)

    def _run_batch(self, batch: Sequence[Mapping[str, object]]) -> list[StatementResult]:
        def run(connection: sa.Connection) -> list[StatementResult]:
            driver: Any = connection.connection.dbapi_connection
            cursor = driver.cursor()
            given = [{**self._constants, **parameters} for parameters in batch]
            started = now()
            with _pipeline(driver):  # the server commits once, at its end
                driver.execute(_BATCH_LOCK_TIMEOUT)
                cursor.executemany(self._compiled.string, given, returning=True)
            self._note_speed(started)
            results = [StatementResult(cursor.fetchall(), cursor.rowcount)]
            while cursor.nextset():
                results.append(StatementResult(cursor.fetchall(), cursor.rowcount))
            return results

        is_small = sum(_size(parameters.values()) for parameters in batch) < _SMALL_BYTES
        return self._database.run(run, is_small=is_small)

    def _note_speed(self, started: float) -> None:
        """The wait for a connection must not count, since it is longest when nothing is batched."""
        self._was_quick = now() - started < _QUICK_SECONDS


@contextmanager
def _pipeline(driver: Any) -> Iterator[None]:
    """psycopg's, which would log a warning of its own if it were told of an error in the block."""
    pipeline = driver.pipeline()
    pipeline.__enter__()
    try:
        yield
    except BaseException:
        with suppress(driver.Error):
            pipeline.__exit__(None, None, None)
        raise
    pipeline.__exit__(None, None, None)


def _size(values: Iterable[Any]) -> int:
    """Roughly, in bytes."""
    return sum(
        [len(value) * _ITEM_BYTES[type(value)] for value in values if type(value) in _ITEM_BYTES]
    )
