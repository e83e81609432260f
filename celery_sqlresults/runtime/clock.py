"""Time that passes even where a test suite has frozen it, and deadlines kept by it."""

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
    """When a caller must have its thread back: after `seconds`, or sooner if `cut_short()`."""

    def __init__(self, seconds: float, cut_short: Callable[[], bool] = bool) -> None:
        self._at = now() + seconds
        self._cut_short = cut_short

    def left(self) -> float:
        return 0 if self._cut_short() else max(self._at - now(), 0)

    def run(self, work: Callable[[], T]) -> T:
        """Call `work`, whose statements then raise a timeout in place of overrunning."""
        # In a context of its own, which no signal's exception can leave behind.
        return copy_context().run(self._apply, work)

    def _apply(self, work: Callable[[], T]) -> T:
        DEADLINE.set(self)
        return work()


DEADLINE: ContextVar[Deadline | None] = ContextVar("deadline", default=None)
