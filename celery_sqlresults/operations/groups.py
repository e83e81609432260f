"""Saved groups and open chords, and whom each is waiting for."""

import uuid
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from ..encoding.metas import provenance
from ..results.store import Store
from ..services import Services
from .access import fetch, readable, search_of
from .tasks import is_an_id, is_uuid, member_ids
from .values import check_finite


class GroupOrChord(NamedTuple):
    kind: str  # "group" or "chord"
    id: str
    date: datetime | None
    members: list[str]
    waiting_for: list[str]
    body: str | None = None  # the name of a chord's


class OpenChord(NamedTuple):
    id: str
    date_created: datetime
    body: str | None
    waiting: int


def find_group(services: Services, id: str) -> GroupOrChord | None:
    store = readable(services)
    if not (is_an_id(id) and (row := services.retrier.run(lambda: store.groups.read(id)))):
        return None
    group = search_of(services).decoded(row, row.get("result"))
    check_finite(group)
    members = list(member_ids(group))
    ready = services.retrier.run(lambda: store.tasks.ready_states(members))
    waiting = [member for member in members if member not in ready]
    return GroupOrChord("group", id, provenance(row)[1], members, waiting)


def find_chord(services: Services, id: str) -> GroupOrChord | None:
    if not (is_an_id(id) and has_chord_tables(readable(services))):
        return None
    chords, members = services.schema.own.chords.c, services.schema.own.members.c
    query = sa.select(chords.date_created, chords.body_task).where(chords.chord_id == id)
    query = query.where(chords.body_task.is_not(None))
    if not (found := fetch(services, query)):
        return None
    its_own = sa.select(members.task_id, members.awaited_by).where(members.chord_id == id)
    rows = fetch(services, its_own.where(_is_a_task(members.task_id)).order_by(members.task_id))
    waiting = [row.task_id for row in rows if row.awaited_by]
    created, body = found[0]
    return GroupOrChord("chord", id, created, [row.task_id for row in rows], waiting, _name(body))


def open_chords(services: Services, limit: int | None = 100) -> list[OpenChord]:
    """The oldest first."""
    if not has_chord_tables(readable(services)):
        return []
    chords, members = services.schema.own.chords.c, services.schema.own.members.c
    query = sa.select(chords.chord_id, chords.date_created, chords.body_task)
    query = query.where(chords.body_task.is_not(None))
    found = fetch(services, query.order_by(chords.date_created, chords.chord_id).limit(limit))
    counting = (
        sa.select(members.awaited_by, sa.func.count())
        .where(members.awaited_by.in_(sa.bindparam("ids")), _is_a_task(members.task_id))
        .group_by(members.awaited_by)
    )
    counts = {
        chord_id: count
        for start in range(0, len(found), 500)
        for chord_id, count in fetch(
            services, counting, ids=[r[0] for r in found[start : start + 500]]
        )
    }
    return [OpenChord(id, date, _name(body), counts.get(id, 0)) for id, date, body in found]


def ids_starting(services: Services, prefix: str, limit: int = 10) -> list[str]:
    """Of tasks, groups and open chords."""
    store = readable(services)
    keys = [store.tasks.key, store.groups.key]
    keys += [services.schema.own.chords.c.chord_id] * has_chord_tables(store)
    found = {
        id
        for key in (keys if prefix and is_an_id(prefix) else ())
        for (id,) in fetch(
            services,
            sa.select(key).where(key.startswith(prefix, autoescape=True)).limit(limit * 10),
        )
    }
    return sorted(id for id in found if id.startswith(prefix))[:limit]


def whole_id(services: Services, id: str) -> str:
    """Completes a UUID that `list` shortened. Nothing else: order-1 is not short for order-12."""
    if len(id) < 8 or is_uuid(id) or not is_uuid(id + str(uuid.UUID(int=0))[len(id) :]):
        return id
    found = ids_starting(services, id)
    if id in found or not found:
        return id
    if len(found) > 1:
        raise ValueError(f"Several ids start with {id!r}, such as {', '.join(found[:3])}.")
    return found[0] if is_uuid(found[0]) else id


def has_chord_tables(store: Store) -> bool:
    own = store.schema.own
    return not {own.chords.fullname, own.members.fullname} & set(store.layout.missing)


def _name(body_task: str | None) -> str | None:
    """Without the mark of the chord's broker."""
    return body_task and body_task.rsplit(" @", 1)[0]


def _is_a_task(task_id: sa.ColumnElement[str]) -> sa.ColumnElement[bool]:
    """A member in parentheses stands for those that are still to be sent."""
    return task_id.not_like("(%)")
