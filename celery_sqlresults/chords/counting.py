"""Counting a chord's members: as they return, or later from their result rows."""

import json
import logging

from celery import states

from ..encoding import Row
from ..encoding.metas import provenance
from ..errors import UNREADABLE, ValueTooLargeError
from ..results import Recorder, Store
from .ending import Ending
from .headers import POLLED, members, node_id
from .store import ChordStore

logger = logging.getLogger(__name__)


class Counting:
    """Each method makes one attempt, and is safe to repeat."""

    def __init__(self, store: Store, rows: ChordStore, recorder: Recorder, ending: Ending) -> None:
        self._store = store
        self._rows = rows
        self._recorder = recorder
        self._ending = ending

    def count(self, chord_id: str, outcome: Row, index: int | None) -> None:
        """The member keeps a copy, since its result may be ignored, forgotten or expired."""
        try:
            counted = self._rows.count(chord_id, outcome)
        except ValueTooLargeError as error:
            if outcome["status"] == states.SUCCESS:
                raise
            outcome = self._recorder.failure_in_place(outcome, error)
            counted = self._rows.count(chord_id, outcome)
        if counted or index is None or self._rows.has_member(chord_id, outcome["task_id"]):
            return
        # A replacement that came with an id of its own takes the place of what it replaced.
        chord = self._rows.chord(chord_id)  # None if it has ended, or if db+ began it
        header = json.loads(chord["header"]) if chord else []
        if 0 <= index < len(header) and header[index][1] is None:
            self._rows.count(chord_id, {**outcome, "task_id": node_id(header[index])})

    def catch_up(self, chord_id: str) -> None:
        """Count the members whose result rows show that they have finished, and end the chord."""
        awaited, chord = self._rows.awaited(chord_id), self._rows.chord(chord_id)
        if chord is None:
            return
        earlier = {id: steps for id, steps in members(json.loads(chord["header"])) if id in awaited}
        rows = self._store.tasks.read_many(awaited.union(*earlier.values()), only_ready=True)
        for task_id in awaited:
            steps = (rows[step] for step in earlier.get(task_id, ()) if step in rows)
            failed = (step for step in steps if step["status"] in states.PROPAGATE_STATES)
            if row := rows.get(task_id) or next(failed, None):
                outcome: Row = {**row, "task_id": task_id, "content_type": provenance(row)[0]}
                self._rows.count(chord_id, outcome)
        try:
            if POLLED in awaited:
                self._ending.tidy_after_polling(chord)
            else:
                self._ending.if_complete(chord_id)
        except UNREADABLE as error:
            logger.error("Cannot read the body of chord %s: %s", chord_id, error)
