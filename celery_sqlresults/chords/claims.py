"""The right to end a chord: a lease, renewed while it is held, that ends with the chord."""

import contextlib
import logging
import uuid
from collections.abc import Callable, Iterator
from functools import partial

from sqlalchemy.exc import SQLAlchemyError

from ..errors import SchemaError, describe
from ..runtime import BackgroundLoop, Role, now
from .store import ChordStore

logger = logging.getLogger(__name__)

LEASE = 10.0
_RENEWAL, _TICK = 3.0, 0.5


class Claims:
    def __init__(self, rows: ChordStore) -> None:
        self._rows = rows
        self._held: dict[str, tuple[str, float]] = {}  # by token: the chord, and since when
        self._ended: set[str] = set()  # chords whose rows an outage has kept from being deleted
        self._thread = BackgroundLoop("claims", self._step, Role.SERVICE)

    @contextlib.contextmanager
    def held(self, chord_id: str) -> Iterator[bool]:
        """Whether the claim was won. After an error it lapses, and the sweep tries again."""
        token = uuid.uuid4().hex
        if not self._rows.claim(chord_id, token, LEASE):
            yield False
            return
        try:
            self._held[token] = chord_id, now()
            self._thread.start()
            yield True
            if not _tried(partial(self._rows.delete, chord_id)):
                self._ended.add(chord_id)
        finally:
            self._held.pop(token, None)

    def _step(self) -> float | None:
        for token, (chord_id, since) in list(self._held.items()):
            if now() - since > _RENEWAL:  # a slow broker or errback is holding it up
                _tried(partial(self._rows.claim, chord_id, token, LEASE))
        for chord_id in list(self._ended):
            if _tried(partial(self._rows.delete, chord_id)):
                self._ended.remove(chord_id)
        return _TICK if self._held or self._ended else None


def _tried(work: Callable[[], object]) -> bool:
    try:
        work()
    except (SQLAlchemyError, SchemaError, OSError) as error:
        logger.debug("A chord's claim must wait: %s", describe(error))
        return False
    return True
