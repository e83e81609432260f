"""What the backend does in a worker's main process. Every `celery` command imports this."""

import logging
import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from celery._state import get_current_worker_task

from .background import THREAD_PREFIX, Background, in_background
from .forks import this_process

logger = logging.getLogger(__name__)

# A write that takes longer than this goes on without the main loop.
_MAIN_LOOP_PATIENCE = 0.25

_worker_pid: int | None = None
# None in a prefork parent, where all threads serve the loop and none belongs to a task.
_loop_thread: int | None = None
_is_pool_child = False


class Outbox:
    """Records outcomes for a worker's main loop, in order, so that an outage cannot stall it."""

    def __init__(self) -> None:
        self._jobs: deque[tuple[Callable[[], object], Future[None]]] = deque()
        self._thread = Background("outbox", self._step)

    @classmethod
    def shared(cls) -> "Outbox":
        return this_process().shared(cls, cls)

    @property
    def stalled(self) -> bool:
        return bool(self._jobs)

    def submit(self, job: Callable[[], object]) -> None:
        done: Future[None] = Future()
        patience = 0 if self.stalled else _MAIN_LOOP_PATIENCE
        self._jobs.append((job, done))
        self._thread.wake()
        wait([done], patience)

    def drain(self, seconds: float) -> None:
        if self._jobs:
            logger.warning("Waiting up to %g s to store %d outcomes.", seconds, len(self._jobs))
            wait([done for _, done in list(self._jobs)], seconds)

    def _step(self) -> float | None:
        if not self._jobs:
            return None
        job, done = self._jobs[0]
        try:
            job()
        except Exception:
            logger.exception("A task's outcome could not be recorded.")
        self._jobs.popleft()
        done.set_result(None)
        return 0


def is_swept_for() -> bool:
    """Whether a worker's main process, this one or its parent, is sweeping all chords."""
    return _worker_pid == os.getpid() or _is_pool_child


def on_main_loop() -> bool:
    if _worker_pid != os.getpid() or get_current_worker_task() or in_background():
        return False
    return _loop_thread in (None, threading.get_ident())


def in_outbox() -> bool:
    return threading.current_thread().name == f"{THREAD_PREFIX}outbox"


def record(outcome: Callable[[], Any]) -> Any:
    """Record an outcome, in the background if this is the worker's main loop."""
    return Outbox.shared().submit(outcome) if on_main_loop() else outcome()
