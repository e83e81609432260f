"""Failed chords, kept until they expire so that they can be resumed.

An open chord is a row in the chords table, which workers of every version sweep, and its members'
rows, whose keys a chord sent again under the same id needs. So a failed chord keeps neither. It
moves into the members table, under a `chord_id` that is a digest of its own:

    task_id          awaited_by          holds
    each member's    NULL                what the member's row held
    "(chord)"        FAILED_CHORD        the row from the chords table, and the time of failure
    "(body) ..."     the same as task_id nothing: one for each task of the body, to find it by
"""

import hashlib
from collections.abc import Collection, Iterable
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa
from celery import states
from celery.canvas import Signature
from kombu.utils import json

from ..models import FAILED_CHORD, utcnow
from ..results import Hooks, Store
from ..results.store import chunks
from ..results.workflows import steps_of

_CHORD_ROW = "(chord)"
_IDS_PER_STATEMENT = 500
_FIRST_SWEEP_SECONDS = 1.0


class FailedChord(NamedTuple):
    """A chord that failed and has not expired."""

    id: str
    date_failed: datetime
    row: dict[str, Any]  # as it stood in the chords table


class FailedChords:
    """Keeps, finds and reopens failed chords. Each method makes one attempt."""

    def __init__(self, store: Store, hooks: Hooks) -> None:
        self._store = store
        self._hooks = hooks
        self._own = store.schema.own

    def keep(self, chord_id: str, body: Signature, called_errbacks: str | None = None) -> None:
        """Close a chord whose body has been failed, in place of deleting it. Safe to repeat.

        `called_errbacks` is recorded on the failed members, so that the errbacks are not called
        again for one of these failures when only the others are resumed.
        """
        chords, members, key = self._own.chords, self._own.members, _key("failed", chord_id)
        body_keys = {_key("body", step.id) for step in steps_of(body)}

        def move(connection: sa.Connection) -> None:
            if not self._lock(connection, chord_id):
                return
            chord = connection.execute(sa.select(chords).filter_by(chord_id=chord_id)).one()
            connection.execute(sa.delete(members).filter_by(chord_id=key))
            self._copy_members(connection, chord_id, key)
            if called_errbacks:
                failed = members.c.status.in_(sorted(states.PROPAGATE_STATES))
                mark = sa.update(members).where(members.c.chord_id == key, failed)
                connection.execute(mark.values(errbacks=called_errbacks))
            connection.execute(
                sa.insert(members).values(
                    chord_id=key,
                    task_id=_CHORD_ROW,
                    awaited_by=FAILED_CHORD,
                    # The body's arguments may hold secrets, so a subclass's `encode` covers them.
                    result=self._hooks.encode(json.dumps(chord._asdict()), states.SUCCESS),
                    content_type=self._hooks.content_type,
                    date_done=utcnow(),
                )
            )
            if body_keys:
                links = [{"chord_id": key, "task_id": k, "awaited_by": k} for k in body_keys]
                connection.execute(sa.insert(members), links)
            self._own.delete_chord(connection, chord_id)

        self._store.database.run(move, transaction=True)

    def find(self, connection: sa.Connection, chord_id: str) -> FailedChord | None:
        return self._read(connection, _key("failed", chord_id))

    def with_body(self, connection: sa.Connection, task_id: str) -> list[FailedChord]:
        """The failed chords that this task was to follow, the latest first."""
        query = sa.select(self._own.members.c.chord_id).filter_by(awaited_by=_key("body", task_id))
        found = (self._read(connection, key) for key in connection.scalars(query).all())
        return sorted(filter(None, found), key=lambda chord: chord.date_failed, reverse=True)

    def member_states(self, connection: sa.Connection, chord_id: str) -> dict[str, str | None]:
        """Each member's state when the chord failed, by its id."""
        members = self._own.members
        query = sa.select(members.c.task_id, members.c.status)
        query = query.filter_by(chord_id=_key("failed", chord_id), awaited_by=None)
        return {row.task_id: row.status for row in connection.execute(query)}

    def reopen(self, connection: sa.Connection, chord_id: str, awaited: Collection[str]) -> bool:
        """Have a chord, failed or still open, wait for these members again. In a transaction.

        False if it is neither, or if a worker holds the claim to end it just now.
        """
        chords, members, key = self._own.chords, self._own.members, _key("failed", chord_id)
        now = utcnow()
        due = now + timedelta(seconds=_FIRST_SWEEP_SECONDS)
        # An update locks it, so that of two who resume it at once the second finds it open.
        kept = sa.update(members).filter_by(chord_id=key, task_id=_CHORD_ROW)
        connection.execute(kept.values(awaited_by=FAILED_CHORD))
        if self._lock(connection, chord_id):
            claim = sa.select(chords.c.claim).filter_by(chord_id=chord_id)
            if connection.scalar(claim) is not None:
                return False
        elif failed := self._read(connection, key):
            row = {**failed.row, "claim": None, "date_created": now, "date_due": due}
            connection.execute(sa.insert(chords), row)
            connection.execute(sa.delete(members).filter_by(chord_id=chord_id))
            self._copy_members(connection, key, chord_id)
            connection.execute(sa.delete(members).filter_by(chord_id=key))
        else:
            return False
        self._await(connection, chord_id, awaited)
        return True

    def _await(self, connection: sa.Connection, chord_id: str, task_ids: Iterable[str]) -> None:
        members = self._own.members
        outcome = dict.fromkeys(("status", "result", "content_type", "errbacks", "date_done"))
        has_failed = members.c.status.in_(sorted(states.PROPAGATE_STATES))
        for ids in chunks(sorted(task_ids), _IDS_PER_STATEMENT):
            update = sa.update(members).filter_by(chord_id=chord_id)
            update = update.where(members.c.task_id.in_(ids), has_failed)
            connection.execute(update.values(awaited_by=chord_id, **outcome))

    def _lock(self, connection: sa.Connection, chord_id: str) -> bool:
        """Lock an open chord's row. False if it has none."""
        chords = self._own.chords
        update = sa.update(chords).filter_by(chord_id=chord_id).values(claim=chords.c.claim)
        return connection.execute(update).rowcount > 0

    def _read(self, connection: sa.Connection, key: str) -> FailedChord | None:
        query = sa.select(self._own.members).filter_by(chord_id=key, task_id=_CHORD_ROW)
        if (kept := connection.execute(query).first()) is None:
            return None
        row = json.loads(self._hooks.decode(kept.result, kept.content_type))
        return FailedChord(row["chord_id"], kept.date_done, row)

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
