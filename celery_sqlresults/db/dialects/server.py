"""What PostgreSQL and MySQL have in common: sessions on a server, perhaps behind a pooler."""

import contextlib
import logging
from collections.abc import Callable
from functools import partial

import sqlalchemy as sa
from sqlalchemy import event
from sqlalchemy.engine.interfaces import DBAPICursor

from . import sockets
from .generic import Connection, Dialect, Options

logger = logging.getLogger(__name__)

# Cancels one session's statement, given a cursor of another session.
Canceller = Callable[[DBAPICursor], None]


class ServerDialect(Dialect):
    can_upsert = True

    def __init__(self) -> None:
        self._driver = ""
        self._connect_again: Callable[[], Connection] | None = None
        # By the id of a connection. Drivers let no other thread ask while a statement runs.
        self._sockets: dict[int, sockets.Noted] = {}
        self._cancellers: dict[int, Canceller] = {}

    def engine_defaults(self) -> Options:
        return {"skip_autocommit_rollback": True}

    def instrument(self, engine: sa.Engine) -> None:
        self._driver = engine.driver
        event.listen(engine, "do_connect", lambda *given: self._add_defaults(given[-1]))
        event.listen(engine, "connect", self._on_connect, insert=True)
        event.listen(engine, "close", self._on_close)
        event.listen(engine, "close_detached", self._on_close)

    def connect(self, connect: Callable[..., Connection], given: Options) -> Connection:
        self._connect_again = partial(self._open, connect, dict(given))
        return self._open(connect, given)

    def fileno(self, connection: Connection) -> int | None:
        noted = self._sockets.get(id(connection))
        return noted.fileno() if noted else None

    def cancel(self, connection: Connection) -> None:
        try:
            self._cancel(connection)
        except Exception:  # the caller goes on to cut the connection either way
            logger.debug("Could not cancel a statement", exc_info=True)

    def _cancel(self, connection: Connection) -> None:
        if self._connect_again and (canceller := self._cancellers.get(id(connection))):
            with contextlib.closing(self._connect_again()) as other:
                canceller(other.cursor())

    def _on_connect(self, connection: Connection, _record: object) -> None:
        self._on_close(connection)
        if noted := sockets.note(connection):
            self._sockets[id(connection)] = noted
        canceller = self._set_up(connection)
        self.is_pooled = self.is_pooled or canceller is None
        if canceller is not None:
            self._cancellers[id(connection)] = canceller

    def _on_close(self, connection: Connection, *_: object) -> None:
        self._sockets.pop(id(connection), None)
        self._cancellers.pop(id(connection), None)

    def _add_defaults(self, given: Options) -> None:
        """Complete the driver's arguments, before a listener of the user's sees them."""
        raise NotImplementedError

    def _open(self, connect: Callable[..., Connection], given: Options) -> Connection:
        raise NotImplementedError

    def _set_up(self, connection: Connection) -> Canceller | None:
        """Prepare a new connection. None if it has no session of its own, as behind a pooler."""
        raise NotImplementedError
