"""What PostgreSQL and MySQL have in common: sessions on a server, perhaps behind a pooler."""

import contextlib
import logging
import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa
from sqlalchemy import event
from sqlalchemy.engine.interfaces import DBAPICursor

from . import sockets
from .generic import Connection, Dialect, Options

logger = logging.getLogger(__name__)


class ServerSession(NamedTuple):
    """Acts on one connection's session, given a cursor of another session."""

    cancel: Callable[[DBAPICursor], object]
    is_idle: Callable[[DBAPICursor], bool]


class ServerDialect(Dialect):
    """Keeps track of each connection's socket and server session."""

    can_upsert = True

    def __init__(self) -> None:
        self._driver = ""
        self._connect_again: Callable[[], Connection] | None = None
        # By the id of a connection. Drivers let no other thread ask while a statement runs.
        self._sockets: dict[int, sockets.Descriptor] = {}
        self._sessions: dict[int, ServerSession] = {}
        self._one_question = threading.Lock()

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
        descriptor = self._sockets.get(id(connection))
        return descriptor.fileno() if descriptor else None

    def cancel(self, connection: Connection) -> None:
        try:
            self._cancel(connection)
        except Exception:  # the driver's own; the caller closes the socket either way
            logger.debug("Could not cancel a statement", exc_info=True)

    def _cancel(self, connection: Connection) -> None:
        if session := self._sessions.get(id(connection)):
            self._from_another_session(session.cancel)

    def has_lost_statement(self, connection: Connection) -> bool:
        session = self._sessions.get(id(connection))

        def is_unanswered() -> bool:
            return sockets.is_unanswered(self.fileno(connection))

        try:
            with self._one_question:  # a slow server is not to be sent a crowd of connections
                return bool(
                    session
                    and is_unanswered()
                    and self._from_another_session(session.is_idle)
                    and is_unanswered()  # it may have become idle by answering
                )
        except Exception:  # the driver's own
            logger.debug("Could not ask the server about a statement", exc_info=True)
            return False

    def _from_another_session(self, work: Callable[[DBAPICursor], object]) -> object:
        assert self._connect_again is not None
        with contextlib.closing(self._connect_again()) as other:
            return work(other.cursor())

    def _on_connect(self, connection: Connection, _record: object) -> None:
        self._on_close(connection)
        if descriptor := sockets.descriptor(connection):
            self._sockets[id(connection)] = descriptor
        session = self._set_up(connection)
        self.is_behind_pooler = self.is_behind_pooler or session is None
        if session is not None:
            self._sessions[id(connection)] = session

    def _on_close(self, connection: Connection, *_: object) -> None:
        self._sockets.pop(id(connection), None)
        self._sessions.pop(id(connection), None)

    def _add_defaults(self, given: Options) -> None:
        """Complete the driver's arguments, before a listener of the user's sees them."""
        raise NotImplementedError

    def _open(self, connect: Callable[..., Connection], given: Options) -> Connection:
        raise NotImplementedError

    def _set_up(self, connection: Connection) -> ServerSession | None:
        """Prepare a new connection. None if it has no session of its own, as behind a pooler."""
        raise NotImplementedError
