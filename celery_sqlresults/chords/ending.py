"""Ending a chord once: claiming it, and then sending its body or failing it."""

import hashlib
import json
import logging
import time
import uuid
from typing import Any

from celery import states
from celery.canvas import maybe_signature
from celery.exceptions import ChordError
from celery.utils.functional import maybe_list
from kombu.exceptions import EncodeError, OperationalError
from sqlalchemy.exc import SQLAlchemyError

from ..db.retry import Persist
from ..encoding.codec import Codec
from ..errors import ValueTooLargeError, describe, reraise_time_limit
from ..results.reading import is_unreadable
from ..results.store import Row, Store
from ..runtime.background import Background
from .headers import Node, node_id
from .store import ChordStore

logger = logging.getLogger(__name__)

LEASE = 10.0
_RENEWAL = 3.0


class Ending:
    def __init__(self, backend: Any, store: Store, rows: ChordStore, persist: Persist) -> None:
        self._backend = backend
        self._app = backend.app
        self._store = store
        self._rows = rows
        self._persist = persist
        self._claims: dict[str, str] = {}
        self._renewer = Background("claims", self._renew_claims)

    def encode_body(self, body: Any) -> tuple[str, bytes]:
        try:
            codec = self._body_codec(self._app.conf.task_serializer)
            return codec.content_type, codec.dumps(body)
        except EncodeError:  # the header's tasks, which carry the body, may be sent as pickles
            codec = self._body_codec("pickle")
            return codec.content_type, codec.dumps(body)

    def _body_codec(self, serializer: str = "json") -> Codec:
        # A body is a task message in waiting, and is trusted as one.
        return Codec(self._app, serializer, self._app.conf.accept_content)

    def outcome(self, task_id: str, state: str, result: Any) -> Row:
        # A copy, since the result row may be ignored, forgotten or expired before the chord ends.
        return {
            "task_id": task_id,
            "status": state,
            "result": self._backend.encode(self._backend.encode_result(result, state)),
            "content_type": self._backend.content_type,
        }

    def count(self, chord_id: str, outcome: Row) -> bool:
        try:
            return self._persist(lambda: self._rows.count(chord_id, outcome))
        except ValueTooLargeError as error:
            if outcome["status"] == states.SUCCESS:
                raise
            stand_in = self.outcome(outcome["task_id"], outcome["status"], error)
            return self._persist(lambda: self._rows.count(chord_id, stand_in))

    def if_complete(self, chord_id: str, body: Any = None) -> None:
        # Every member commits before it looks, so the last to commit sees nobody left.
        if not self._persist(lambda: self._rows.awaits_anyone(chord_id)):
            self._finish(chord_id, body)

    def _finish(self, chord_id: str, body: Any) -> None:
        """Send the body or fail it, if every member has returned and nobody else has."""
        chord = self._persist(lambda: self._rows.chord(chord_id))
        if chord is None or chord["claim"] is not None:
            return
        members = self._persist(lambda: self._rows.members(chord_id))
        if any(member["awaited_by"] for member in members):
            return
        outcomes = {member["task_id"]: member for member in members}
        results = self._persist(lambda: self._store.tasks.read_many(outcomes))
        swept = body is None
        if swept:
            body = self._body_codec().loads(chord["body"], chord["content_type"])
        body = maybe_signature(body, app=self._app)
        # All is read first, so that nothing but the broker stands between claim and body.
        token = uuid.uuid4().hex
        if not self._persist(lambda: self._rows.claim(chord_id, token, LEASE)):
            return
        try:
            self._claims[token] = chord_id
            self._renewer.start()
            if not (swept and self._has_begun(body, members)):
                self._end(chord, body, outcomes, results)
            self._persist(lambda: self._rows.delete(chord_id))
        except OperationalError as error:
            logger.warning("The broker is unavailable, so chord %s waits: %s", chord_id, error)
        finally:
            self._claims.pop(token, None)

    def _has_begun(self, body: Any, members: list[Row]) -> bool:
        """Whether the holder of a lapsed claim got as far as sending or failing the body."""
        row = self._persist(lambda: self._store.tasks.read(str(body.id)))
        if row is None or row["status"] == states.PENDING or not row.get("date_written"):
            return False
        # An older row is another run's: a task that replaces itself gives the body its own id.
        return all(row["date_written"] > member["date_done"] for member in members)

    def _end(
        self, chord: Row, body: Any, outcomes: dict[str, Row], results: dict[str, Row]
    ) -> None:
        header = json.loads(chord["header"])
        added = sorted((row["added"], id) for id, row in outcomes.items() if row["added"])
        header += [((task_id, None), None) for _, task_id in added]
        try:
            try:
                values = self._values(header, outcomes, results)
                # Celery 5.7 retries a publish that the broker refuses.
                getattr(self._app.amqp, "_retry_publish", _call)(body.delay, values)
            except (ChordError, OperationalError):
                raise
            except Exception as error:
                reraise_time_limit(error)
                raise ChordError(f"Callback error: {error!r}") from error
        except ChordError as error:
            logger.error("Chord %s failed: %s", chord["chord_id"], error)
            self._fail(body, error, outcomes)

    def _fail(self, body: Any, error: ChordError, outcomes: dict[str, Row]) -> None:
        # Celery copies a chord's errbacks to the chords in its header. Each is called only once.
        called = {mark for row in outcomes.values() for mark in (row["errbacks"] or "").split()}
        errbacks = {_mark(each): each for each in maybe_list(body.options.get("link_error")) or ()}
        if called:
            body.options["link_error"] = [errbacks[mark] for mark in errbacks if mark not in called]
        # Celery stores a body's failure, but does not report it to an enclosing chord.
        outer_id, outer_body = body.options.get("group_id"), body.options.get("chord")
        is_member = bool(outer_id and outer_body and body.id)
        if is_member:
            outcome = self.outcome(str(body.id), states.FAILURE, error)
            self.count(outer_id, {**outcome, "errbacks": " ".join({*called, *errbacks})})
        self._backend.chord_error_from_stack(body, error)
        if is_member:
            self.if_complete(outer_id, outer_body)

    def _values(self, nodes: list[Node], outcomes: dict[str, Row], results: dict[str, Row]) -> Any:
        return [
            self._value(outcomes[node_id(node)], results.get(node_id(node)))
            if node[1] is None
            else self._values(node[1], outcomes, results)
            for node in nodes
        ]

    def _value(self, member: Row, row: Row | None) -> Any:
        # A stored SUCCESS stands here too, whatever a later run or a lost worker reported.
        if row is not None and row["status"] == states.SUCCESS:
            meta = self._backend.parts.reader.outcome(row)
            if is_unreadable(meta):
                raise meta["result"]
            return meta["result"]
        payload = member["result"]
        value = payload and self._backend._decode(payload, member["content_type"])
        if member["status"] in states.PROPAGATE_STATES:
            cause = self._backend.exception_to_python(value)
            raise ChordError(f"Dependency {member['task_id']} raised {cause!r}") from cause
        return value

    def _renew_claims(self) -> float | None:
        """Keep the claims that a slow broker or errback is holding up."""
        claims = dict(self._claims)
        time.sleep(_RENEWAL)
        for token, chord_id in claims.items():
            try:
                if token in self._claims:
                    self._rows.claim(chord_id, token, LEASE)
            except SQLAlchemyError as error:
                logger.debug("Cannot renew the claim on chord %s: %s", chord_id, describe(error))
        return 0 if self._claims else None


def _mark(errback: Any) -> str:
    text = json.dumps([errback["task"], errback["args"], errback["kwargs"]], default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _call(function: Any, *args: Any) -> Any:
    return function(*args)
