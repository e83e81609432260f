"""Statements that run for every task, compiled once."""

import contextlib
from collections.abc import Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import sqlalchemy as sa

from .database import Database

_listeners = attrgetter(
    "begin", "before_execute", "after_execute", "before_cursor_execute", "after_cursor_execute"
)


class Answer(NamedTuple):
    rows: Sequence[Sequence[Any]]
    rowcount: int


class Hot:
    """Goes straight to the driver's cursor where SQLAlchemy would add nothing but time.

    That is when the driver takes and gives plain values, the statement has only such values
    (`plain`), and nothing watches the engine. The statement must be safe to repeat.
    """

    def __init__(
        self, database: Database, statement: Any, keys: Sequence[str] = (), plain: bool = True
    ) -> None:
        self._engine = engine = database.engine
        self._statement = statement
        self._keys = list(keys)
        self._is_direct = (
            plain
            and engine.driver in database.dialect.plain_drivers
            and not engine.get_execution_options()
        )

    @cached_property
    def _compiled(self) -> Any:
        """Not before there is a connection, from which the dialect learns about the server."""
        return self._statement.compile(self._engine, column_keys=self._keys)

    @cached_property
    def _constants(self) -> dict[str, Any]:
        binds = self._compiled.bind_names.items()
        return {name: bind.value for bind, name in binds if not bind.required}

    def run(self, connection: sa.Connection, parameters: dict[str, Any]) -> Answer:
        if self._is_direct and not (any(_listeners(self._engine.dispatch)) or self._engine.echo):
            # On an error SQLAlchemy has its turn, and so handles and reports it as any other.
            with contextlib.suppress(self._engine.dialect.loaded_dbapi.Error):
                return self._run_directly(connection.connection, parameters)
        # SQLAlchemy 2.0 does not cache an upsert, and would compile it for every write.
        is_cached = not self._statement.is_insert or self._statement.inherit_cache is not False
        result = connection.execute(self._statement if is_cached else self._compiled, parameters)
        return Answer(result.all() if result.returns_rows else (), result.rowcount)

    def _run_directly(self, connection: Any, parameters: dict[str, Any]) -> Answer:
        # psycopg keeps its parsed query and adapters in a cursor that repeats one statement.
        cursor = connection.info.get(self) or connection.info.setdefault(self, connection.cursor())
        cursor.execute(self._compiled.string, self._constants | parameters, binary=True)
        answer = Answer(cursor.fetchall() if cursor.rownumber == 0 else (), cursor.rowcount)
        cursor.pgresult.clear()  # or a big result would stay in memory
        return answer
