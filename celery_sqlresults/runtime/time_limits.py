"""A task's time limits, which keep running while its outcome is stored."""

import contextlib
import math
import signal
import threading
from collections.abc import Iterator

from billiard.pool import soft_timeout_sighandler  # type: ignore[import-untyped]
from celery import Task
from celery._state import get_current_worker_task

from .clock import now

_STARTED = "_sqlresults_clock"
# The hard and the soft limit on the worker's command line. Its children inherit them.
of_worker: list[float | None] = [None, None]


def note_start(task: Task, **_: object) -> None:
    setattr(task.request, _STARTED, now())


def seconds_left() -> tuple[float, float]:
    """Until the running task's hard limit, and until its soft one."""
    if (task := get_current_worker_task()) is None:
        return math.inf, math.inf
    request = task.request
    hard, soft = request.timelimit or (None, None)
    hard = hard or task.time_limit or of_worker[0] or math.inf
    soft = soft or task.soft_time_limit or of_worker[1] or math.inf
    moment = now()
    spent = moment - getattr(request, _STARTED, moment)
    # A soft limit strikes only once.
    return hard - spent, soft - spent if spent < soft + 1 else math.inf


@contextlib.contextmanager
def soft_limit_lifted(request: object) -> Iterator[None]:
    """Once a task has returned, its soft limit could only spoil the outcome or half send a body."""
    task = get_current_worker_task()
    if (
        task is None
        or task.request is not request
        or seconds_left()[1] == math.inf
        or threading.current_thread() is not threading.main_thread()
        or not hasattr(signal, "SIGUSR1")
        or signal.getsignal(signal.SIGUSR1) is not soft_timeout_sighandler
    ):
        yield
        return
    signal.signal(signal.SIGUSR1, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR1, soft_timeout_sighandler)
