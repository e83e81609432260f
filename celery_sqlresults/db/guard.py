"""Interrupting a statement from another thread: at its caller's deadline, or if it was lost."""

import contextlib
import logging
import socket
from functools import partial

from sqlalchemy.engine.interfaces import DBAPIConnection

from ..runtime import Deadline, threads
from ..runtime.watchdog import Watchdog
from .dialects import Dialect

logger = logging.getLogger(__name__)

# After this long without a reply, the server is asked whether it ever got the statement.
ASK_SERVER_SECONDS = 2.0
_CANCEL_SECONDS = 0.1


class Guard:
    """Watches one connection while it is in use. A statement that is only slow is left alone."""

    __slots__ = ("_alarms", "_connection", "_dialect", "_in_use", "_watchdog")

    def __init__(
        self,
        watchdog: Watchdog,
        dialect: Dialect,
        connection: DBAPIConnection,
        deadline: Deadline | None,
        may_be_lost: bool,
    ) -> None:
        self._watchdog = watchdog
        self._dialect = dialect
        self._connection = connection
        # Whoever takes this entry, the user or the watchdog, decides what becomes of the
        # connection. A lock could be left held by an exception from a signal.
        self._in_use = {None: True}
        self._alarms = [watchdog.call_at(deadline, self._interrupt)] if deadline else []
        if may_be_lost:
            ask_at = Deadline(ASK_SERVER_SECONDS)
            self._alarms.append(watchdog.call_at(ask_at, self._interrupt_if_lost))

    def release(self) -> bool:
        """False if the connection has been interrupted, or is about to be."""
        for alarm in self._alarms:
            self._watchdog.cancel(alarm)
        self._alarms.clear()
        return self._in_use.pop(None, False)

    def _interrupt_if_lost(self) -> None:
        if self._dialect.has_lost_statement(self._connection):
            self._interrupt()

    def _interrupt(self) -> None:
        try:
            with contextlib.ExitStack() as afterwards:
                copy = None
                if (fileno := self._dialect.fileno(self._connection)) is not None:
                    # A copy, so that the number cannot have passed to another socket meanwhile.
                    copy = socket.SocketType(fileno=socket.dup(fileno))
                    afterwards.callback(copy.close)
                if not self._in_use.pop(None, False):
                    return
                if copy is not None:
                    afterwards.callback(copy.shutdown, socket.SHUT_RDWR)
                # Without this, a statement that waits for a lock would keep its server process.
                cancel = partial(self._dialect.cancel, self._connection)
                threads.call_with_deadline(cancel, Deadline(_CANCEL_SECONDS))
        except OSError as error:  # its user closed it first, or the server is silent
            logger.debug("While interrupting a statement: %r", error)
