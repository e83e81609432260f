"""A thread that starts on first need and ends when it has nothing to do."""

import logging
import sys
import threading
from collections.abc import Callable
from functools import partial

from . import threads
from .forks import this_process
from .roles import ROLE, Role

logger = logging.getLogger(__name__)


class _Run:
    """One life of the thread."""

    def __init__(self) -> None:
        self.wakeup, self.ended = threads.Wakeup(), threads.Wakeup()


class BackgroundLoop:
    """Calls `step` again and again. It returns the seconds to sleep, or None to end the thread."""

    def __init__(
        self, name: str, step: Callable[[], float | None], role: Role = Role.CLIENT
    ) -> None:
        self._name = name
        self._step = step
        self._role = role
        self._process = this_process()
        self._lock = threading.RLock()
        self._run: _Run | None = None
        self._wanted = False

    def start(self) -> bool:
        """See that the thread runs, without cutting its sleep short. False if none can start."""
        with self._lock:
            self._wanted = True
            if self._run is None:
                # Assigned only once it runs, in case an exception from a signal comes between.
                run = _Run()
                self._run = run if threads.start(self._name, partial(self._loop, run)) else None
            return self._run is not None

    def wake(self) -> bool:
        """Have the next step run now."""
        with self._lock:
            if self._run is not None:
                self._run.wakeup.set()
            return self.start()

    def stop(self, seconds: float = 5.0) -> None:
        """End the thread after its present step, waiting up to `seconds`. It can start again."""
        with self._lock:
            run, self._run = self._run, None
        if run is not None:
            run.wakeup.set()
            run.ended.wait(seconds)

    def _loop(self, run: _Run) -> None:
        ROLE.set(self._role)
        if tracing := sys.modules.get("opentelemetry.context"):
            # These queries belong to no request, and would each begin a trace.
            tracing.attach(tracing.set_value("suppress_instrumentation", True))
        while self._is_current(run):
            try:
                delay = self._step()
            except Exception:
                logger.exception("The %s failed and will try again", self._name)
                delay = 1.0
            if delay is not None:
                run.wakeup.wait(delay)
                continue
            with self._lock:
                if self._run is run and not self._wanted:
                    self._run = None
        run.ended.set()

    def _is_current(self, run: _Run) -> bool:
        if self._process is not this_process():  # greenlets live on in a forked child
            return False
        with self._lock:
            if self._run is run:
                self._wanted = False
            return self._run is run
