"""SQLite, and SQLCipher."""

import uuid
import weakref

import sqlalchemy as sa
from sqlalchemy import event, exc
from sqlalchemy.dialects import sqlite

from . import error_codes, generic
from .admin.sqlite import SQLiteAdmin
from .error_codes import ErrorKind
from .generic import Connection, Dialect, Expression, Merge, Options
from .sqliteconnection import SQLiteConnection, connection_class

_BUSY_TIMEOUT_SECONDS = 15


class SQLite(Dialect):
    """Upserts, on a file or in memory."""

    max_ids = 999  # the limit on parameters before SQLite 3.32
    can_upsert = True
    admin = SQLiteAdmin()
    is_behind_pooler = False
    survives_fork = False  # the child would believe that it holds the parent's file locks

    def instrument(self, engine: sa.Engine) -> None:
        event.listen(engine, "do_connect", _add_connect_defaults)
        event.listen(engine, "do_connect", _Memory().substitute)
        event.listen(engine, "connect", _note_file)

    def can_interrupt(self, connection: Connection) -> bool:
        return isinstance(connection, SQLiteConnection)

    def cancel(self, connection: Connection) -> None:
        if isinstance(connection, SQLiteConnection):
            connection.cancel()

    def is_outdated(self, connection: Connection) -> bool:
        # A connection goes on reading a file that has been deleted or replaced.
        return isinstance(connection, SQLiteConnection) and connection.has_lost_its_file()

    def recognise(self, error: exc.DBAPIError) -> ErrorKind | None:
        return error_codes.of_sqlite(error)

    def seconds_between(self, start: Expression, end: Expression) -> Expression:
        return (sa.func.julianday(end) - sa.func.julianday(start)) * 86400

    def upsert(
        self, table: sa.Table, key: str, columns: list[str], merge: Merge, when: Expression
    ) -> sa.Insert:
        return generic.on_conflict(sqlite.insert(table), key, columns, merge, when)


def _add_connect_defaults(driver: sa.Dialect, _record: object, _: object, given: Options) -> None:
    module = driver.loaded_dbapi
    given.setdefault("factory", connection_class(module.Connection, module.Cursor))
    given.setdefault("timeout", _BUSY_TIMEOUT_SECONDS)
    given["check_same_thread"] = False  # the pool lends a connection to one thread at a time


def _note_file(connection: Connection, _record: object) -> None:
    if isinstance(connection, SQLiteConnection):
        connection.note_file()


class _Memory:
    """One in-memory database for all of an engine's connections, for as long as the engine."""

    def __init__(self) -> None:
        self._name = f"file:/celery-sqlresults-{uuid.uuid4().hex}?vfs=memdb"
        self._is_kept = False

    def substitute(self, driver: sa.Dialect, _: object, args: list[str], given: Options) -> None:
        if args[0] in (":memory:", "file::memory:", self._name):
            args[0], given["uri"] = self._name, True
            if not self._is_kept:  # it lives while a connection is open
                anchor = driver.connect(self._name, uri=True, check_same_thread=False)
                weakref.finalize(self, anchor.close)
                self._is_kept = True
