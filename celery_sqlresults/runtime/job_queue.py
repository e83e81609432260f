"""Work that goes on in the background if its caller cannot wait for it."""

import logging
from collections import deque
from collections.abc import Callable
from contextvars import copy_context

from .background import BackgroundLoop
from .clock import Deadline
from .roles import ROLE, Role, role
from .threads import Wakeup

logger = logging.getLogger(__name__)

# The thread outlives its last job by this long, so that a busy process need not restart it.
_LINGER_SECONDS = 1.0


class JobQueue:
    """Runs jobs in order, in one thread."""

    def __init__(self, name: str, wait_seconds: float) -> None:
        self._wait_seconds = wait_seconds
        self._jobs: deque[tuple[Callable[[], object], Wakeup]] = deque()  # the first is running
        self._is_behind = False
        self._linger = Deadline(0)
        self._thread = BackgroundLoop(name, self._step)

    def submit(self, job: Callable[[], object]) -> bool:
        """Wait up to `wait_seconds` for the job, and say whether it is done.

        Once a caller has waited in vain, nobody waits until the queue has emptied.
        """
        self._is_behind &= bool(self._jobs)
        is_done = self._enqueue(job).wait(0 if self._is_behind else self._wait_seconds)
        self._is_behind = not is_done
        return is_done

    def join(self, seconds: float) -> None:
        """Wait up to this long for the jobs that have been submitted."""
        if self._jobs:
            done, deadline = self._enqueue(lambda: None), Deadline(seconds)
            while deadline.left() and not done.wait(deadline.left()):
                pass

    def close(self, seconds: float) -> None:
        self.join(seconds)
        self._thread.stop(0)

    def _enqueue(self, job: Callable[[], object]) -> Wakeup:
        done, context = Wakeup(), copy_context()
        context.run(ROLE.set, Role.CLIENT if role() is Role.CLIENT else Role.SERVICE)
        self._jobs.append((lambda: context.run(job), done))
        if not self._thread.wake():  # Python is exiting
            self._step()
        return done

    def _step(self) -> float | None:
        if not self._jobs:
            return self._linger.left() or None
        job, done = self._jobs[0]
        try:
            job()
        except Exception:
            logger.exception("A task's state could not be recorded.")
        self._jobs.popleft()
        done.set()
        self._linger = Deadline(_LINGER_SECONDS)
        return 0
