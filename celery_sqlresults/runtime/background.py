"""A thread that starts on first need and ends when it has nothing to do."""

import contextlib
import logging
import queue
import threading
from collections.abc import Callable

from .forks import this_process

logger = logging.getLogger(__name__)

THREAD_PREFIX = "sqlresults-"


class Background:
    """Calls `step` again and again. It returns the seconds to sleep, or None to end the thread."""

    def __init__(self, name: str, step: Callable[[], float | None]) -> None:
        self._name = THREAD_PREFIX + name
        self._step = step
        self._process = this_process()
        self._lock = threading.RLock()
        # Not an Event: a signal's exception can leave an Event's inner lock held.
        self._alarm: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None
        self._wanted = False

    def start(self) -> bool:
        """See that the thread runs, without cutting its sleep short. False if none can start."""
        with self._lock:
            self._wanted = True
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._run, name=self._name, daemon=True)
                try:
                    self._thread.start()
                except RuntimeError:  # Python is exiting
                    self._thread = None
            return self._thread is not None

    def wake(self) -> bool:
        """Have the next step run now."""
        with self._lock:
            if self._thread is not None:
                self._alarm.put(None)
            return self.start()

    def _run(self) -> None:
        # Greenlets, unlike threads, live on in a forked child.
        while self._thread is threading.current_thread() and self._process is this_process():
            self._wanted = False
            while not self._alarm.empty():
                self._alarm.get()
            try:
                delay = self._step()
            except Exception:
                logger.exception("%s failed and will try again", self._name)
                delay = 1.0
            if delay is None:
                with self._lock:
                    if not self._wanted:
                        self._thread = None
            elif delay > 0:
                with contextlib.suppress(queue.Empty):
                    self._alarm.get(timeout=delay)


def in_background() -> bool:
    return threading.current_thread().name.startswith(THREAD_PREFIX)
