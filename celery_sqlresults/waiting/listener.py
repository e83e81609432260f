"""The one listening connection of a process. What it hears is a hint, never the answer."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator

from ..db.dialects.notices import Hearing, listen
from ..errors import describe
from ..results.store import Store
from ..runtime.background import Background

logger = logging.getLogger(__name__)

_LINGER = 3.0  # writers notify for as long as it is open
_RECYCLE = 300.0  # a connection to a demoted primary hears nothing, and says nothing of it
_RETRY_BROKEN, _RETRY_DEAF = 2.0, 300.0


class Listener:
    def __init__(
        self, store: Store, is_wanted: Callable[[], bool], on_hint: Callable[[list[str]], None]
    ) -> None:
        self._store = store
        self._is_wanted = is_wanted
        self._on_hint = on_hint
        self._thread = Background("listener", self._listen)
        self._not_before = 0.0
        self.hearing = False

    def start(self) -> None:
        able = self._store.database.dialect.can_notify
        if able and not self.hearing and time.monotonic() >= self._not_before:
            self._thread.start()

    def _listen(self) -> None:
        if time.monotonic() < self._not_before or not self._is_wanted():
            return
        try:
            with listening(self._store) as hearing:
                if hearing is None:
                    logger.info("A connection pooler keeps notifications out, so waits will poll.")
                    self._not_before = time.monotonic() + _RETRY_DEAF
                else:
                    self._relay(hearing)
        except Exception as error:  # the driver's own errors; polling carries on regardless
            logger.debug("Not listening for results: %s", describe(error))
            self._not_before = time.monotonic() + _RETRY_BROKEN
        finally:
            self.hearing = False

    def _relay(self, hearing: Hearing) -> None:
        self.hearing = True
        opened = wanted = now = time.monotonic()
        while now - wanted < _LINGER and now - opened < _RECYCLE:
            if task_ids := hearing.receive(0.5):
                self._on_hint(task_ids)
            now = time.monotonic()
            if self._is_wanted():
                wanted = now


@contextlib.contextmanager
def listening(store: Store) -> Iterator[Hearing | None]:
    """None if the connection could never hear anything."""
    with store.database.dedicated_connection() as connection:
        yield listen(connection, store.channel)
