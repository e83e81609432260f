"""A query that may be slow, for requests that cannot wait long and must not all run it."""

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

from ..runtime import Deadline, now
from ..runtime.threads import DeadlineExceeded, call_with_deadline

T = TypeVar("T")

# A query that is quicker than this runs for every request.
QUICK_SECONDS = 0.25
# A slower one's answer is kept this many times as long as it took, to bound the database's load.
_REUSE_FACTOR = 10
# An expired answer is still given for this long, whenever the next is not ready after a short wait.
_STALE_SECONDS = 300
_REFRESH_WAIT_SECONDS = 0.5


@dataclass(frozen=True)
class _Answer(Generic[T]):
    """What a run of the query returned or raised, and until when that is given again."""

    value: T | None
    error: Exception | None
    expires: float


class CachedQuery(Generic[T]):
    """Runs `query` for one caller at a time, and keeps its answer for at least `keep_seconds`."""

    def __init__(self, query: Callable[[], T], keep_seconds: float = 0) -> None:
        self._query = query
        self._keep_seconds = keep_seconds
        self._running = threading.Lock()
        self._answer: _Answer[T] | None = None

    def get(self, wait_seconds: float) -> T | None:
        """None if there is no answer in time. The query then goes on, for a later caller."""
        answer = previous = self._answer
        if previous is None or previous.expires <= now():
            if previous is None or previous.error or previous.expires + _STALE_SECONDS < now():
                answer = None
            deadline = Deadline(_REFRESH_WAIT_SECONDS if answer else wait_seconds)
            with contextlib.suppress(DeadlineExceeded):
                call_with_deadline(partial(self._refresh, previous, deadline), deadline)
            if self._answer is not previous:
                answer = self._answer
        if answer and answer.error:
            raise answer.error
        return answer.value if answer else None

    def _refresh(self, previous: _Answer[T] | None, deadline: Deadline) -> None:
        if not self._running.acquire(timeout=deadline.left()):
            return
        try:
            if self._answer is previous:  # or another caller has just run it
                self._answer = self._run()
        finally:
            self._running.release()

    def _run(self) -> _Answer[T]:
        started = now()
        try:
            value = self._query()
        except Exception as error:
            # After a slow failure its caller has left, so the error is kept for the next one.
            return _Answer(None, error, now() + _slow_seconds(started))
        keep_seconds = max(self._keep_seconds, _REUSE_FACTOR * _slow_seconds(started))
        return _Answer(value, None, now() + keep_seconds)


def _slow_seconds(started: float) -> float:
    """How long a query took, or 0 if it was quick."""
    seconds = now() - started
    return seconds if seconds > QUICK_SECONDS else 0
