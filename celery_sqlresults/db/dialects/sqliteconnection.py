"""A SQLite connection whose wait for a lock can be ended, and that notices losing its file."""

import contextlib
import functools
import os
import time
import weakref
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeVar

from .generic import Connection

T = TypeVar("T")

# Nothing can end the library's own wait for a lock, so it waits this long at a time.
_SHORT_TIMEOUT_MS = 251

# These two are mixed into the classes of whichever module the engine uses.
if TYPE_CHECKING:
    from sqlite3 import Connection as _BaseConnection
    from sqlite3 import Cursor as _BaseCursor
else:
    _BaseConnection = _BaseCursor = object


class _Cursor(_BaseCursor):
    """Runs its statements through the connection's own wait for locks."""

    connection: "SQLiteConnection"

    def execute(self, *args: object) -> "_Cursor":
        return self.connection.retry_while_locked(super().execute, *args)

    def executemany(self, *args: object) -> "_Cursor":
        with self.connection.with_whole_timeout():  # some of its rows may have been written
            execute: Callable[..., _Cursor] = super().executemany
            return execute(*args)


class SQLiteConnection(_BaseConnection):
    """Waits for a lock in short steps, between which it can be cancelled."""

    cursor_class: type[_Cursor]
    _file: tuple[str, object] | None = None

    def __init__(self, *args: Connection, **given: Connection) -> None:
        self._timeout = float(given["timeout"])
        self._deadline = 0.0
        # Not a WeakSet, whose callbacks would swallow a signal's exception.
        self._cursors: list[weakref.ref[_Cursor]] = []
        given["timeout"] = min(self._timeout, _SHORT_TIMEOUT_MS / 1000)
        super().__init__(*args, **given)

    def cursor(self, factory: type[_Cursor] | None = None) -> _Cursor:  # type: ignore[override]
        cursor = super().cursor(factory or self.cursor_class)
        self._cursors = [*(each for each in self._cursors if each()), weakref.ref(cursor)]
        return cursor

    def execute(self, *args: object) -> _Cursor:
        return self.cursor().execute(*args)

    def commit(self) -> None:
        self.retry_while_locked(super().commit)

    def close(self) -> None:
        """Closes its cursors too. One that a traceback keeps alive would keep the file locked."""
        while self._cursors:
            if cursor := self._cursors.pop()():
                cursor.close()
        super().close()

    def retry_while_locked(self, work: Callable[..., T], *args: object) -> T:
        self._deadline = time.monotonic() + self._timeout
        while True:
            started = time.monotonic()
            try:
                return work(*args)
            except self.OperationalError as error:
                now = time.monotonic()
                # The library does not wait at all where waiting would be a deadlock.
                waited = (
                    str(error) == "database is locked" and now - started > _SHORT_TIMEOUT_MS / 2000
                )
                if not (waited and now < self._deadline and self._has_short_timeout()):
                    raise

    @contextlib.contextmanager
    def with_whole_timeout(self) -> Iterator[None]:
        if is_short := self._has_short_timeout():
            self.execute(f"PRAGMA busy_timeout = {int(self._timeout * 1000)}")
        try:
            yield
        finally:
            if is_short:
                self.execute(f"PRAGMA busy_timeout = {_SHORT_TIMEOUT_MS}")

    def _has_short_timeout(self) -> bool:
        """False once somebody has set a timeout of their own."""
        return bool(
            super().cursor().execute("PRAGMA busy_timeout").fetchone()[0] == _SHORT_TIMEOUT_MS
        )

    def cancel(self) -> None:
        self._deadline = 0.0
        with contextlib.suppress(self.ProgrammingError):  # it has been closed meanwhile
            self.interrupt()

    def note_file(self) -> None:
        path = self.execute("PRAGMA database_list").fetchall()[0][2]
        if identity := _identity(path):
            self._file = path, identity

    def has_lost_its_file(self) -> bool:
        return self._file is not None and _identity(self._file[0]) != self._file[1]


@functools.cache
def connection_class(connection: type, cursor: type) -> type:
    cursor_class = type("Cursor", (_Cursor, cursor), {})
    return type("Connection", (SQLiteConnection, connection), {"cursor_class": cursor_class})


def _identity(path: str) -> tuple[int, int] | None:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_dev, found.st_ino
