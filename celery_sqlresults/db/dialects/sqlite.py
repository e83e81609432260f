"""SQLite."""

import sqlite3
import uuid
import weakref
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event, exc
from sqlalchemy.dialects import sqlite

from . import faults, generic
from .admin.sqlite import SQLiteAdmin
from .generic import Dialect, Expression, Fault, Merge, Options

_BUSY_TIMEOUT = 15


class SQLite(Dialect):
    max_ids = 999  # the limit on parameters before SQLite 3.32
    can_upsert = True
    admin = SQLiteAdmin()
    survives_fork = False  # the child would believe that it holds the parent's file locks

    def instrument(self, engine: sa.Engine) -> None:
        event.listen(engine, "do_connect", _add_connect_defaults)
        event.listen(engine, "do_connect", _Memory().stand_in)

    def recognise(self, error: exc.DBAPIError) -> Fault | None:
        return faults.of_sqlite(error)

    def seconds_between(self, start: Expression, end: Expression) -> Expression:
        return (sa.func.julianday(end) - sa.func.julianday(start)) * 86400

    def upsert(
        self, table: sa.Table, key: str, columns: list[str], merge: Merge, when: Expression
    ) -> sa.Insert:
        return generic.on_conflict(sqlite.insert(table), key, columns, merge, when)


class _Connection(sqlite3.Connection):
    """Closes its cursors too. One that a traceback keeps alive would keep the file locked."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Not a WeakSet, whose callbacks would swallow a signal's exception.
        self._cursors: list[weakref.ref[sqlite3.Cursor]] = []

    def cursor(self, *args: Any, **kwargs: Any) -> Any:
        cursor = super().cursor(*args, **kwargs)
        self._cursors = [*(each for each in self._cursors if each()), weakref.ref(cursor)]
        return cursor

    def close(self) -> None:
        while self._cursors:
            if cursor := self._cursors.pop()():
                cursor.close()
        super().close()


def _add_connect_defaults(_dialect: Any, _record: Any, args: Any, given: dict[str, Any]) -> None:
    given.setdefault("factory", _Connection)
    given.setdefault("timeout", _BUSY_TIMEOUT)
    given["check_same_thread"] = False  # the pool lends a connection to one thread at a time


class _Memory:
    """One in-memory database for all of an engine's connections, for as long as the engine."""

    def __init__(self) -> None:
        self._name = f"file:/celery-sqlresults-{uuid.uuid4().hex}?vfs=memdb"
        self._is_kept = False

    def stand_in(self, driver: sa.Dialect, _: object, args: list[str], given: Options) -> None:
        if args[0] in (":memory:", "file::memory:", self._name):
            args[0], given["uri"] = self._name, True
            if not self._is_kept:  # it lives while a connection is open
                keeper = driver.connect(self._name, uri=True, check_same_thread=False)
                weakref.finalize(self, keeper.close)
                self._is_kept = True
