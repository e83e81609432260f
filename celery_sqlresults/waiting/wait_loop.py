"""One caller's wait: when it reads, how long it sleeps, and which errors end it."""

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
from .watcher import MAX_INTERVAL_SECONDS, Subscription, Watcher, pause_after

CELERY_INTERVAL_SECONDS = 0.5
# Even with no time left a finished task is found, so the first and the last read get this long.
_FIRST_READ_SECONDS = 1.0
_LAST_READ_SECONDS = 0.25
_RETRY_SECONDS = 0.25
_FEW_IDS = 100  # a wait for more ids than this polls for itself, and not through the watcher
_NOTIFIED_IDS = 4  # a group needs all its members, so it asks to be woken only by its last few

# The rows that came whole, and the states of those whose values are still to be fetched.
_Found = tuple[dict[str, Row], dict[str, str]]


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
    interval: float | None = CELERY_INTERVAL_SECONDS
    on_interval: Callable[[], object] | None = None
    every_state: bool = False  # and not only the final ones
    next_due: Callable[[], float] = lambda: (
        math.inf
    )  # when to read again even if nothing has changed

    def __post_init__(self) -> None:
        self._ends = now() + (math.inf if self.timeout is None else self.timeout)
        self._interval = max(
            CELERY_INTERVAL_SECONDS if self.interval is None else self.interval, 0.001
        )
        self._min_read_seconds = _FIRST_READ_SECONDS
        self._seen: dict[str, object] = {}
        self._failures = 0
        self._cause = ""
        self._not_before = 0.0
        self._is_over = False

    def changes(self) -> Generator[dict[str, Row], None, None]:
        wakeup, next_call = Wakeup(), 0.0 if self.on_interval else math.inf
        with self._subscription(wakeup.set) as subscription:
            while True:
                ids = [*self.parents, *self.awaited]
                yield self._fetch_values(self._read_states(ids, subscription))
                if self.on_interval and next_call == 0:  # before any timeout, as on db+
                    self.on_interval()
                    next_call = now() + self._interval
                due = self._next_read(subscription)
                while now() < due:
                    if wakeup.wait(min(due, next_call) - now()):
                        due = min(due, self._not_before)
                    if self.on_interval and now() >= next_call:
                        self.on_interval()
                        next_call = now() + self._interval

    async def changes_async(self, reader: Executor) -> AsyncGenerator[dict[str, Row], None]:
        loop, woken = asyncio.get_running_loop(), asyncio.Event()

        def wake() -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(woken.set)

        with self._subscription(wake) as subscription:
            while True:
                rows: dict[str, Row] = {}
                # In chunks, so that the loop's other waits can use the reading thread between.
                for ids in chunks([*self.parents, *self.awaited], 10 * _FEW_IDS):
                    read = partial(copy_context().run, self._read_states, ids, subscription)
                    pending = loop.run_in_executor(reader, read)
                    limit = max(self._ends - now(), self._min_read_seconds) + _LAST_READ_SECONDS
                    try:
                        await asyncio.wait([pending], timeout=min(limit, 1e9))
                        if not pending.done():
                            raise self._timed_out()
                    finally:
                        pending.cancel()
                    found = pending.result()
                    fetch = partial(self._fetch_values, found)
                    rows |= await asyncio.to_thread(fetch) if found[1] else fetch()
                yield rows
                # Not wait_for, which before Python 3.12 can swallow a cancellation.
                alarm = loop.call_later(min(self._next_read(subscription) - now(), 3600), woken.set)
                try:
                    await woken.wait()
                finally:
                    alarm.cancel()
                await asyncio.sleep(min(self._not_before, self._ends) - now())
                woken.clear()

    @contextlib.contextmanager
    def _subscription(self, wake: Callable[[], object]) -> Generator[Subscription, None, None]:
        # Celery passes its default interval on every call; only a shorter one is a request.
        longest = (
            self._interval if self._interval < CELERY_INTERVAL_SECONDS else MAX_INTERVAL_SECONDS
        )
        subscription = Subscription(wake, max_interval=longest)
        try:
            yield subscription
        finally:
            self.watcher.forget(subscription)

    def _read_states(self, ids: Collection[str], subscription: Subscription) -> _Found:
        """The timeout bounds this read, which leaves large values in the database."""
        started = subscription.last_read = now()
        self._is_over = started >= self._ends
        deadline = Deadline(max(self._ends - started, self._min_read_seconds))
        self._min_read_seconds = _LAST_READ_SECONDS
        only_ready = not self.every_state

        def read() -> _Found:
            return self.store.tasks.read_small(ids, only_ready=only_ready)

        try:
            found = deadline.run(partial(self.retrier.try_once, read))
        except (SQLAlchemyError, SchemaError, OSError) as error:
            self._note_failure(error, has_time_left=deadline.left() > 0)
            return {}, {}
        if not found[1]:
            self._failures, self._cause = 0, ""
        self._not_before = now() + pause_after(now() - started) if len(ids) > _FEW_IDS else 0
        return found

    def _fetch_values(self, found: _Found) -> dict[str, Row]:
        """Complete a read. Large values take as long as they need, whatever the timeout."""
        rows, large = found
        # Of a parent, only a failure is ever decoded.
        wanted = {
            task_id
            for task_id, state in large.items()
            if task_id in self.awaited or state in states.PROPAGATE_STATES
        }
        for task_id in large.keys() - wanted:
            rows[task_id] = {"task_id": task_id, "status": large[task_id], "result": None}
        try:
            if wanted:
                read = partial(self.store.tasks.read_many, wanted, only_ready=not self.every_state)
                rows |= self.retrier.try_once(read)
            if large:
                self._failures, self._cause = 0, ""
        except (SQLAlchemyError, SchemaError, OSError) as error:
            self._note_failure(error, has_time_left=True)
        return self._changed(rows) if self.every_state else rows

    def _note_failure(self, error: Exception, has_time_left: bool) -> None:
        """Raises the error unless the read should be tried again."""
        self._failures += 1
        has_retries = self._failures <= self.retrier.short_limit.retries
        if has_time_left and not (has_retries and self.store.database.is_transient(error)):
            raise self.retrier.give_up(error, read_error)
        self._cause = f" The last read failed: {describe(error)}"
        self._not_before, self._is_over = now() + _RETRY_SECONDS, now() >= self._ends

    def _changed(self, rows: dict[str, Row]) -> dict[str, Row]:
        """The rows that differ from when they were last read."""
        changed = {}
        for task_id, row in rows.items():
            if self._seen.get(task_id) != (version := (row["status"], row["result"])):
                changed[task_id] = row
                if row["status"] not in states.READY_STATES:
                    self._seen[task_id] = version
        return changed

    def _next_read(self, subscription: Subscription) -> float:
        """When to read again if nothing wakes us. Raises if the read just made was the last."""
        if self._is_over:
            raise self._timed_out()
        due = math.inf
        tail = frozenset(islice(reversed(list(self.awaited)), _NOTIFIED_IDS))
        self.watcher.listener.listen_for(subscription, tail)
        if self._failures:
            due = self._not_before
        if self.every_state or len(self.awaited) + len(self.parents) > _FEW_IDS:
            due = min(due, max(subscription.next_read(), self._not_before))
        else:
            subscription.ids, subscription.parents = set(self.awaited), set(self.parents)
            if not self.watcher.watch(subscription):
                due = min(due, subscription.next_read())
        return min(due, self._ends, self.next_due())

    def _timed_out(self) -> Exception:
        error: Exception = TimeoutError(f"The operation timed out.{self._cause}")
        return error


def on_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
