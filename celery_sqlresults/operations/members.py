"""What the tasks' own rows tell of a group's members."""

import sqlalchemy as sa
from celery import states

from ..wiring import Parts
from .access import fetch, readable
from .gatherings import Gathering


def stored_members(parts: Parts, id: str) -> Gathering | None:
    """The tasks whose rows name this group. No index has it, so this reads the whole table."""
    store = readable(parts)
    tasks = store.tasks.table.c
    if "group_id" not in tasks:
        return None
    query = sa.select(tasks.task_id, tasks.status)
    rows = fetch(parts, query.where(store.database.dialect.equals(tasks.group_id, id)))
    waiting = [member for member, state in rows if state not in states.READY_STATES]
    return Gathering("group", id, None, [row.task_id for row in rows], waiting) if rows else None


def states_of(parts: Parts, ids: list[str]) -> dict[str, str]:
    """Of those among a few hundred tasks that have a row."""
    tasks = readable(parts).tasks.table.c
    return dict(fetch(parts, sa.select(tasks.task_id, tasks.status).where(tasks.task_id.in_(ids))))
