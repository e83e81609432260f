"""The statements on open chords and their members. Each is safe to repeat."""

import time
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import TypedDict, cast

import sqlalchemy as sa
from celery import states
from sqlalchemy import exc

from ..db import CompiledStatement, StatementResult
from ..encoding import Row
from ..models import utcnow
from ..results.store import Store, chunks
from ..results.writing import ExtraUpdate


class Chord(TypedDict, total=False):
    chord_id: str
    header: bytes
    body: bytes
    body_task: str
    content_type: str
    claim: str | None
    date_created: datetime
    date_due: datetime


class Member(TypedDict):
    task_id: str
    awaited_by: str | None
    added: int | None
    status: str | None
    result: bytes | None
    content_type: str | None
    date_done: datetime
    errbacks: str | None


_OUTCOME = ("status", "result", "content_type", "errbacks", "date_done")


def _named(table: sa.Table, answer: StatementResult) -> list[dict[str, object]]:
    return [dict(zip(table.c.keys(), row, strict=True)) for row in answer.rows]


def _set(table: sa.Table, *names: str) -> dict[str, sa.BindParameter[object]]:
    return {name: sa.bindparam(f"its_{name}", type_=table.c[name].type) for name in names}


def _given(values: Mapping[str, object]) -> dict[str, object]:
    return {f"its_{name}": value for name, value in values.items()}


class ChordStore:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._chords = chords = store.schema.own.chords
        self._members = members = store.schema.own.members
        chord = sa.bindparam("chord", type_=chords.c.chord_id.type)
        self._this_chord = this_chord = chords.c.chord_id == chord
        its_members = members.c.chord_id == chord
        compiled = partial(CompiledStatement, store.database)
        self._select_chord = compiled(sa.select(chords).where(this_chord))
        self._select_members = compiled(sa.select(members).where(its_members))
        this_member = its_members & (members.c.task_id == sa.bindparam("member"))
        self._select_member = compiled(sa.select(members.c.task_id).where(this_member))
        self._remove = compiled(sa.delete(members).where(this_member))
        may_change = members.c.status.is_(None) | (members.c.status != states.SUCCESS)
        counted = sa.update(members).where(this_member, may_change)
        self._counted = counted.values(awaited_by=sa.null(), **_set(members, *_OUTCOME))
        self._count = compiled(self._counted)
        # A range in index order, so that no plan reads more than one entry.
        awaited = members.c.awaited_by
        first = sa.select(awaited).where(awaited >= chord).order_by(awaited).limit(1)
        self._select_complete = {
            is_spread: compiled(
                sa.select(chords).where(
                    this_chord, sa.func.coalesce(query.scalar_subquery(), "") != chord
                )
            )
            for is_spread, query in {False: first, True: first.where(its_members)}.items()
        }
        is_free = chords.c.claim.is_(None) | (chords.c.claim == sa.bindparam("its_claim"))
        claim = sa.update(chords).where(this_chord, is_free)
        self._claim = compiled(claim.values(_set(chords, "claim", "date_due")))
        # Where the dialect allows, these are one statement each in place of a transaction.
        opened = sa.insert(chords).values(_set(chords, *(set(chords.c.keys()) - {"claim"})))
        ids = sa.func.unnest(sa.bindparam("ids", type_=sa.ARRAY(sa.Text)))
        enrol = sa.insert(members).from_select(
            ["chord_id", "awaited_by", "task_id"], sa.select(chord, chord.label("again"), ids)
        )
        self._open = compiled(enrol.add_cte(opened.cte()))
        emptied = sa.delete(members).where(its_members).cte()
        self._delete = compiled(sa.delete(chords).where(this_chord).add_cte(emptied))

    def _ask(self, statement: CompiledStatement, **parameters: object) -> StatementResult:
        self._store.layout  # noqa: B018 - makes sure that the tables exist
        return statement.run(parameters)

    def _run(self, statement: sa.ReturnsRows, **parameters: object) -> StatementResult:
        return self._ask(
            CompiledStatement(self._store.database, statement, plain=False), **parameters
        )

    def open(self, chord: Chord, task_ids: Collection[str], first_look: float) -> bool:
        """False if this very chord is open already, in which case it keeps its count."""
        chord_id, now = chord["chord_id"], utcnow()
        row = {**chord, "date_created": now, "date_due": now + timedelta(seconds=first_look)}

        def insert(connection: sa.Connection) -> None:
            connection.execute(sa.insert(self._chords), row)
            self._insert_members(connection, chord_id, dict.fromkeys(task_ids))

        try:
            if self._store.dialect.can_chain_writes:
                self._ask(self._open, chord=chord_id, ids=list(set(task_ids)), **_given(row))
            else:
                self._store.database.run(insert, transaction=True)
        except exc.IntegrityError:
            existing = self.chord(chord_id)
            if existing is not None and existing["header"] == chord["header"]:
                return False
            self.delete(chord_id)
            self._store.database.run(insert, transaction=True)
        return True

    def _insert_members(
        self, connection: sa.Connection, chord_id: str, order: Mapping[str, int | None]
    ) -> None:
        rows = [
            {"chord_id": chord_id, "task_id": task_id, "awaited_by": chord_id, "added": added}
            for task_id, added in order.items()
        ]
        if rows:
            connection.execute(sa.insert(self._members), rows)

    def add(self, chord_id: str, task_ids: Sequence[str], *, after_header: bool) -> None:
        now = time.time_ns()
        order = {each: now + step if after_header else None for step, each in enumerate(task_ids)}
        insert = partial(self._insert_members, chord_id=chord_id, order=order)
        try:
            self._store.database.run(insert, transaction=len(order) > 1)
        except exc.IntegrityError:
            new = [each for each in order if not self.has_member(chord_id, each)]
            if len(new) == len(order):
                raise
            self.add(chord_id, new, after_header=after_header)

    def change(self, chord_id: str, **values: object) -> bool:
        statement = sa.update(self._chords).where(self._this_chord).values(values)
        return self._run(statement, chord=chord_id).rowcount > 0

    def remove(self, chord_id: str, task_id: str) -> None:
        self._ask(self._remove, chord=chord_id, member=task_id)

    def counting(self, chord_id: str, outcome: Row, errbacks: str | None = None) -> ExtraUpdate:
        """Records a member's outcome. It changes no row for a stranger, or after a SUCCESS."""
        given = {**outcome, "errbacks": errbacks, "date_done": utcnow()}
        values = {f"its_{name}": given.get(name) for name in _OUTCOME}
        return ExtraUpdate(
            self._counted, {"chord": chord_id, "member": outcome["task_id"], **values}
        )

    def count(self, chord_id: str, outcome: Row, errbacks: str | None = None) -> bool:
        parameters = self.counting(chord_id, outcome, errbacks).parameters
        return self._ask(self._count, **parameters).rowcount > 0

    def has_member(self, chord_id: str, task_id: str) -> bool:
        return bool(self._ask(self._select_member, chord=chord_id, member=task_id).rows)

    def awaited(self, chord_id: str) -> set[str]:
        query = sa.select(self._members.c.task_id).filter_by(chord_id=chord_id, awaited_by=chord_id)
        return {row[0] for row in self._run(query).rows}

    def chord(self, chord_id: str, *, if_complete: bool = False) -> Chord | None:
        complete = self._select_complete[self._store.layout.distributed]
        found = self._ask(complete if if_complete else self._select_chord, chord=chord_id)
        return cast(Chord | None, next(iter(_named(self._chords, found)), None))

    def members(self, chord_id: str) -> list[Member]:
        found = self._ask(self._select_members, chord=chord_id)
        return cast(list[Member], _named(self._members, found))

    def claim(self, chord_id: str, token: str, lease: float) -> bool:
        """Take the right to end the chord, or renew it."""
        due = utcnow() + timedelta(seconds=lease)
        return (
            self._ask(self._claim, chord=chord_id, its_claim=token, its_date_due=due).rowcount > 0
        )

    def delete(self, chord_id: str) -> None:
        if self._store.dialect.can_chain_writes:
            self._ask(self._delete, chord=chord_id)
        else:
            delete = partial(self._store.schema.own.delete_chord, chord_id=chord_id)
            self._store.database.run(delete, transaction=True)

    def soonest_due(self, body_tasks: Sequence[str], limit: int) -> list[Chord]:
        """Up to `limit` open chords, without header and body, for each few hundred names."""
        chords, keys = self._chords, ("chord_id", "claim", "date_created", "date_due")
        query = sa.select(*(chords.c[key] for key in keys))
        query = query.where(self._store.dialect.among(chords.c.body_task, "names"))
        query = query.order_by(chords.c.date_due).limit(limit)
        rows = [
            row for part in chunks(body_tasks, 900) for row in self._run(query, names=part).rows
        ]
        return [cast(Chord, dict(zip(keys, row, strict=True))) for row in rows]

    def take_turn(self, chord_id: str, next_look: float) -> bool:
        """Win a due chord's sweep among all the processes that see it, and void a lapsed claim."""
        now, chords = utcnow(), self._chords
        statement = sa.update(chords).where(self._this_chord, chords.c.date_due <= now)
        statement = statement.values(claim=None, date_due=now + timedelta(seconds=next_look))
        return self._run(statement, chord=chord_id).rowcount > 0

    def total(self) -> int:
        return int(self._run(sa.select(sa.func.count()).select_from(self._chords)).rows[0][0])
