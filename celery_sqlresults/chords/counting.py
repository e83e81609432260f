"""Chords: opening them, and counting their members as they return."""

import json
import logging
from typing import Any

from celery import states
from celery.exceptions import ChordError

from ..db.retry import Persist
from ..encoding.codec import checked_key
from ..encoding.metas import provenance
from ..errors import UNREADABLE
from ..results.store import Store
from .ending import Ending
from .headers import Node, ancestors, node_id, task_nodes, task_signatures
from .store import ChordStore

logger = logging.getLogger(__name__)

FIRST_LOOK = 5.0  # seconds from a chord's start to its first sweep


class Chords:
    """One app's chords in this process."""

    def __init__(self, backend: Any, store: Store, persist: Persist) -> None:
        self._backend = backend
        self._store = store
        self._persist = persist
        self.rows = ChordStore(store)
        self._ending = Ending(backend, store, self.rows, persist)

    def open(
        self, chord_id: str, header: list[Node], body: Any, also: tuple[str, ...] = ()
    ) -> None:
        content_type, payload = self._ending.encode_body(body)
        chord = {
            "chord_id": checked_key(chord_id),
            "header": json.dumps(header, default=str).encode(),
            "body": payload,
            "body_task": next((each["task"] for each in task_signatures(body)), body["task"]),
            "content_type": content_type,
        }
        members = [*(checked_key(node_id(leaf)) for leaf in task_nodes(header)), *also]
        self._persist(lambda: self.rows.open(chord, members, FIRST_LOOK))

    def add(self, chord_id: str, task_ids: list[str]) -> None:
        if self._persist(lambda: self.rows.chord(chord_id)) is None:
            raise ChordError(
                f"Cannot add to chord {chord_id}: it has ended, or was begun through db+."
            )
        self._persist(lambda: self.rows.add(chord_id, [checked_key(each) for each in task_ids]))

    def member_returned(self, request: Any, state: str, result: Any) -> None:
        chord_id = str(request.group)
        outcome = self._ending.outcome(str(request.id), state, result)
        is_member = self._ending.count(chord_id, outcome) or self._persist(
            lambda: self.rows.has_member(chord_id, outcome["task_id"])
        )
        if not is_member:
            place = self._place_of_stranger(chord_id, getattr(request, "group_index", None))
            if place is None:
                return
            self._ending.count(chord_id, {**outcome, "task_id": place})
        self._ending.if_complete(chord_id, request.chord)

    def _place_of_stranger(self, chord_id: str, index: int | None) -> str | None:
        """A replacement that came with an id of its own takes the place of what it replaced."""
        chord = self._persist(lambda: self.rows.chord(chord_id))
        if chord is None:  # it has ended, or a db+ client began it and polls for it
            return None
        header = json.loads(chord["header"])
        if index is None or not 0 <= index < len(header) or header[index][1] is not None:
            return None
        return node_id(header[index])

    def catch_up(self, chord_id: str) -> None:
        """Count the members whose result rows show that they have finished, uncounted."""
        awaited = set(self.rows.awaited(chord_id))
        chord = self.rows.chord(chord_id)
        if chord is None:
            return
        earlier = {
            node_id(leaf): list(ancestors(leaf))
            for leaf in task_nodes(json.loads(chord["header"]))
            if node_id(leaf) in awaited
        }
        rows = self._store.tasks.read_many(awaited.union(*earlier.values()))
        for task_id in awaited:
            row = rows.get(task_id)
            if row is None or row["status"] not in states.READY_STATES:
                # A member is never sent if an earlier step of its chain fails.
                steps = (rows[step] for step in earlier.get(task_id, ()) if step in rows)
                row = next((s for s in steps if s["status"] in states.PROPAGATE_STATES), None)
            if row is not None:
                content_type, _ = provenance(row)  # type: ignore[arg-type]
                self.rows.count(chord_id, {**row, "task_id": task_id, "content_type": content_type})
        try:
            self._ending.if_complete(chord_id)
        except UNREADABLE as error:
            logger.error("Cannot read the body of chord %s: %s", chord_id, error)
