"""Counting a chord's members, and then claiming it and sending its body or failing it, once."""

import contextlib
import hashlib
import json
import logging
import uuid
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from celery import Celery, states
from celery.canvas import Signature
from celery.exceptions import ChordError, SecurityError
from celery.result import result_from_tuple
from celery.utils.functional import maybe_list
from kombu.exceptions import OperationalError
from sqlalchemy.exc import SQLAlchemyError

from ..encoding import Row
from ..errors import UNREADABLE, SchemaError, ValueTooLargeError, describe
from ..results import Hooks, Reader, Recorder, Store
from ..results.reading import is_unreadable
from ..runtime import BackgroundLoop, Role, now, time_limits
from .bodies import Bodies
from .failed import FailedChords
from .headers import Node, first_tasks, node_id, task_nodes, task_options
from .rollout import has_own_polling_task
from .store import ChordStore, Member

logger = logging.getLogger(__name__)

LEASE_SECONDS = 10.0
RENEW_AFTER_SECONDS = 3.0
RENEW_INTERVAL_SECONDS = 0.5
# What a slow broker is expected to take for one message of a body that has several.
PUBLISH_SECONDS = 0.2
# Values are read and decoded in batches, so that only one batch is held twice.
BATCH_BYTES = 2**20
BATCH_MEMBERS = 900

Members = Mapping[str, Member]  # by task id


class Ending:
    """Counts members and ends chords. Each method makes one attempt, and is safe to repeat."""

    def __init__(
        self,
        app: Celery,
        store: Store,
        rows: ChordStore,
        claims: "Claims",
        bodies: Bodies,
        reader: Reader,
        recorder: Recorder,
        hooks: Hooks,
        failed_chords: FailedChords | None,
    ) -> None:
        self._app = app
        self._store = store
        self._rows = rows
        self._claims = claims
        self._bodies = bodies
        self._reader = reader
        self._recorder = recorder
        self._hooks = hooks
        self._failed_chords = failed_chords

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
        # After `Task.replace` with a new id, count it as the member at its index in the header.
        chord = self._rows.chord(chord_id)  # None if it has ended, or if db+ began it
        header = json.loads(chord["header"]) if chord else []
        if 0 <= index < len(header) and header[index][1] is None:
            self._rows.count(chord_id, {**outcome, "task_id": node_id(header[index])})

    def end_if_complete(self, chord_id: str, carried_body: Signature | None = None) -> None:
        """Send the body or fail it, if every member has returned and nobody has claimed it."""
        # Every member commits before it checks, so the last to commit sees nobody left.
        chord = self._rows.chord(chord_id, if_complete=True)
        if chord is None or chord["claim"] is not None:
            return
        members = {member.task_id: member for member in self._rows.members(chord_id)}
        added = sorted((each.added, each.task_id) for each in members.values() if each.added)
        header = json.loads(chord["header"]) + [((task_id, None), None) for _, task_id in added]
        # Members are missing if somebody else has ended the chord just now.
        is_whole = all(node_id(node) in members for node in task_nodes(header))
        if not is_whole or any(member.awaited_by for member in members.values()):
            return
        body, sender = self._bodies.load(chord, carried_body)
        if not _has_time_to_send(body):
            return
        if (failed := self._failed_members(members)) is None:
            return
        if not carried_body and self._has_begun(body, members):
            self._close_once(chord_id, body, members, has_failed=bool(failed))
        elif has_own_polling_task(self._app):  # which the chord's sender did not know of
            group = result_from_tuple(((chord_id, None), header), self._app)
            poll = partial(self._hooks.send_polling_task, group, body, countdown=None)
            self._send_once(chord_id, body, members, poll)
        else:
            # All is read first, so that nothing but the broker stands between claim and body.
            try:
                values = self._values(chord_id, header, members, failed, body)
            except ChordError as error:
                self._fail_once(chord_id, body, members, error)
            else:
                send = partial(self._bodies.send, body, values, sender)
                self._send_once(chord_id, body, members, send)

    def _close_once(
        self, chord_id: str, body: Signature, members: Members, has_failed: bool
    ) -> None:
        """In place of a lapsed claim's holder, who has sent or failed the body."""
        with self._claims.held(chord_id) as has_claim:
            if not has_claim:
                return
            if has_failed and not has_own_polling_task(self._app):  # which may tolerate failures
                self._close_failed(chord_id, body, members, " ".join(_errbacks(body)))
            else:
                self._claims.close(chord_id, partial(self._rows.delete, chord_id))

    def _send_once(
        self, chord_id: str, body: Signature, members: Members, send: Callable[[], object]
    ) -> None:
        with self._claims.held(chord_id) as has_claim:
            if not has_claim:
                return
            try:
                send()
            except OperationalError as error:
                logger.warning("The broker is unavailable, so chord %s waits: %s", chord_id, error)
            except ChordError as error:
                self._fail(chord_id, body, members, error)
            else:
                self._claims.close(chord_id, partial(self._rows.delete, chord_id))

    def _fail_once(
        self, chord_id: str, body: Signature, members: Members, error: ChordError
    ) -> None:
        with self._claims.held(chord_id) as has_claim:
            if not has_claim:
                return
            if set(self._rows.members(chord_id)) == set(members.values()):
                self._fail(chord_id, body, members, error)
                return
        # A failed member has been sent again, or has returned again, since it was read.
        self._rows.change(chord_id, claim=None)
        self.end_if_complete(chord_id, body)

    def _failed_members(self, members: Members) -> set[str] | None:
        """The ids of those that have failed, or None while one of them is running again."""
        failed = _counted_as_failed(members)
        for task_id, stored in self._rows.result_states(failed).items():
            if stored.status == states.SUCCESS:  # it stands, whatever another run reported
                failed.remove(task_id)
            elif stored.status not in states.READY_STATES and stored.is_after(members[task_id]):
                return None
        return failed

    def _has_begun(self, body: Signature, members: Members) -> bool:
        """Whether the holder of a lapsed claim got as far as sending or failing the body."""
        last_sent = [task["options"].get("task_id") for task in first_tasks(body)[-1:]]
        found = self._rows.result_states({str(id) for id in (body.id, *last_sent) if id})
        # An older row is another run's: a task that replaces itself gives the body its own id.
        return any(
            stored.status != states.PENDING and all(map(stored.is_after, members.values()))
            for stored in found.values()
        )

    def _values(
        self,
        chord_id: str,
        header: list[Node],
        members: Members,
        failed: set[str],
        body: Signature,
    ) -> list[object]:
        """The body's argument. Raises ChordError for the first member that failed."""
        task_ids = list(dict.fromkeys(map(node_id, task_nodes(header))))
        if culprit := next((task_id for task_id in task_ids if task_id in failed), None):
            task_ids = [culprit]
        elif (receivers := first_tasks(body)) and all(each["immutable"] for each in receivers):
            return []
        values: dict[str, object] = {}
        try:
            for batch in _batches([members[task_id] for task_id in task_ids]):
                values |= self._read_values(chord_id, batch)
            cause = self._hooks.to_exception(values[culprit]) if culprit else None
        except (*UNREADABLE, SecurityError) as error:
            raise ChordError(f"Callback error: {error!r}") from error
        if culprit:
            raise ChordError(f"Dependency {culprit} raised {cause!r}") from cause

        def arranged(nodes: list[Node]) -> list[object]:
            return [values[node_id(n)] if n[1] is None else arranged(n[1]) for n in nodes]

        return arranged(header)

    def _read_values(self, chord_id: str, task_ids: list[str]) -> dict[str, object]:
        """Each from its stored SUCCESS, or else from the member's copy."""
        values: dict[str, object] = dict.fromkeys(task_ids)
        missing = set(task_ids)
        for task_id, row in self._store.tasks.read_many(task_ids).items():
            if row["status"] == states.SUCCESS:
                meta = self._reader.outcome(row)
                if is_unreadable(meta):
                    raise meta["result"]
                values[task_id] = meta["result"]
                missing.remove(task_id)
        for task_id, payload, content_type in self._rows.copies(chord_id, missing):
            values[task_id] = self._hooks.decode(payload, content_type) if payload else None
        return values

    def _fail(self, chord_id: str, body: Signature, members: Members, error: ChordError) -> None:
        logger.error("Chord %s failed: %s", chord_id, error)
        if self._failed_chords:
            self._failed_chords.link(chord_id, body)
        # Celery copies a chord's errbacks to the chords in its header. Each is called only once.
        called = {digest for each in members.values() for digest in (each.errbacks or "").split()}
        errbacks = _errbacks(body)
        if called:
            body.options["link_error"] = [errbacks[key] for key in errbacks if key not in called]
        all_called = " ".join({*called, *errbacks})
        # Celery stores a body's failure, but does not report it to an enclosing chord.
        tasks = task_options(body)
        enclosing = {}
        outcome: Row = {
            "status": states.FAILURE,
            "result": self._hooks.encode(error, states.FAILURE),
            "content_type": self._hooks.content_type,
        }
        for task_id, options in tasks.items():
            if (outer_id := options.get("group_id")) and options.get("chord"):
                enclosing[outer_id] = options["chord"]
                self._rows.count(outer_id, {**outcome, "task_id": task_id}, all_called)
        try:
            self._hooks.fail_body(body, error)
        except OperationalError as cause:  # an errback is sent as a task
            logger.warning("The broker is unavailable, so chord %s waits: %s", chord_id, cause)
            return
        with contextlib.suppress(SQLAlchemyError, OSError):  # the errbacks must not run again
            if body.subtask_type:  # Celery does not reach all the tasks of a nested body
                for task_id in tasks.keys() - self._store.tasks.ready_states(tasks).keys():
                    self._hooks.fail_task(task_id, error)
            for outer_id, outer_body in enclosing.items():
                self.end_if_complete(outer_id, outer_body)
        self._close_failed(chord_id, body, members, all_called)

    def _close_failed(
        self, chord_id: str, body: Signature, members: Members, called_errbacks: str
    ) -> None:
        if self._failed_chords:
            failed = _counted_as_failed(members)
            close = partial(self._failed_chords.keep, chord_id, body, failed, called_errbacks)
        else:
            close = partial(self._rows.delete, chord_id)
        self._claims.close(chord_id, close)


class Claims:
    """The leases that this process holds on chords, which a thread renews while they are held."""

    def __init__(self, rows: ChordStore) -> None:
        self._rows = rows
        self._held: dict[str, tuple[str, float]] = {}  # by token: the chord, and since when
        self._unclosed: dict[str, Callable[[], object]] = {}
        self._thread = BackgroundLoop("claims", self._step, Role.SERVICE)

    @contextlib.contextmanager
    def held(self, chord_id: str) -> Iterator[bool]:
        """Whether the claim was won. Unless the chord is closed, it lapses and is swept."""
        token = uuid.uuid4().hex
        if not self._rows.claim(chord_id, token, LEASE_SECONDS):
            yield False
            return
        try:
            self._held[token] = chord_id, now()
            self._thread.start()
            yield True
        finally:
            self._held.pop(token, None)

    def close(self, chord_id: str, close: Callable[[], object]) -> None:
        """Call `close` now, or as soon as an outage allows, so that the body is not sent again."""
        if not _succeeds(close):
            self._unclosed[chord_id] = close
            self._thread.start()

    def _step(self) -> float | None:
        for token, (chord_id, since) in list(self._held.items()):
            if now() - since > RENEW_AFTER_SECONDS:  # a slow broker or errback is holding it up
                _succeeds(partial(self._rows.claim, chord_id, token, LEASE_SECONDS))
        for chord_id, close in list(self._unclosed.items()):
            if _succeeds(close):
                del self._unclosed[chord_id]
        return RENEW_INTERVAL_SECONDS if self._held or self._unclosed else None


def _succeeds(work: Callable[[], object]) -> bool:
    try:
        work()
    except (SQLAlchemyError, SchemaError, OSError) as error:
        logger.debug("A chord's claim must wait: %s", describe(error))
        return False
    return True


def _has_time_to_send(body: Signature) -> bool:
    """If the task's hard time limit could cut a body's messages off, the sweep sends them."""
    tasks = first_tasks(body)
    if any(task.get("subtask_type") == "chunks" for task in tasks):  # of unknown number
        needed = LEASE_SECONDS
    else:
        needed = min(len(tasks) * PUBLISH_SECONDS, LEASE_SECONDS) if len(tasks) > 1 else 0
    return not needed or time_limits.seconds_left()[0] >= needed


def _batches(members: list[Member]) -> Iterator[list[str]]:
    batch: list[str] = []
    size = 0
    for member in members:
        if batch and (size >= BATCH_BYTES or len(batch) == BATCH_MEMBERS):
            yield batch
            batch, size = [], 0
        batch.append(member.task_id)
        size += member.size or 0
    yield batch


def _counted_as_failed(members: Members) -> set[str]:
    return {id for id, member in members.items() if member.status in states.PROPAGATE_STATES}


def _errbacks(body: Signature) -> dict[str, Signature]:
    """By their digests."""
    return {_digest(each): each for each in maybe_list(body.options.get("link_error")) or ()}


def _digest(errback: Signature) -> str:
    text = json.dumps([errback["task"], errback["args"], errback["kwargs"]], default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
