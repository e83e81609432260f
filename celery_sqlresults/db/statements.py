"""Statements that run for every task, compiled once."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.pool import ConnectionPoolEntry
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.expression import ReturnsRows

from .batching import WriteBatcher
from .database import SUSPECT_QUICK, Database

_listeners = attrgetter(
    "begin", "before_execute", "after_execute", "before_cursor_execute", "after_cursor_execute"
)
# A driver's buffers grow to fit a value and never shrink, so after one this big it is let go.
_BIG = 4 * 2**20
_SQLALCHEMY_2_0 = sa.__version__.startswith("2.0.")
_SIZED = (bytes, str)


class StatementResult(NamedTuple):
    rows: Sequence[Sequence[Any]]
    rowcount: int


class CompiledStatement:
    """Goes straight to the driver's cursor where SQLAlchemy would add nothing but time.

    That is when the driver takes and gives plain values, the statement has only such values
    (`plain`), and nothing watches the engine. The statement must be quick and safe to repeat.
    """

    def __init__(
        self,
        database: Database,
        statement: ReturnsRows,
        *,
        plain: bool = True,
        upsert: bool = False,
        shares_commits: bool = False,
    ) -> None:
        self._database = database
        self._engine = engine = database.engine
        self._statement = statement
        self._is_upsert = upsert
        self._batcher = WriteBatcher(self._run_all) if shares_commits else None
        self._is_direct = (
            plain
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
        binds = self._compiled.bind_names.items()
        return {name: bind.value for bind, name in binds if not bind.required}

    def run(self, parameters: Mapping[str, object]) -> StatementResult:
        database, engine, answer = self._database, self._engine, None
        if self._is_direct and not (
            any(_listeners(engine.dispatch))
            or engine.echo
            or len(engine.pool.dispatch.checkout) > 1
        ):
            answer = database.run_directly(partial(self._run_directly, parameters))
            if answer is None and self._batcher and database.is_crowded():
                answer = self._batcher.submit(parameters)
        if answer is None:
            answer = database.run(partial(self._execute, parameters), suspect_after=SUSPECT_QUICK)
        carried = (parameters.values(), *answer.rows)
        if sum([len(v) for row in carried for v in row if type(v) in _SIZED]) > _BIG:
            database.reaper.close_idle()
        return answer

    def _execute(
        self, parameters: Mapping[str, object], connection: sa.Connection
    ) -> StatementResult:
        # SQLAlchemy 2.0 does not cache an upsert, and would compile it for every write.
        statement: Any = self._compiled if self._is_upsert and _SQLALCHEMY_2_0 else self._statement
        result = connection.execute(statement, parameters)
        return StatementResult(result.all() if result.returns_rows else (), result.rowcount)

    def _run_directly(
        self, parameters: Mapping[str, object], record: ConnectionPoolEntry
    ) -> StatementResult:
        # psycopg keeps its parsed query and adapters in a cursor that repeats one statement.
        cursor: Any = record.info.get(self)
        if cursor is None and record.dbapi_connection is not None:
            cursor = record.info[self] = record.dbapi_connection.cursor()
        cursor.execute(self._compiled.string, {**self._constants, **parameters}, binary=True)
        answer = StatementResult(
            cursor.fetchall() if cursor.rownumber == 0 else (), cursor.rowcount
        )
        cursor.pgresult.clear()
        return answer

    def _run_all(self, each: Sequence[Mapping[str, object]]) -> list[StatementResult]:
        def run(connection: sa.Connection) -> list[StatementResult]:
            cursor: Any = connection.connection.cursor()
            given = [{**self._constants, **parameters} for parameters in each]
            # psycopg sends them as a pipeline, which the server commits once, at its end.
            cursor.executemany(self._compiled.string, given, returning=True)
            answers = [StatementResult(cursor.fetchall(), cursor.rowcount)]
            while cursor.nextset():
                answers.append(StatementResult(cursor.fetchall(), cursor.rowcount))
            return answers

        return self._database.run(run)
