"""Writes that go on in the background once their caller has waited long enough."""

import logging
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextvars import copy_context

from .background import BackgroundLoop
from .clock import now
from .roles import ROLE, Role, role
from .threads import Wakeup

logger = logging.getLogger(__name__)

_LINGER = 1.0


class Outbox:
    """Runs jobs in order. A caller waits up to `patience` for its own, unless one is stuck."""

    def __init__(self, name: str, patience: float) -> None:
        self._patience = patience
        self._jobs: OrderedDict[Hashable, tuple[Callable[[], object], Wakeup]] = OrderedDict()
        self._busy_since: float | None = None
        self._last_job = 0.0
        self._thread = BackgroundLoop(name, self._step)

    def submit(self, job: Callable[[], object], key: Hashable = None) -> bool:
        """Whether it was done in time. It takes the place of a waiting job with the same key."""
        done, since, context = Wakeup(), self._busy_since, copy_context()
        context.run(ROLE.set, Role.CLIENT if role() is Role.CLIENT else Role.SERVICE)
        self._jobs[done if key is None else key] = lambda: context.run(job), done
        if not self._thread.wake():
            self._step()
        return done.wait(0 if since and now() - since > self._patience else self._patience)

    def close(self, patience: float) -> None:
        """Finish the jobs, and end the thread."""
        if self._jobs or self._busy_since:
            done = Wakeup()
            self.submit(done.set)
            done.wait(patience)
        self._thread.stop(0)

    def _step(self) -> float | None:
        if not self._jobs:
            return _LINGER if now() - self._last_job < _LINGER else None
        self._busy_since = now()
        _, (job, done) = self._jobs.popitem(last=False)
        try:
            job()
        except Exception:
            logger.exception("A task's state could not be recorded.")
        self._busy_since, self._last_job = None, now()
        done.set()
        return 0 if self._jobs else _LINGER
