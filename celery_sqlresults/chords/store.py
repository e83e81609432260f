"""The statements on open chords and their members. Each is safe to repeat."""

import time
from collections.abc import Collection, Sequence
from datetime import timedelta
from functools import partial
from typing import Any

import sqlalchemy as sa
from celery import states
from sqlalchemy import exc

from ..db.hot import Answer, Hot
from ..models import utcnow
from ..results.store import Row, Store, chunks

_OUTCOME = ("status", "result", "content_type", "errbacks", "date_done", "awaited_by")


def _named(table: sa.Table, answer: Answer) -> list[Row]:
    return [dict(zip(table.c.keys(), row, strict=True)) for row in answer.rows]


class ChordStore:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._chords = chords = store.schema.own.chords
        self._members = members = store.schema.own.members
        chord: Any = sa.bindparam("chord", type_=chords.c.chord_id.type)
        self._this_chord = chords.c.chord_id == chord
        self._its_members = members.c.chord_id == chord
        self._this_member = self._its_members & (members.c.task_id == sa.bindparam("member"))
        hot = partial(Hot, store.database)
        self._select_chord = hot(sa.select(chords).where(self._this_chord))
        self._select_members = hot(sa.select(members).where(self._its_members))
        may_change = members.c.status.is_(None) | (members.c.status != states.SUCCESS)
        self._count = hot(sa.update(members).where(self._this_member, may_change), _OUTCOME)
        # A range in index order, so that no plan reads more than one entry.
        awaited = members.c.awaited_by
        self._next_awaited = hot(
            sa.select(awaited).where(awaited >= chord).order_by(awaited).limit(1)
        )
        is_free = chords.c.claim.is_(None) | (chords.c.claim == sa.bindparam("token"))
        self._claim = hot(sa.update(chords).where(self._this_chord, is_free), ("claim", "date_due"))
        self._delete_chord = sa.delete(chords).where(self._this_chord)
        self._delete_members = sa.delete(members).where(self._its_members)

    def _run(self, work: Any, transaction: bool = False) -> Any:
        self._store.layout  # noqa: B018 - makes sure that the tables exist
        return self._store.database.run(work, transaction=transaction)

    def _ask(self, statement: Hot, **parameters: Any) -> Answer:
        answer: Answer = self._run(lambda connection: statement.run(connection, parameters))
        return answer

    def _rows(self, query: Any, **parameters: Any) -> list[Row]:
        return list(map(dict, self._run(lambda c: c.execute(query, parameters).mappings().all())))

    def _change(self, statement: Any, **parameters: Any) -> bool:
        return bool(self._run(lambda c: c.execute(statement, parameters).rowcount))

    def open(self, chord: Row, task_ids: Collection[str], first_look: float) -> None:
        chord_id, now = chord["chord_id"], utcnow()
        row = {**chord, "date_created": now, "date_due": now + timedelta(seconds=first_look)}

        def insert(connection: sa.Connection) -> None:
            connection.execute(sa.insert(self._chords), row)
            self._insert_members(connection, chord_id, dict.fromkeys(task_ids))

        try:
            self._run(insert, transaction=True)
        except exc.IntegrityError:
            # The same chord sent again keeps its count. Another under the same id replaces it.
            existing = self.chord(chord_id)
            if existing is None or existing["header"] != chord["header"]:
                self.delete(chord_id)
                self._run(insert, transaction=True)

    def _insert_members(
        self, connection: sa.Connection, chord_id: str, order: dict[str, int | None]
    ) -> None:
        rows = [
            {"chord_id": chord_id, "task_id": task_id, "awaited_by": chord_id, "added": added}
            for task_id, added in order.items()
        ]
        if rows:
            connection.execute(sa.insert(self._members), rows)

    def add(self, chord_id: str, task_ids: Sequence[str]) -> None:
        now = time.time_ns()
        order: dict[str, int | None] = {each: now + step for step, each in enumerate(task_ids)}
        try:
            self._run(lambda c: self._insert_members(c, chord_id, order), len(order) > 1)
        except exc.IntegrityError:
            if not all(self.has_member(chord_id, task_id) for task_id in task_ids):
                raise

    def remove(self, chord_id: str, task_id: str) -> None:
        statement = sa.delete(self._members).where(self._this_member)
        self._change(statement, chord=chord_id, member=task_id)

    def count(self, chord_id: str, outcome: Row) -> bool:
        """Record a member's outcome. False if it is no member, or has already succeeded."""
        values = {name: outcome.get(name) for name in _OUTCOME} | {"date_done": utcnow()}
        return (
            self._ask(self._count, chord=chord_id, member=outcome["task_id"], **values).rowcount > 0
        )

    def has_member(self, chord_id: str, task_id: str) -> bool:
        query = sa.select(self._members.c.task_id).where(self._this_member)
        return bool(self._rows(query, chord=chord_id, member=task_id))

    def awaits_anyone(self, chord_id: str) -> bool:
        return any(row[0] == chord_id for row in self._ask(self._next_awaited, chord=chord_id).rows)

    def awaited(self, chord_id: str) -> list[str]:
        query = sa.select(self._members.c.task_id).where(self._members.c.awaited_by == chord_id)
        return [row["task_id"] for row in self._rows(query)]

    def chord(self, chord_id: str) -> Row | None:
        return next(iter(_named(self._chords, self._ask(self._select_chord, chord=chord_id))), None)

    def members(self, chord_id: str) -> list[Row]:
        return _named(self._members, self._ask(self._select_members, chord=chord_id))

    def claim(self, chord_id: str, token: str, lease: float) -> bool:
        """Take the right to end the chord, or renew it."""
        due = utcnow() + timedelta(seconds=lease)
        return (
            self._ask(self._claim, chord=chord_id, token=token, claim=token, date_due=due).rowcount
            > 0
        )

    def delete(self, chord_id: str) -> bool:
        def delete(connection: sa.Connection) -> bool:
            chord = {"chord": chord_id}
            deleted = connection.execute(self._delete_chord, chord)
            connection.execute(self._delete_members, chord)
            return bool(deleted.rowcount)

        return bool(self._run(delete, transaction=True))

    def soonest_due(self, column: str, values: Sequence[str], limit: int) -> list[Row]:
        """Up to `limit` open chords for each few hundred values that `column` may have."""
        chords, dialect = self._chords, self._store.database.dialect
        query = sa.select(chords.c.chord_id, chords.c.claim, chords.c.date_due)
        query = query.where(dialect.among(chords.c[column], "ids"))
        query = query.order_by(chords.c.date_due).limit(limit)
        return [row for ids in chunks(values, 900) for row in self._rows(query, ids=ids)]

    def take_turn(self, chord_id: str, next_look: float) -> bool:
        """Win a due chord's sweep among all the processes that see it, and void a lapsed claim."""
        now, chords = utcnow(), self._chords
        statement = sa.update(chords).where(self._this_chord, chords.c.date_due <= now)
        due = now + timedelta(seconds=next_look)
        return self._change(statement, chord=chord_id, claim=None, date_due=due)

    def total(self) -> int:
        query = sa.select(sa.func.count().label("total")).select_from(self._chords)
        return int(self._rows(query)[0]["total"])
