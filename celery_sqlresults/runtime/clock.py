"""A monotonic clock that runs even where a test suite has frozen time, and deadlines on it."""

import time
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import partial
from typing import TypeVar

T = TypeVar("T")

now: Callable[[], float] = (
    partial(time.clock_gettime, time.CLOCK_MONOTONIC)  # freezegun leaves this one alone
    if hasattr(time, "clock_gettime")
    else time.monotonic
)


class Deadline:
    """The time by which a caller needs its thread back. Another thread may move `at`."""

    __slots__ = ("at",)

    def __init__(self, seconds: float) -> None:
        self.at = now() + seconds

    def left(self) -> float:
        return max(self.at - now(), 0)

    def run(self, work: Callable[[], T]) -> T:
        """Call `work`. A statement that is still running at the deadline raises a timeout."""
        # In a copy of the context, so that no exception from a signal can leave the deadline set.
        return copy_context().run(self._apply, work)

    def _apply(self, work: Callable[[], T]) -> T:
        DEADLINE.set(self)
        return work()


DEADLINE: ContextVar[Deadline | None] = ContextVar("deadline", default=None)
