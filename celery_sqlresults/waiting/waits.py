"""The ways to wait: for a task, for a group, for many ids, and in asyncio."""

import contextlib
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

from celery import states
from celery.exceptions import ImproperlyConfigured, TimeoutError
from celery.result import AsyncResult, ResultBase, ResultSet

from ..db import Retrier
from ..encoding import Meta, checked_key
from ..results import Reader, Store
from ..runtime import now, this_process
from ..runtime.celery_internals import cached_meta, read_on_interval
from .joining import Join, OnMessage, leaves
from .wait_loop import CELERY_INTERVAL_SECONDS, Wait
from .watcher import Watcher


@dataclass
class Options:
    """What Celery's ways of waiting all take."""

    timeout: float | None = None
    interval: float | None = CELERY_INTERVAL_SECONDS
    on_message: OnMessage = None
    on_interval: Callable[[], object] | None = None


class Waits:
    """Runs a `Wait`, which reads rows, and feeds them to a `Join`, which judges them."""

    def __init__(self, store: Store, retrier: Retrier, watcher: Watcher, reader: Reader) -> None:
        self._schema = store.schema
        self._read = reader.outcome
        self._wait = partial(Wait, store, retrier, watcher)

    def task(self, result: AsyncResult, options: Options) -> None:
        """Return once the result is cached. Raises if a parent fails or it cannot be read."""
        follow_parents, options.on_interval = read_on_interval(options.on_interval)
        join = self._join(result, options, propagate=True, follow_parents=follow_parents)
        list(self._completions(join, options))
        if cached_meta(result) is None:
            join.value(result)

    def group(
        self, group: ResultSet, options: Options, propagate: bool
    ) -> tuple[Join, Iterator[int]]:
        """The join, and the index of each entry as it is completed."""
        if options.timeout is not None:
            ends = now() + options.timeout
        for leaf in self.on_other_backends(group):  # once fetched, its result is cached
            leaf.get(timeout=options.timeout, propagate=False, disable_sync_subtasks=False)
            options.timeout = options.timeout and max(ends - now(), 0.001)
        join = self._join(group, options, propagate=propagate)
        return join, self._completions(join, options)

    def on_other_backends(self, result: ResultBase) -> list[AsyncResult]:
        """The unfinished tasks that have a backend of their own."""
        unfinished = [leaf for leaf in leaves(result) if not cached_meta(leaf)]
        found = {backend: waits_of(backend) for backend in {leaf.backend for leaf in unfinished}}
        ours = {each for each, waits in found.items() if waits and waits._schema is self._schema}
        return [leaf for leaf in unfinished if leaf.backend not in ours]

    def _join(
        self, result: ResultBase, options: Options, propagate: bool, follow_parents: bool = True
    ) -> Join:
        # Celery is about to store most failures that are inherited from a parent.
        grace = min(
            CELERY_INTERVAL_SECONDS, math.inf if options.timeout is None else options.timeout / 2
        )
        return Join(
            result,
            self._read,
            propagate=propagate,
            follow_parents=follow_parents,
            on_message=options.on_message,
            grace=grace if isinstance(result, ResultSet) else 0,
        )

    def _wait_for(self, join: Join, options: Options) -> Wait:
        times = options.timeout, options.interval, options.on_interval
        every_state = options.on_message is not None
        return self._wait(join.awaited, join.parents, *times, every_state, lambda: join.next_due)

    def _completions(self, join: Join, options: Options) -> Iterator[int]:
        yield from join.start()
        with contextlib.closing(self._wait_for(join, options).changes()) as changes:
            while join.awaited:
                yield from join.feed(next(changes))

    def ids(
        self,
        task_ids: Iterable[object],
        options: Options,
        max_iterations: int | None,
        final_states: Collection[str],
    ) -> Iterator[tuple[str, Meta]]:
        awaited, timeout = set(map(checked_key, task_ids)), options.timeout
        # Each iteration after the first is one interval long, and running out is no error.
        budget = (max_iterations - 1) * (options.interval or 0) if max_iterations else math.inf
        budgeted = budget < (math.inf if timeout is None else timeout)
        times = budget if budgeted else timeout, options.interval, options.on_interval
        every_state = options.on_message is not None or set(final_states) != states.READY_STATES
        with (
            contextlib.suppress(TimeoutError) if budgeted else contextlib.nullcontext(),
            contextlib.closing(self._wait(awaited, (), *times, every_state).changes()) as changes,
        ):
            while awaited:
                for task_id, row in next(changes).items():
                    meta = self._read(row)
                    if options.on_message:
                        options.on_message(meta)
                    if row["status"] in final_states:
                        awaited.remove(task_id)
                        yield task_id, meta

    async def value(self, result: ResultBase, timeout: float | None, propagate: bool) -> Any:
        if self.on_other_backends(result):
            raise ImproperlyConfigured("wait() needs results that all share one backend.")
        join = self._join(result, options := Options(timeout), propagate)
        reader = this_process().shared(
            ThreadPoolExecutor, lambda: ThreadPoolExecutor(1, "sqlresults-asyncio")
        )
        changes = self._wait_for(join, options).changes_async(reader)
        async with contextlib.aclosing(changes):
            completed = join.start()
            while True:
                for index in completed:
                    join.value(join.entries[index])  # a failure ends the wait at once
                if not join.awaited:
                    return join.value(result)
                completed = join.feed(await anext(changes))


def waits_of(backend: object) -> Waits | None:
    """None if it is some other kind of backend."""
    waits = getattr(getattr(backend, "services", None), "waits", None)
    return waits if isinstance(waits, Waits) else None


async def wait(result: ResultBase, timeout: float | None = None, *, propagate: bool = True) -> Any:
    """`result.get()` for asyncio code, on a task or a group. It can be cancelled."""
    if not isinstance(result, ResultBase):
        raise TypeError(f"wait() takes an AsyncResult or a GroupResult, not {result!r}.")
    unfinished = next((leaf for leaf in leaves(result) if not cached_meta(leaf)), None)
    if unfinished is None:
        return Join(result, lambda row: {}, propagate=propagate).value(result)
    if (waits := waits_of(unfinished.backend)) is None:
        raise ImproperlyConfigured("wait() needs a result whose backend is sqlresults+.")
    return await waits.value(result, timeout, propagate)
