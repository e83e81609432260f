"""The safety net under chords, in a worker's main process: it ends those that counting misses."""

import contextlib
import logging

from celery import Celery
from sqlalchemy.exc import SQLAlchemyError

from ..db import Database, Retrier
from ..errors import SchemaError, describe
from ..models import utcnow
from ..runtime import BackgroundLoop, Role, now
from .counting import Counting
from .opening import FIRST_LOOK
from .presence import Presence
from .store import Chord, ChordStore

logger = logging.getLogger(__name__)

# In seconds. Together with the lease they keep the slowest rescue under 30.
BUSY_PAUSE, _QUIET_PAUSE, _AFTER_ERROR = 1.0, 15.0, 3.0
_LONGEST_LOOK_AWAY = 10.0
# After a lapsed claim is voided, a holder who was only cut off has this long to take it back.
_GRACE = 4.0
_BATCH = 200


class Sweeper:
    def __init__(
        self,
        app: Celery,
        database: Database,
        retrier: Retrier,
        rows: ChordStore,
        counting: Counting,
        presence: Presence,
    ) -> None:
        self._app = app
        self._database = database
        self._retrier = retrier
        self._rows = rows
        self._counting = counting
        self._presence = presence
        self._is_busy = False
        self._next_sweep = 0.0
        self._thread = BackgroundLoop("sweeper", self._step, Role.SERVICE)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._thread.stop(0)

    def hurry(self) -> None:
        """There may be a new chord."""
        self._next_sweep = min(self._next_sweep, now() + FIRST_LOOK)

    def _step(self) -> float:
        if now() >= self._next_sweep:
            self._next_sweep = now() + _QUIET_PAUSE
            self._app.set_current()
            # An idle worker is not to keep a connection open for this.
            with contextlib.nullcontext() if self._is_busy else self._database.reaper.passively():
                self._next_sweep = min(now() + self._sweep(), self._next_sweep)
        return min(self._next_sweep - now(), BUSY_PAUSE / 2)

    def _sweep(self) -> float:
        # The bare names are those of the chords that version 0.1.0 opened.
        names = [
            each for name in list(self._app.tasks) for each in (name, self._presence.marked(name))
        ]
        try:
            self._retrier.try_once(self._presence.announce)
            found = self._retrier.try_once(lambda: self._rows.soonest_due(names, _BATCH))
        except (SQLAlchemyError, SchemaError) as error:
            # An outage has a line of its own, once.
            is_logged = isinstance(error, SQLAlchemyError) and self._database.is_transient(error)
            level = logging.DEBUG if is_logged else logging.ERROR
            logger.log(level, "Cannot sweep chords: %s", describe(error))
            return _AFTER_ERROR if is_logged else _QUIET_PAUSE
        self._is_busy = bool(found)
        due = [chord for chord in found if chord["date_due"] <= utcnow()]
        swept = sum(map(self._look_at, due))
        return 0 if swept >= _BATCH else BUSY_PAUSE if found else _QUIET_PAUSE

    def _look_at(self, chord: Chord) -> bool:
        chord_id, lapsed = chord["chord_id"], chord["claim"] is not None
        age = (utcnow() - chord["date_created"]).total_seconds()
        next_look = _GRACE if lapsed else min(max(age / 2, FIRST_LOOK), _LONGEST_LOOK_AWAY)
        try:
            if self._rows.take_turn(chord_id, next_look) and not lapsed:
                self._counting.catch_up(chord_id)
        except Exception as error:  # one chord must not keep the others waiting
            level = logging.DEBUG if self._database.is_transient(error) else logging.ERROR
            logger.log(level, "Cannot sweep chord %s: %s", chord_id, describe(error))
            return False
        return True
