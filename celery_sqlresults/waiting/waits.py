"""The ways to wait: for a task, for a group, for many ids, and in asyncio."""

import contextlib
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from typing import Any

from celery import states
from celery.exceptions import ImproperlyConfigured, TimeoutError
from celery.result import ResultBase, ResultSet
from vine import promise

from ..db.retry import Retrier, read_error
from ..encoding.codec import checked_key
from ..results.reading import Meta, Reader
from .deadlines import CELERY_INTERVAL, Wait
from .joining import Join, leaves
from .watcher import Watcher

OnMessage = Callable[[Meta], object] | None


class Waits:
    def __init__(self, watcher: Watcher, reader: Reader, retrier: Retrier) -> None:
        self._reader = reader
        on_error = partial(retrier.give_up, wrap=read_error)
        self._wait = partial(Wait, watcher, retrier.brief.retries, on_error)

    def task(
        self,
        result: Any,
        timeout: float | None,
        interval: float | None,
        on_message: OnMessage,
        on_interval: Any,
    ) -> None:
        """Return once the result is cached. Raises if a parent fails or it cannot be read."""
        follow_parents = False
        if isinstance(on_interval, promise):
            # From AsyncResult.get. Calling it would read each parent in turn, and would call the
            # user's callback only the first time.
            follow_parents = on_interval.fun is not None
            on_interval = next(filter(None, on_interval.listeners), None)
        read = self._reader.outcome
        join = Join([result], read, follow_parents=follow_parents, on_message=on_message)
        list(_completions(join, self._wait(timeout, interval, on_interval)))
        if result._cache is None:
            join.value(result, propagate=True)

    def group(
        self,
        group: Any,
        timeout: float | None,
        interval: float | None,
        on_message: OnMessage,
        on_interval: Callable[[], object] | None,
    ) -> Iterator[tuple[str, Any]]:
        wait, members = self._wait(timeout, interval, on_interval), list(group.results)
        for leaf in leaves(group):
            # A task can have a backend of its own. Once fetched, its result is cached.
            if not leaf._cache and not self._can_read(leaf):
                leaf.get(timeout=wait.remaining(), propagate=False, disable_sync_subtasks=False)
        # Celery is about to store most such failures, and we are not told whether to propagate.
        grace = CELERY_INTERVAL if timeout is None else min(CELERY_INTERVAL, timeout / 2)
        read = self._reader.outcome
        join = Join(members, read, parent=group.parent, on_message=on_message, grace=grace)
        for index in _completions(join, wait):
            yield members[index].id, join.for_celery(members[index])

    def _can_read(self, result: Any) -> bool:
        if result.backend is self._reader.backend:
            return True
        parts = getattr(result.backend, "parts", None)
        return parts is not None and parts.schema is self._reader.store.schema

    def ids(
        self,
        task_ids: Iterable[Any],
        timeout: float | None,
        interval: float | None,
        on_message: OnMessage,
        on_interval: Callable[[], object] | None,
        max_iterations: int | None = None,
        final_states: Collection[str] = states.READY_STATES,
    ) -> Iterator[tuple[str, Meta]]:
        awaited = set(map(checked_key, task_ids))
        # Each iteration after the first is one interval long, and running out is no error.
        budget = (max_iterations - 1) * (interval or 0) if max_iterations else math.inf
        budgeted = budget < (math.inf if timeout is None else timeout)
        wait = self._wait(budget if budgeted else timeout, interval, on_interval, final_states)
        with (
            contextlib.suppress(TimeoutError) if budgeted else contextlib.nullcontext(),
            contextlib.closing(wait.changes(awaited)) as changes,
        ):
            while awaited:
                for row in next(changes):
                    meta = self._reader.outcome(row)
                    if on_message:
                        on_message(meta)
                    if row["status"] in final_states:
                        awaited.remove(row["task_id"])
                        yield row["task_id"], meta

    async def value(self, result: Any, timeout: float | None, propagate: bool) -> Any:
        members = list(result.results) if isinstance(result, ResultSet) else [result]
        if not all(leaf._cache or self._can_read(leaf) for leaf in leaves(result)):
            raise ImproperlyConfigured("wait() needs results that all share one backend.")
        join = Join(members, self._reader.outcome, parent=result.parent, follow_parents=propagate)
        changes = self._wait(timeout).changes_async(join.ids, join.parent_ids)
        async with contextlib.aclosing(changes):
            completed = join.start()
            while True:
                for index in completed:
                    join.value(members[index], propagate)  # a failure ends the wait at once
                if join.done:
                    return join.value(result, propagate)
                completed = join.feed(await anext(changes))


def _completions(join: Join, wait: Wait) -> Iterator[int]:
    yield from join.start()
    with contextlib.closing(wait.changes(join.ids, join.parent_ids)) as changes:
        while not join.done:
            wait.alarm = join.next_verdict
            yield from join.feed(next(changes))


async def wait(result: Any, timeout: float | None = None, *, propagate: bool = True) -> Any:
    """`result.get()` for asyncio code, on a task or a group. It can be cancelled."""
    if not isinstance(result, ResultBase):
        raise TypeError(f"wait() takes an AsyncResult or a GroupResult, not {result!r}.")
    unfinished = next((leaf for leaf in leaves(result) if not leaf._cache), None)
    if unfinished is None:
        return Join([result], dict).value(result, propagate)
    if not hasattr(unfinished.backend, "parts"):
        raise ImproperlyConfigured("wait() needs a result whose backend is sqlresults+.")
    return await unfinished.backend.parts.waits.value(result, timeout, propagate)
