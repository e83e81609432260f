"""A task's start and its time limits, which keep running while its outcome is stored."""

import contextlib
import functools
import math
import signal
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

from celery import Task, signals

from ..errors import OutcomeNotTaken
from .celery_internals import current_task
from .clock import now

_STARTED = "_sqlresults_started"  # an attribute of the request
# A limit that passed longer ago than this has struck already, or is not enforced.
_OVERDUE_SECONDS = 1.0


@dataclass
class WorkerLimits:
    """The limits on the worker's command line, and whether its pool enforces any."""

    hard: float | None = None
    soft: float | None = None
    are_enforced: bool = True


of_worker = WorkerLimits()
_restore_at_next_task: list[Any] = []  # handlers of SIGUSR1


@functools.cache
def record_task_starts() -> None:
    signals.task_prerun.connect(_on_prerun)


def _on_prerun(task: Task, **_: object) -> None:
    _restore(_restore_at_next_task)
    setattr(task.request, _STARTED, (now(), datetime.now(timezone.utc).replace(tzinfo=None)))


def started_at(request: object) -> datetime | None:
    """When the request began to run in this process, in UTC."""
    started: tuple[float, datetime] | None = getattr(request, _STARTED, None)
    return started[1] if started else None


def seconds_left() -> tuple[float, float]:
    """Until the running task's hard limit, and until its soft one."""
    if (task := current_task()) is None or not of_worker.are_enforced:
        return math.inf, math.inf
    request = task.request
    hard, soft = request.timelimit or (None, None)
    hard = hard or task.time_limit or of_worker.hard or math.inf
    soft = soft or task.soft_time_limit or of_worker.soft or math.inf
    spent = now() - started[0] if (started := getattr(request, _STARTED, None)) else 0
    return (
        hard - spent if spent < hard + _OVERDUE_SECONDS else math.inf,
        soft - spent if spent < soft + _OVERDUE_SECONDS else math.inf,
    )


def is_soft_limit_pending(request: object) -> bool:
    """Whether `request` is the running task's, and its soft limit has yet to strike."""
    task = current_task()
    return task is not None and task.request is request and seconds_left()[1] < math.inf


@contextlib.contextmanager
def soft_limit_ignored(is_pending: bool) -> Iterator[None]:
    """Once a task has returned, its soft limit could only lose the outcome or half send a body.

    The prefork pool delivers the limit as SIGUSR1, to the child's main thread.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not (is_pending and is_main_thread and hasattr(signal, "SIGUSR1")):
        yield
        return
    handlers = [signal.signal(signal.SIGUSR1, lambda *_: None)]
    try:
        yield
    except OutcomeNotTaken:
        # With the broker down the main process is not reading our pipe, and later sends overdue
        # limits. One that struck while the rejection was half written would crash the worker.
        _restore_at_next_task.append(handlers.pop())
        raise
    finally:
        _restore(handlers)


def _restore(handlers: list[Any]) -> None:
    while handlers:
        signal.signal(signal.SIGUSR1, handlers.pop())
