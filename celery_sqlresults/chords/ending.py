"""Ending a chord once: claiming it, and then sending its body or failing it."""

import contextlib
import hashlib
import json
import logging
from collections.abc import Mapping
from typing import Any

from celery import states
from celery.canvas import Signature
from celery.exceptions import ChordError, SecurityError
from celery.utils.functional import maybe_list
from kombu.exceptions import OperationalError
from sqlalchemy.exc import SQLAlchemyError

from ..encoding import Row
from ..errors import UNREADABLE
from ..results import Hooks, Reader, Store
from ..results.reading import is_unreadable
from ..runtime import time_limits
from .bodies import Bodies
from .claims import LEASE, Claims
from .headers import Node, node_id, task_options
from .store import Chord, ChordStore, Member

logger = logging.getLogger(__name__)


class Ending:
    def __init__(
        self,
        store: Store,
        rows: ChordStore,
        claims: Claims,
        bodies: Bodies,
        reader: Reader,
        hooks: Hooks,
    ) -> None:
        self._store = store
        self._rows = rows
        self._bodies = bodies
        self._reader = reader
        self._hooks = hooks
        self._claims = claims

    def if_complete(self, chord_id: str, carried: Signature | None = None) -> None:
        """Send the body or fail it, if every member has returned and nobody else has."""
        # Every member commits before it looks, so the last to commit sees nobody left.
        chord = self._rows.chord(chord_id, if_complete=True)
        if chord is None or chord["claim"] is not None:
            return
        members = {member["task_id"]: member for member in self._rows.members(chord_id)}
        if any(member["awaited_by"] for member in members.values()):
            return
        body = self._bodies.signature(chord, carried)
        if body.subtask_type and time_limits.seconds_left()[0] < LEASE:
            return  # it may be many messages, and a hard limit would cut them off: the sweep's turn
        # All is read first, so that nothing but the broker stands between claim and body.
        results = self._store.tasks.read_many([*members, *([] if carried else [str(body.id)])])
        try:
            with self._claims.held(chord_id) as is_ours:
                if is_ours and not _has_begun(results.get(str(body.id)), members):
                    self._end(chord, body, members, results)
        except OperationalError as error:
            logger.warning("The broker is unavailable, so chord %s waits: %s", chord_id, error)

    def tidy_after_polling(self, chord: Chord) -> None:
        """Celery's polling task, run by db+, ends a chord and leaves its rows."""
        if self._store.tasks.ready_states(task_options(self._bodies.signature(chord))):
            self._rows.delete(chord["chord_id"])

    def _end(
        self,
        chord: Chord,
        body: Signature,
        members: Mapping[str, Member],
        results: Mapping[str, Row],
    ) -> None:
        def values(nodes: list[Node]) -> list[object]:
            return [
                self._value(members[node_id(node)], results.get(node_id(node)))
                if node[1] is None
                else values(node[1])
                for node in nodes
            ]

        added = sorted((each["added"] or 0, id) for id, each in members.items() if each["added"])
        header = json.loads(chord["header"]) + [((task_id, None), None) for _, task_id in added]
        try:
            self._bodies.send(body, values(header))
        except ChordError as error:
            logger.error("Chord %s failed: %s", chord["chord_id"], error)
            self._fail(body, error, members)

    def _value(self, member: Member, row: Row | None) -> Any:
        try:
            # A stored SUCCESS stands here too, whatever a later run or a lost worker reported.
            if row is not None and row["status"] == states.SUCCESS:
                meta = self._reader.outcome(row)
                if is_unreadable(meta):
                    raise meta["result"]
                return meta["result"]
            payload = member["result"]
            value = self._hooks.decode(payload, member["content_type"]) if payload else None
            if member["status"] not in states.PROPAGATE_STATES:
                return value
            cause = self._hooks.to_exception(value)
        except (*UNREADABLE, SecurityError) as error:
            raise ChordError(f"Callback error: {error!r}") from error
        raise ChordError(f"Dependency {member['task_id']} raised {cause!r}") from cause

    def _fail(self, body: Signature, error: ChordError, members: Mapping[str, Member]) -> None:
        # Celery copies a chord's errbacks to the chords in its header. Each is called only once.
        called = {mark for each in members.values() for mark in (each["errbacks"] or "").split()}
        errbacks = {_mark(each): each for each in maybe_list(body.options.get("link_error")) or ()}
        if called:
            body.options["link_error"] = [errbacks[mark] for mark in errbacks if mark not in called]
        # Celery stores a body's failure, but does not report it to an enclosing chord.
        tasks, outer = task_options(body), {}
        outcome: Row = {
            "status": states.FAILURE,
            "result": self._hooks.encode(error, states.FAILURE),
            "content_type": self._hooks.content_type,
        }
        for task_id, options in tasks.items():
            if (chord_id := options.get("group_id")) and options.get("chord"):
                outcome["task_id"], outer[chord_id] = task_id, options["chord"]
                self._rows.count(chord_id, outcome, " ".join({*called, *errbacks}))
        self._hooks.fail_body(body, error)
        with contextlib.suppress(SQLAlchemyError, OSError):  # the errbacks must not run again
            if body.subtask_type:  # nor does it reach all the tasks of a nested body
                for task_id in tasks.keys() - self._store.tasks.ready_states(tasks).keys():
                    self._hooks.fail_task(task_id, error)
            for chord_id, carried in outer.items():
                self.if_complete(chord_id, carried)


def _has_begun(body: Row | None, members: Mapping[str, Member]) -> bool:
    """Whether the holder of a lapsed claim got as far as sending or failing the body."""
    if (
        body is None
        or body["status"] == states.PENDING
        or not (written := body.get("date_written"))
    ):
        return False
    # An older row is another run's: a task that replaces itself gives the body its own id.
    return all(written > member["date_done"] for member in members.values())


def _mark(errback: Signature) -> str:
    text = json.dumps([errback["task"], errback["args"], errback["kwargs"]], default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
