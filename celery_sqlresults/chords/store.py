"""The statements on open chords and their members. Each is safe to repeat."""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import Any, NamedTuple, TypedDict, cast

import sqlalchemy as sa
from celery import states
from sqlalchemy import exc

from ..db import CompiledStatement, StatementResult
from ..encoding import Row
from ..models import utcnow
from ..results.store import Store, chunks
from ..results.writing import ExtraUpdate
from .headers import POLLED

_NAMES_A_STATEMENT = 900  # under every database's limit on parameters


class Chord(TypedDict, total=False):
    """A chord's row."""

    chord_id: str
    header: bytes
    body: bytes
    body_task: str | None  # the name of the body's task, and the mark of its broker
    content_type: str
    claim: str | None  # the token of whoever is ending it
    date_created: datetime
    date_due: datetime  # when the sweep next checks it, which also ends a claim's lease


class OpenChord(NamedTuple):
    """What the sweep needs of a chord to decide whether to check it."""

    chord_id: str
    body_task: str
    claim: str | None
    date_created: datetime
    date_due: datetime


class Member(NamedTuple):
    """A member's row, without its copy of the value."""

    task_id: str
    awaited_by: str | None
    added: int | None
    status: str | None
    date_done: datetime | None
    errbacks: str | None
    size: int | None  # of the copy, in bytes


class ResultState(NamedTuple):
    """The state in a task's result row, and the time of the last write."""

    status: str
    date: datetime
    was_written_by_us: bool  # if db+ wrote it, the time may be in any zone

    def has_failed_since(self, sent: datetime) -> bool:
        """A failure from before the task was sent is an earlier run's, under the same id."""
        return self.status in states.PROPAGATE_STATES and not (
            self.was_written_by_us and self.date < sent
        )

    def is_after(self, member: Member) -> bool:
        return (
            self.was_written_by_us and member.date_done is not None and self.date > member.date_done
        )


_OUTCOME = ("status", "result", "content_type", "errbacks", "date_done")


def _set(table: sa.Table, *names: str) -> dict[str, sa.BindParameter[object]]:
    return {name: sa.bindparam(f"its_{name}", type_=table.c[name].type) for name in names}


def _given(values: Mapping[str, object]) -> dict[str, object]:
    return {f"its_{name}": value for name, value in values.items()}


class ChordStore:
    """The chords table and the members table."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._chords = chords = store.schema.own.chords
        self._members = members = store.schema.own.members
        chord = sa.bindparam("chord", type_=chords.c.chord_id.type)
        self._this_chord = this_chord = chords.c.chord_id == chord
        its_members = members.c.chord_id == chord
        compiled = partial(CompiledStatement, store.database)
        self._select_chord = compiled(sa.select(chords).where(this_chord))
        details = [members.c[name] for name in Member._fields if name != "size"]
        size = sa.func.length(members.c.result)
        self._select_members = compiled(sa.select(*details, size).where(its_members))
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
            is_distributed: compiled(
                sa.select(chords).where(
                    this_chord, sa.func.coalesce(query.scalar_subquery(), "") != chord
                )
            )
            for is_distributed, query in {False: first, True: first.where(its_members)}.items()
        }
        is_free = chords.c.claim.is_(None) | (chords.c.claim == sa.bindparam("its_claim"))
        claim = sa.update(chords).where(this_chord, is_free)
        self._claim = compiled(claim.values(_set(chords, "claim", "date_due")))
        # Where the dialect allows, these are one statement each in place of a transaction.
        opened = sa.insert(chords).values(_set(chords, *(set(chords.c.keys()) - {"claim"})))
        ids = sa.func.unnest(sa.bindparam("ids", type_=sa.ARRAY(sa.Text)))
        add_members = sa.insert(members).from_select(
            ["chord_id", "awaited_by", "task_id"], sa.select(chord, chord.label("again"), ids)
        )
        self._open = compiled(add_members.add_cte(opened.cte()))
        emptied = sa.delete(members).where(its_members).cte()
        self._delete = compiled(sa.delete(chords).where(this_chord).add_cte(emptied))

    def _ask(self, statement: CompiledStatement, **parameters: object) -> StatementResult:
        self._store.layout  # noqa: B018 - makes sure that the tables exist
        return statement.run(parameters)

    def _run(self, statement: sa.ReturnsRows, **parameters: object) -> StatementResult:
        return self._ask(
            CompiledStatement(self._store.database, statement, plain_types=False), **parameters
        )

    def open(self, chord: Chord, task_ids: Collection[str], due_seconds: float) -> bool:
        """False if this very chord is open already, in which case it keeps its successes."""
        chord_id, now = chord["chord_id"], utcnow()
        row = {**chord, "date_created": now, "date_due": now + timedelta(seconds=due_seconds)}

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
            if (
                existing is not None
                and existing["header"] == chord["header"]
                and existing["body_task"]
            ):
                self._await_failed_again(chord_id)
                return False
            self.delete(chord_id)
            self._store.database.run(insert, transaction=True)
        return True

    def _await_failed_again(self, chord_id: str) -> None:
        members = self._members.c
        failed = sa.update(self._members).where(
            members.chord_id == chord_id, members.status.in_(states.PROPAGATE_STATES)
        )
        cleared = {**dict.fromkeys(_OUTCOME), "date_done": utcnow()}
        self._run(failed.values(awaited_by=chord_id, **cleared))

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

    def count_update(self, chord_id: str, outcome: Row, errbacks: str | None = None) -> ExtraUpdate:
        """Records a member's outcome, unless it has succeeded before or is no member."""
        given = {**outcome, "errbacks": errbacks, "date_done": utcnow()}
        values = {f"its_{name}": given.get(name) for name in _OUTCOME}
        return ExtraUpdate(
            self._counted, {"chord": chord_id, "member": outcome["task_id"], **values}
        )

    def count(self, chord_id: str, outcome: Row, errbacks: str | None = None) -> bool:
        parameters = self.count_update(chord_id, outcome, errbacks).parameters
        return self._ask(self._count, **parameters).rowcount > 0

    def has_member(self, chord_id: str, task_id: str) -> bool:
        return bool(self._ask(self._select_member, chord=chord_id, member=task_id).rows)

    def awaited(self, chord_id: str) -> dict[str, datetime | None]:
        """The members that have not returned, with the time at which one was sent again."""
        query = sa.select(self._members.c.task_id, self._members.c.date_done)
        found = self._run(query.filter_by(chord_id=chord_id, awaited_by=chord_id))
        return {row[0]: row[1] for row in found.rows}

    def chord(self, chord_id: str, *, if_complete: bool = False) -> Chord | None:
        complete = self._select_complete[self._store.layout.distributed]
        found = self._ask(complete if if_complete else self._select_chord, chord=chord_id)
        if not found.rows:
            return None
        return cast(Chord, dict(zip(self._chords.c.keys(), found.rows[0], strict=True)))

    def members(self, chord_id: str) -> list[Member]:
        return [Member(*row) for row in self._ask(self._select_members, chord=chord_id).rows]

    def copies(self, chord_id: str, task_ids: Collection[str]) -> Iterator[Sequence[Any]]:
        """Each member's id, the copy of its value, and that copy's content type."""
        members = self._members.c
        if task_ids:
            query = sa.select(members.task_id, members.result, members.content_type)
            yield from self._among(query.filter_by(chord_id=chord_id), members.task_id, task_ids)

    def result_states(self, task_ids: Collection[str]) -> dict[str, ResultState]:
        """Of those tasks that have a result row. No value is read."""
        if not task_ids:
            return {}
        tasks, wanted, found = self._store.tasks.table.c, set(task_ids), {}
        query = sa.select(tasks.task_id, tasks.status, tasks.date_done, tasks.date_written)
        for task_id, status, done, written in self._among(query, tasks.task_id, wanted):
            # db+ leaves date_written as it was. On MySQL date_done holds whole seconds.
            done = done.replace(tzinfo=None) if isinstance(done, datetime) else datetime.min
            was_written_by_us = written is not None and abs(written - done) < timedelta(seconds=1)
            if task_id in wanted:  # an adopted table's collation may match other spellings
                found[task_id] = ResultState(
                    status, written if was_written_by_us else done, was_written_by_us
                )
        return found

    def _among(
        self, query: sa.Select[Any], column: sa.ColumnElement[Any], values: Collection[str]
    ) -> Iterator[Sequence[Any]]:
        for part in chunks(list(values), _NAMES_A_STATEMENT):
            among = self._store.dialect.among(column, "names")
            yield from self._run(query.where(among), names=part).rows

    def claim(self, chord_id: str, token: str, lease_seconds: float) -> bool:
        """Take the right to end the chord, or renew it."""
        due = utcnow() + timedelta(seconds=lease_seconds)
        claimed = self._ask(self._claim, chord=chord_id, its_claim=token, its_date_due=due)
        return claimed.rowcount > 0

    def delete(self, chord_id: str) -> None:
        if self._store.dialect.can_chain_writes:
            self._ask(self._delete, chord=chord_id)
        else:
            delete = partial(self._store.schema.own.delete_chord, chord_id=chord_id)
            self._store.database.run(delete, transaction=True)

    def _select_open(self) -> sa.Select[Any]:
        columns = self._chords.c
        query = sa.select(*(columns[name] for name in OpenChord._fields))
        return query.where(columns.body_task.is_not(None))

    def open_among(self, chord_ids: Collection[str]) -> list[OpenChord]:
        rows = self._among(self._select_open(), self._chords.c.chord_id, chord_ids)
        return [OpenChord(*row) for row in rows]

    def soonest_due(self, mark: str, task_names: Sequence[str], limit: int) -> list[OpenChord]:
        """Those with the mark, and those without any whose body is one of these tasks."""
        body_task = self._chords.c.body_task
        query = self._select_open().order_by(self._chords.c.date_due).limit(limit)
        marked = self._run(query.where(body_task.endswith(mark))).rows
        # An earlier release marked none.
        return [OpenChord(*row) for row in (*marked, *self._among(query, body_task, task_names))]

    def soonest_due_polled(self, limit: int) -> list[OpenChord]:
        chords, members = self._chords.c, self._members.c
        is_polled = sa.exists().where(
            members.chord_id == chords.chord_id, members.task_id == POLLED
        )
        query = self._select_open().where(is_polled).order_by(chords.date_due).limit(limit)
        return [OpenChord(*row) for row in self._run(query).rows]

    def reschedule(self, chord_id: str, seconds: float) -> bool:
        """Win a due chord's check among all the processes that see it, and void a lapsed claim."""
        now, chords = utcnow(), self._chords
        statement = sa.update(chords).where(self._this_chord, chords.c.date_due <= now)
        statement = statement.values(claim=None, date_due=now + timedelta(seconds=seconds))
        return self._run(statement, chord=chord_id).rowcount > 0

    def total(self) -> int:
        """How many chords are open."""
        query = sa.select(sa.func.count()).where(self._chords.c.body_task.is_not(None))
        return int(self._run(query).rows[0][0])
