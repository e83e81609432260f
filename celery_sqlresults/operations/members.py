"""What the tasks' own rows tell of a group's members."""

import sqlalchemy as sa
from celery import states

from ..services import Services
from .access import fetch, readable
from .groups import GroupOrChord


def stored_members(services: Services, id: str) -> GroupOrChord | None:
    """The tasks whose rows name this group. No index has it, so this reads the whole table."""
    store = readable(services)
    tasks = store.tasks.table.c
    if "group_id" not in tasks:
        return None
    query = sa.select(tasks.task_id, tasks.status)
    rows = fetch(services, query.where(store.database.dialect.equals(tasks.group_id, id)))
    waiting = [member for member, state in rows if state not in states.READY_STATES]
    return GroupOrChord("group", id, None, [row.task_id for row in rows], waiting) if rows else None


def states_of(services: Services, ids: list[str]) -> dict[str, str]:
    """Of those among a few hundred tasks that have a row."""
    tasks = readable(services).tasks.table.c
    return dict(
        fetch(services, sa.select(tasks.task_id, tasks.status).where(tasks.task_id.in_(ids)))
    )
