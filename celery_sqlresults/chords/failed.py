"""Failed chords, kept until they expire so that they can be resumed.

An open chord is a row in the chords table, which workers of every version sweep, and its members'
rows, whose keys a chord sent again under the same id needs. So a failed chord keeps neither. It
moves into the members table, under a `chord_id` that is a digest of its own:

    task_id         awaited_by      what the row holds
    each member's   NULL            what it held while the chord was open
    "(chord)"       FAILED_CHORD    `result`: the row from the chords table, until it is reopened;
                                    `errbacks`: the chord's id; `date_done`: when it failed
    "(body) ..."    as task_id      nothing: each task of the body has one, to find the chord by

Reopening moves the members back. The other rows stay until they expire, so that the body still
leads to the members of a chord that has been resumed only in part.
"""

import hashlib
from collections.abc import Collection
from datetime import datetime, timedelta
from functools import partial
from typing import cast

import sqlalchemy as sa
from celery import states
from celery.canvas import Signature
from kombu.utils import json

from ..models import FAILED_CHORD, utcnow
from ..results import Hooks, Store
from ..results.store import chunks
from ..results.workflows import steps_of
from .store import Chord

_CHORD_ROW = "(chord)"
_IDS_PER_STATEMENT = 500
_FIRST_SWEEP_SECONDS = 1.0


class ChordState:
    """The members of a chord that is open, or that has failed and not yet expired."""

    def __init__(self, counted_states: dict[str, str | None]) -> None:
        self.members = counted_states.keys()
        self.awaited = [id for id, state in counted_states.items() if state is None]
        self.failed = [
            id for id, state in counted_states.items() if state in states.PROPAGATE_STATES
        ]


class FailedChords:
    """Keeps, finds and reopens failed chords. Each method makes one attempt."""

    def __init__(self, store: Store, hooks: Hooks) -> None:
        self._store = store
        self._hooks = hooks
        self._own = store.schema.own

    def link(self, chord_id: str, body: Signature) -> None:
        """Call before failing the body, so that whoever sees that failure can find the chord."""
        self._store.database.run(partial(self._link, chord_id, body), transaction=True)

    def _link(self, chord_id: str, body: Signature, connection: sa.Connection) -> None:
        members, key = self._own.members, _key("failed", chord_id)
        connection.execute(sa.delete(members).filter_by(chord_id=key))
        row = {"task_id": _CHORD_ROW, "awaited_by": FAILED_CHORD, "errbacks": chord_id}
        connection.execute(sa.insert(members).values(chord_id=key, date_done=utcnow(), **row))
        if body_keys := {_key("body", step.id) for step in steps_of(body) if step.id}:
            links = [{"chord_id": key, "task_id": each, "awaited_by": each} for each in body_keys]
            connection.execute(sa.insert(members), links)

    def keep(self, chord_id: str, body: Signature, failed: set[str], called_errbacks: str) -> None:
        """Close a chord whose body has been failed, in place of deleting it. Safe to repeat.

        `failed` are the members that it was failed for. If an outage has delayed this call and one
        of them has been resumed meanwhile, the chord stays open.

        `called_errbacks` is recorded on the failed members, so that the errbacks are not called
        again for one of these failures when only the others are resumed.
        """
        chords, members, key = self._own.chords, self._own.members, _key("failed", chord_id)
        update = sa.update(members).filter_by(chord_id=key)

        def move(connection: sa.Connection) -> None:
            if not self._lock(connection, chord_id):
                return
            if (state := self.state(connection, chord_id)) and not failed.issubset(state.failed):
                return
            chord = connection.execute(sa.select(chords).filter_by(chord_id=chord_id)).one()
            self._link(chord_id, body, connection)
            self._copy_members(connection, chord_id, key)
            has_failed = members.c.status.in_(sorted(states.PROPAGATE_STATES))
            connection.execute(update.where(has_failed).values(errbacks=called_errbacks))
            # The body's arguments may hold secrets, so a subclass's `encode` covers them.
            encoded = self._hooks.encode(json.dumps(chord._asdict()), states.SUCCESS)
            kept = {"result": encoded, "content_type": self._hooks.content_type}
            connection.execute(update.filter_by(task_id=_CHORD_ROW).values(kept))
            self._own.delete_chord(connection, chord_id)

        self._store.database.run(move, transaction=True)

    def with_bodies(
        self, connection: sa.Connection, task_ids: Collection[str]
    ) -> dict[str, dict[str, datetime]]:
        """By task: the chords whose failure kept it from running, and when each failed."""
        members, by_key = self._own.members.c, {_key("body", id): id for id in task_ids}
        links = sa.select(members.chord_id, members.task_id).where(members.awaited_by.in_(by_key))
        chords = sa.select(members.errbacks, members.date_done).filter_by(task_id=_CHORD_ROW)
        found: dict[str, dict[str, datetime]] = {}
        for key, body_key in connection.execute(links).all():
            for chord_id, date_failed in connection.execute(chords.filter_by(chord_id=key)):
                found.setdefault(by_key[body_key], {})[chord_id] = date_failed
        return found

    def state(self, connection: sa.Connection, chord_id: str) -> ChordState | None:
        """None if the chord has succeeded or expired, or if it failed and was not kept."""
        members, key = self._own.members.c, _key("failed", chord_id)
        # One statement for both places, since a worker may be moving it from one to the other.
        query = sa.select(members.chord_id, members.task_id, members.status).where(
            (members.chord_id == chord_id)
            | ((members.chord_id == key) & members.awaited_by.is_(None))
        )
        found: dict[str, dict[str, str | None]] = {chord_id: {}, key: {}}
        for row in connection.execute(query):
            found[row.chord_id][row.task_id] = row.status
        members_found = found[chord_id] or found[key]
        return ChordState(members_found) if members_found else None

    def row(self, connection: sa.Connection, chord_id: str) -> Chord | None:
        """Its row in the chords table, as it is or as it was when the chord failed."""
        query = sa.select(self._own.chords).filter_by(chord_id=chord_id)
        if found := connection.execute(query).first():
            return cast(Chord, found._asdict())
        return self._kept_row(connection, _key("failed", chord_id))

    def reopen(self, connection: sa.Connection, chord_id: str, awaited: Collection[str]) -> bool:
        """Have a chord, failed or still open, wait for these members again. In a transaction.

        False if it is neither, or if a worker holds the claim to end it just now.
        """
        chords, members, key = self._own.chords, self._own.members, _key("failed", chord_id)
        now = utcnow()
        update_kept = sa.update(members).filter_by(chord_id=key, task_id=_CHORD_ROW)
        if not (is_open := self._lock(connection, chord_id)):
            # This locks the kept row, so of two who resume it at once the second finds it open.
            connection.execute(update_kept.values(awaited_by=FAILED_CHORD))
            is_open = self._lock(connection, chord_id)
        if is_open:
            claim = sa.select(chords.c.claim).filter_by(chord_id=chord_id)
            if connection.scalar(claim) is not None:
                return False
        elif row := self._kept_row(connection, key):
            due = now + timedelta(seconds=_FIRST_SWEEP_SECONDS)
            row |= {"claim": None, "date_created": now, "date_due": due}
            connection.execute(sa.insert(chords), row)
            self._copy_members(connection, key, chord_id)
            connection.execute(sa.delete(members).filter_by(chord_id=key, awaited_by=None))
            connection.execute(update_kept.values(result=None))
        else:
            return False
        # The date tells the sweep that the failure in the member's result row is an old one.
        outcome = dict.fromkeys(("status", "result", "content_type", "errbacks"))
        update = sa.update(members).values(awaited_by=chord_id, date_done=now, **outcome)
        update = update.filter_by(chord_id=chord_id)
        update = update.where(members.c.status.is_(None) | (members.c.status != states.SUCCESS))
        for ids in chunks(sorted(awaited), _IDS_PER_STATEMENT):
            connection.execute(update.where(members.c.task_id.in_(ids)))
        return True

    def _lock(self, connection: sa.Connection, chord_id: str) -> bool:
        """Lock an open chord's row. False if it has none."""
        chords = self._own.chords
        update = sa.update(chords).filter_by(chord_id=chord_id).values(claim=chords.c.claim)
        return connection.execute(update).rowcount > 0

    def _kept_row(self, connection: sa.Connection, key: str) -> Chord | None:
        query = sa.select(self._own.members).filter_by(chord_id=key, task_id=_CHORD_ROW)
        if (kept := connection.execute(query).first()) is None or kept.result is None:
            return None
        return cast(Chord, json.loads(self._hooks.decode(kept.result, kept.content_type)))

    def _copy_members(self, connection: sa.Connection, source: str, target: str) -> None:
        """Within the server, however large their results. Citus cannot update a row's key."""
        members = self._own.members
        copied = [column for column in members.c if column.key not in ("chord_id", "awaited_by")]
        query = sa.select(sa.literal(target, members.c.chord_id.type), *copied)
        query = query.where(members.c.chord_id == source, members.c.awaited_by.is_(None))
        names = ["chord_id", *(column.key for column in copied)]
        connection.execute(sa.insert(members).from_select(names, query))


def _key(kind: str, id: str) -> str:
    """A digest, since the id may already fill its column."""
    return f"({kind}) {hashlib.sha256(id.encode()).hexdigest()[:32]}"
