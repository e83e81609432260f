"""On whose behalf code is running, which decides how long it may wait."""

import enum
from collections.abc import Callable
from contextvars import ContextVar, copy_context

from .celery_internals import current_task
from .forks import this_process


class Role(enum.Enum):
    """Who is waiting for the running code."""

    CLIENT = enum.auto()  # has a caller to answer
    TASK = enum.auto()  # a task in a worker
    LOOP = enum.auto()  # a worker's main loop, which must never stall
    SERVICE = enum.auto()  # any other thread that is at work for a worker


ROLE: ContextVar[Role | None] = ContextVar("role", default=None)


def role() -> Role:
    if (task := current_task()) is not None and not task.request.is_eager:
        return Role.TASK
    return ROLE.get() or (Role.LOOP if this_process().is_pool_parent else Role.CLIENT)


def run_as(role: Role, work: Callable[[], object]) -> None:
    context = copy_context()
    context.run(ROLE.set, role)
    context.run(work)
