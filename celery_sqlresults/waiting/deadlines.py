"""One caller's wait: its deadline, its callbacks, and its patience with errors."""

import asyncio
import contextlib
import math
import queue
import time
from collections.abc import AsyncGenerator, Callable, Collection, Generator, Set
from dataclasses import dataclass

from celery import states
from celery.exceptions import TimeoutError

from ..errors import describe
from ..results.store import Row
from .watcher import LONGEST_PAUSE, Subscription, Watcher

Delivery = list[Row] | Exception

CELERY_INTERVAL = 0.5
# Even with timeout=0 a finished task is found, so the first read gets this long to answer.
_FIRST_READ = 1.0
_TICK: list[Row] = []


@dataclass
class Wait:
    """Yields the changed rows of some tasks, until the caller stops asking or time is up."""

    watcher: Watcher
    max_retries: float
    on_error: Callable[[Exception], Exception]
    timeout: float | None = None
    interval: float | None = CELERY_INTERVAL
    on_interval: Callable[[], object] | None = None
    final_states: Collection[str] = states.READY_STATES

    def __post_init__(self) -> None:
        self._started = time.monotonic()
        self._deadline = self._started + (math.inf if self.timeout is None else self.timeout)
        self._interval = max(CELERY_INTERVAL if self.interval is None else self.interval, 0.001)
        self._next_call = math.inf
        self.alarm = math.inf  # a time at which the caller wants a turn, changes or not
        self._answered = False
        self._failures = 0
        self._cause = ""

    def changes(
        self, ids: set[str], parents: Set[str] = frozenset()
    ) -> Generator[list[Row], None, None]:
        inbox: queue.SimpleQueue[Delivery] = queue.SimpleQueue()
        with self._subscribed(ids, parents, inbox.put) as is_watched:
            while True:
                next_step = math.inf if is_watched else self.watcher.step() or 0
                try:
                    delivery = inbox.get(timeout=min(self._patience(), next_step))
                except queue.Empty:
                    delivery = _TICK
                yield self._receive(delivery)
                if inbox.empty():
                    self._check_clock()

    async def changes_async(
        self, ids: set[str], parents: Set[str]
    ) -> AsyncGenerator[list[Row], None]:
        inbox: asyncio.Queue[Delivery] = asyncio.Queue()
        loop = asyncio.get_running_loop()

        def deliver(delivery: Delivery) -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(inbox.put_nowait, delivery)

        with self._subscribed(ids, parents, deliver):
            while True:
                # Not wait_for, which before Python 3.12 can swallow an item or a cancellation.
                alarm = loop.call_later(self._patience(), inbox.put_nowait, _TICK)
                try:
                    delivery = await inbox.get()
                finally:
                    alarm.cancel()
                yield self._receive(delivery)
                if inbox.empty():
                    self._check_clock()

    @contextlib.contextmanager
    def _subscribed(
        self, ids: set[str], parents: Set[str], deliver: Callable[[Delivery], object]
    ) -> Generator[bool, None, None]:
        # Celery passes its default interval on every call; only a shorter one is a request.
        longest = self._interval if self._interval < CELERY_INTERVAL else LONGEST_PAUSE
        subscription = Subscription(
            ids | parents, self.final_states, deliver, longest, unhurried=parents - ids
        )
        try:
            yield self.watcher.subscribe(subscription)
        finally:
            self.watcher.unsubscribe(subscription)

    def remaining(self) -> float | None:
        return None if self.timeout is None else max(self._deadline - time.monotonic(), 0.001)

    def _ends(self) -> float:
        return (
            self._deadline if self._answered else max(self._deadline, self._started + _FIRST_READ)
        )

    def _patience(self) -> float:
        return min(max(min(self._ends(), self._next_call, self.alarm) - time.monotonic(), 0), 3600)

    def _receive(self, delivery: Delivery) -> list[Row]:
        if delivery is _TICK:
            return []
        if not self._answered and self.on_interval:
            self._next_call = 0
        self._answered = True
        if not isinstance(delivery, Exception):
            self._failures, self._cause = 0, ""
            return delivery
        if self._failures >= self.max_retries or not self.watcher.database.is_passing(delivery):
            raise self.on_error(delivery)
        self._failures += 1
        self._cause = f" The last read failed: {describe(delivery)}"
        return []

    def _check_clock(self) -> None:
        if self.on_interval and time.monotonic() >= self._next_call:
            self.on_interval()
            self._next_call = time.monotonic() + self._interval
        if time.monotonic() >= self._ends():
            raise TimeoutError(f"The operation timed out.{self._cause}")


def on_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
