"""SQLite."""

import sqlite3
import weakref
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event, exc
from sqlalchemy.dialects import sqlite

from . import generic
from .admin.sqlite import SQLiteAdmin
from .generic import Dialect, Expression, Fault, Merge

_BUSY_TIMEOUT = 15
_BUSY, _LOCKED, _PROTOCOL, _TOO_BIG = 5, 6, 15, 18
# Python 3.10 does not give the code, only the library's fixed words for it.
_CODES_BY_WORDS = {
    "database is locked": _BUSY,
    "database table is locked": _LOCKED,
    "locking protocol": _PROTOCOL,
    "string or blob too big": _TOO_BIG,
}

# One in-memory database for all of a process's connections. It lives while one is open.
_MEMORY = "file:/celery-sqlresults?vfs=memdb"
_memory_keeper: list[sqlite3.Connection] = []


class SQLite(Dialect):
    max_ids = 999  # the limit on parameters before SQLite 3.32
    can_upsert = True
    admin = SQLiteAdmin()
    survives_fork = False  # the child would believe that it holds the parent's file locks

    def instrument(self, engine: sa.Engine) -> None:
        event.listen(engine, "do_connect", _add_connect_defaults)

    def classify(self, error: exc.DBAPIError) -> Fault:
        code = getattr(error.orig, "sqlite_errorcode", _CODES_BY_WORDS.get(str(error.orig), 0))
        if code & 0xFF in (_BUSY, _LOCKED, _PROTOCOL):
            return Fault.CONTENDED
        return Fault.TOO_LARGE if code == _TOO_BIG else Fault.PERMANENT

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
    if args[0] in (":memory:", _MEMORY):
        args[0], given["uri"] = _MEMORY, True
        if not _memory_keeper:
            _memory_keeper.append(sqlite3.connect(_MEMORY, uri=True, check_same_thread=False))
