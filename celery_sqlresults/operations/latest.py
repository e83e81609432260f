"""The latest answer to a question that may be slow, for a caller that cannot wait long."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Generic, TypeVar

T = TypeVar("T")

# An answer is kept for at least this many times as long as it took, to spare the database.
_REST = 20
# For how many seconds more a kept answer may stand in while the next is awaited.
_STANDS_IN = 600


class Latest(Generic[T]):
    """Asks in a thread, one at a time, so a database that hangs holds up that thread alone."""

    def __init__(self, ask: Callable[[], T], keep: float = 0) -> None:
        self._ask = ask
        self._keep = keep
        self._lock = threading.Lock()
        self._answer: Future[T] | None = None
        self._previous: Future[T] | None = None
        self._expires = 0.0

    def start(self) -> "Future[T]":
        with self._lock:
            now = time.monotonic()
            if self._answer is None or now >= self._expires:
                is_recent = self._keep and self._expires and now < self._expires + _STANDS_IN
                self._previous = self._answer if is_recent else None
                self._answer, self._expires = Future(), math.inf
                threading.Thread(target=self._work, args=[self._answer], daemon=True).start()
            return self._answer

    def get(self, deadline: float) -> T:
        """The answer or its error. TimeoutError if there is neither by `deadline`."""
        answer = self.start()
        if wait([answer], max(0, deadline - time.monotonic())).done:
            return answer.result()
        if self._previous is not None:
            return self._previous.result()
        raise TimeoutError

    def _work(self, answer: "Future[T]") -> None:
        started, keep = time.monotonic(), 0.0
        try:
            value = self._ask()
        except Exception as error:
            self._expires = 0
            answer.set_exception(error)
        else:
            if self._keep:
                keep = max(self._keep, _REST * (time.monotonic() - started))
            self._expires = time.monotonic() + keep
            answer.set_result(value)
