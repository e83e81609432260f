"""One caller's wait: when it reads, how long it sleeps, and its patience with errors."""

import asyncio
import contextlib
import math
from collections.abc import AsyncGenerator, Callable, Collection, Generator
from concurrent.futures import Executor
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from itertools import islice

from celery import states
from celery.exceptions import TimeoutError
from sqlalchemy.exc import SQLAlchemyError

from ..db import Retrier
from ..db.retry import read_error
from ..encoding import Row
from ..errors import SchemaError, describe
from ..results import Store
from ..results.store import chunks
from ..runtime import Deadline, now
from ..runtime.threads import Wakeup
from .watcher import LONGEST_PAUSE, Subscription, Watcher, rest_after

CELERY_INTERVAL = 0.5
# Even with no time left a finished task is found, so the first and last read get this long.
_FIRST_READ, _LAST_READ = 1.0, 0.25
_FEW = 100  # a wait for more ids than this asks for itself, and not through the watcher
_TAIL = 4  # a group is woken by its last few members, since it needs them all
_AFTER_ERROR = 0.25


@dataclass
class Wait:
    """Yields the rows of the tasks that are still `awaited`, until the caller stops or time is up.

    Its caller removes what it has dealt with from `awaited` and `parents`.
    """

    store: Store
    retrier: Retrier
    watcher: Watcher
    awaited: Collection[str]
    parents: Collection[str] = ()
    timeout: float | None = None
    interval: float | None = CELERY_INTERVAL
    on_interval: Callable[[], object] | None = None
    every_state: bool = False  # and not only the final ones
    alarm: Callable[[], float] = lambda: math.inf  # when the caller wants a turn in any case

    def __post_init__(self) -> None:
        self._ends = now() + (math.inf if self.timeout is None else self.timeout)
        self._interval = max(CELERY_INTERVAL if self.interval is None else self.interval, 0.001)
        self._allowance = _FIRST_READ
        self._seen: dict[str, object] = {}
        self._failures = 0
        self._cause = ""
        self._rested = 0.0
        self._is_over = False

    def changes(self) -> Generator[dict[str, Row], None, None]:
        wakeup, next_call = Wakeup(), 0.0 if self.on_interval else math.inf
        with self._subscription(wakeup.set) as subscription:
            while True:
                yield self._read([*self.parents, *self.awaited], subscription)
                if self.on_interval and next_call == 0:  # before any timeout, as on db+
                    self.on_interval()
                    next_call = now() + self._interval
                due = self._next_read(subscription)
                while now() < due:
                    if wakeup.wait(min(due, next_call) - now()):
                        due = min(due, self._rested)
                    if self.on_interval and now() >= next_call:
                        self.on_interval()
                        next_call = now() + self._interval

    async def changes_async(self, reader: Executor) -> AsyncGenerator[dict[str, Row], None]:
        loop, rung = asyncio.get_running_loop(), asyncio.Event()

        def wake() -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(rung.set)

        with self._subscription(wake) as subscription:
            while True:
                rows: dict[str, Row] = {}
                # In parts, so that the loop's other waits get their turns at the reader.
                for ids in chunks([*self.parents, *self.awaited], 10 * _FEW):
                    read = partial(copy_context().run, self._read, ids, subscription)
                    pending = loop.run_in_executor(reader, read)
                    limit = max(self._ends - now(), self._allowance) + _LAST_READ
                    try:
                        await asyncio.wait([pending], timeout=min(limit, 1e9))
                        if not pending.done():
                            raise self._timed_out()
                    finally:
                        pending.cancel()
                    rows |= pending.result()
                yield rows
                # Not wait_for, which before Python 3.12 can swallow a cancellation.
                alarm = loop.call_later(min(self._next_read(subscription) - now(), 3600), rung.set)
                try:
                    await rung.wait()
                finally:
                    alarm.cancel()
                await asyncio.sleep(min(self._rested, self._ends) - now())
                rung.clear()

    @contextlib.contextmanager
    def _subscription(self, wake: Callable[[], object]) -> Generator[Subscription, None, None]:
        # Celery passes its default interval on every call; only a shorter one is a request.
        longest = self._interval if self._interval < CELERY_INTERVAL else LONGEST_PAUSE
        subscription = Subscription(wake, longest_pause=longest)
        try:
            yield subscription
        finally:
            self.watcher.forget(subscription)

    def _read(self, ids: Collection[str], subscription: Subscription) -> dict[str, Row]:
        started = subscription.last_read = now()
        self._is_over = started >= self._ends
        deadline = Deadline(max(self._ends - started, self._allowance))
        self._allowance = _LAST_READ

        def read() -> dict[str, Row]:
            return self.store.tasks.read_many(ids, only_ready=not self.every_state)

        try:
            rows = deadline.run(partial(self.retrier.try_once, read))
        except (SQLAlchemyError, SchemaError, OSError) as error:
            self._failures += 1
            is_transient = self.store.database.is_transient(error)
            if deadline.left() and (
                self._failures > self.retrier.short_limit.retries or not is_transient
            ):
                raise self.retrier.give_up(error, read_error)  # noqa: B904 - it sets the cause
            self._cause = f" The last read failed: {describe(error)}"
            self._rested, self._is_over = now() + _AFTER_ERROR, now() >= self._ends
            return {}
        self._failures, self._cause = 0, ""
        self._rested = now() + rest_after(now() - started) if len(ids) > _FEW else 0
        return self._changed(rows) if self.every_state else rows

    def _changed(self, rows: dict[str, Row]) -> dict[str, Row]:
        before, seen = (
            self._seen,
            {key: (row["status"], row["result"]) for key, row in rows.items()},
        )
        self._seen = {
            **before,
            **{k: v for k, v in seen.items() if v[0] not in states.READY_STATES},
        }
        return {key: row for key, row in rows.items() if before.get(key) != seen[key]}

    def _next_read(self, subscription: Subscription) -> float:
        """When to read again if nothing wakes us. Raises if the read just made was the last."""
        if self._is_over:
            raise self._timed_out()
        due = math.inf
        tail = frozenset(islice(reversed(list(self.awaited)), _TAIL))
        self.watcher.listener.listen_for(subscription, tail)
        if self._failures:
            due = self._rested
        if self.every_state or len(self.awaited) + len(self.parents) > _FEW:
            due = min(due, max(subscription.next_read(), self._rested))
        else:
            subscription.ids, subscription.parents = set(self.awaited), set(self.parents)
            if not self.watcher.watch(subscription):
                due = min(due, subscription.next_read())
        return min(due, self._ends, self.alarm())

    def _timed_out(self) -> Exception:
        error: Exception = TimeoutError(f"The operation timed out.{self._cause}")
        return error


def on_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
