"""The safety net under chords: it ends those that counting alone would strand."""

import logging
import time
from typing import Any

from sqlalchemy.exc import SQLAlchemyError

from ..db.database import Database
from ..errors import SchemaError, describe
from ..models import utcnow
from ..results.store import Row
from ..runtime.background import Background
from .counting import FIRST_LOOK, Chords

logger = logging.getLogger(__name__)

# In seconds. Together with the lease they keep the slowest rescue under 30.
_BUSY_PAUSE, _QUIET_PAUSE = 3.0, 15.0
_LOOK_AGAIN = 10.0
# After a lapsed claim is voided, a holder who was only cut off has this long to take it back.
_GRACE = 4.0
_BATCH = 200


class Sweeper:
    """A worker's main process sweeps the chords whose body it knows; a client, those it began."""

    def __init__(self, app: Any, database: Database, chords: Chords) -> None:
        self._app = app
        self._database = database
        self._chords = chords
        self._everything = False
        self._own: set[str] = set()
        self._thread = Background("sweeper", self._step)

    def watch_all(self) -> None:
        self._everything = True
        self._thread.start()

    def stop(self) -> None:
        self._everything = False

    def watch(self, chord_id: str) -> None:
        self._own.add(chord_id)
        self._thread.start()

    def _step(self) -> float | None:
        if not self._everything:
            time.sleep(FIRST_LOOK)
        self._app.set_current()
        try:
            with self._database.passively():
                found = self._find()
                due = [chord for chord in found if chord["date_due"] <= utcnow()]
                for chord in due:
                    self._sweep(chord)
        except (SQLAlchemyError, SchemaError) as error:
            if self._database.is_passing(error):  # the outage has been logged
                return _BUSY_PAUSE
            logger.error("Cannot sweep chords: %s", describe(error))
            self._own.clear()
            found = due = []
        if not self._everything:
            return 0 if self._own else None
        return 0 if len(due) >= _BATCH else _BUSY_PAUSE if found else _QUIET_PAUSE

    def _find(self) -> list[Row]:
        rows, own = self._chords.rows, list(self._own)
        if self._everything:
            # Another app may share the tables, and its bodies belong on its own broker.
            return rows.soonest_due("body_task", list(self._app.tasks), _BATCH)
        found = rows.soonest_due("chord_id", own, len(own))
        self._own -= set(own) - {chord["chord_id"] for chord in found}
        return found

    def _sweep(self, chord: Row) -> None:
        chord_id, lapsed = chord["chord_id"], chord["claim"] is not None
        if self._chords.rows.take_turn(chord_id, _GRACE if lapsed else _LOOK_AGAIN) and not lapsed:
            self._chords.catch_up(chord_id)
