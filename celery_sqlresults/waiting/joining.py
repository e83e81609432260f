"""Turns the rows that a wait sees into the outcomes of Celery's result objects."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from celery import states
from celery.result import EagerResult, ResultSet

from ..encoding.codec import checked_key
from ..results.reading import Meta, is_unreadable
from ..results.store import Row


def leaves(result: Any) -> Iterator[Any]:
    if isinstance(result, ResultSet):
        for member in result.results:
            yield from leaves(member)
    else:
        yield result


class Join:
    """Waits for several results, each a task or a nested group, and for their parents' failures."""

    def __init__(
        self,
        results: Sequence[Any],
        read: Callable[[Row], Meta],
        *,
        parent: Any = None,
        follow_parents: bool = True,
        on_message: Callable[[Meta], object] | None = None,
        grace: float = 0,
    ) -> None:
        """A task whose parent has failed has `grace` seconds to get an outcome of its own."""
        self._grace = grace
        self._failed_parents: deque[tuple[float, str, Meta]] = deque()
        self._results = results
        self._read = read
        self._on_message = on_message
        self._parent = parent
        self._metas: dict[str, Meta] = {}
        # For each awaited task, its result objects with the index of the entry that they are in.
        self._awaited: dict[str, list[tuple[int, Any]]] = {}
        self._missing = [0] * len(results)
        for index, result in enumerate(results):
            for leaf in leaves(result):
                task_id = checked_key(leaf.id)
                if leaf.ignored:
                    self._metas[task_id] = {"status": states.SUCCESS, "result": None}
                elif leaf._cache:
                    self._metas[task_id] = leaf._cache
                else:
                    self._awaited.setdefault(task_id, []).append((index, leaf))
                    self._missing[index] += 1
        self._parents: dict[str, Any] = {}
        if follow_parents and self._awaited:
            starts = [leaf.parent for each in self._awaited.values() for _, leaf in each]
            starts += [result.parent for result in results if isinstance(result, ResultSet)]
            self._parents = _ancestry([parent, *starts])

    @property
    def done(self) -> bool:
        return not self._awaited

    @property
    def ids(self) -> set[str]:
        return set(self._awaited)

    @property
    def parent_ids(self) -> set[str]:
        return {task_id for task_id, parent in self._parents.items() if not parent._cache}

    def start(self) -> Iterator[int]:
        """The indexes of the entries that need no reading."""
        yield from [index for index, missing in enumerate(self._missing) if not missing]
        for task_id, parent in self._parents.items():
            if parent._cache and parent._cache["status"] in states.PROPAGATE_STATES:
                self._failed_parents.append(
                    (time.monotonic() + self._grace, task_id, parent._cache)
                )
        yield from self.feed([])

    @property
    def next_verdict(self) -> float:
        """When `feed` should be called even if no row has changed."""
        return self._failed_parents[0][0] if self._failed_parents else math.inf

    def feed(self, rows: list[Row]) -> Iterator[int]:
        """The indexes of the entries that these rows complete."""
        # Parents first: their error is the cause, and is what db+ raises.
        failed = {row["task_id"]: row for row in rows if row["status"] in states.PROPAGATE_STATES}
        if failed:
            due = time.monotonic() + self._grace
            for task_id in filter(failed.__contains__, reversed(self._parents)):
                self._failed_parents.append((due, task_id, self._read(failed[task_id])))
        while self.next_verdict <= time.monotonic():
            yield from self._inherit(*self._failed_parents.popleft()[1:])
        for row in rows:
            waiting = self._awaited.get(row["task_id"])
            is_ready = row["status"] in states.READY_STATES
            if waiting and (is_ready or self._on_message):
                meta = self._read(row)
                if self._on_message:
                    self._on_message(meta)
                if is_ready:
                    yield from self._settle(row["task_id"], meta, cache=not is_unreadable(meta))

    def _inherit(self, parent_id: str, failure: Meta) -> Iterator[int]:
        verdicts: dict[int, bool] = {}

        def descends(node: Any) -> bool:
            if id(node) not in verdicts:
                verdicts[id(node)] = parent_id in _ancestry([node])
            return verdicts[id(node)]

        for task_id, waiting in list(self._awaited.items()):
            index, leaf = waiting[0]
            if any(map(descends, (leaf.parent, self._results[index].parent, self._parent))):
                yield from self._settle(task_id, {**failure, "task_id": task_id}, cache=False)

    def _settle(self, task_id: str, meta: Meta, *, cache: bool) -> Iterator[int]:
        self._metas[task_id] = meta
        for index, leaf in self._awaited.pop(task_id):
            if cache:
                leaf._maybe_set_cache(meta)
            self._missing[index] -= 1
            if not self._missing[index]:
                yield index

    def meta(self, task: Any) -> Meta:
        return self._metas[checked_key(task.id)]

    def value(self, result: Any, propagate: bool) -> Any:
        """What `get()` gives for a complete entry."""
        if isinstance(result, ResultSet):
            return [self.value(member, propagate) for member in result.results]
        meta = self.meta(result)
        if propagate and meta["status"] in states.PROPAGATE_STATES:
            raise meta["result"]
        return meta["result"]

    def for_celery(self, result: Any) -> Meta | list[Any]:
        """A complete entry in the form that `ResultSet.join_native` takes."""
        if not isinstance(result, ResultSet):
            return self.meta(result)
        if all(self.meta(leaf)["status"] == states.SUCCESS for leaf in leaves(result)):
            return {"status": states.SUCCESS, "result": self.value(result, propagate=False)}
        # Only join_native knows whether to propagate. It calls get() on each of these.
        return [self._stand_in(member) for member in result.results]

    def _stand_in(self, result: Any) -> Any:
        if isinstance(result, ResultSet):
            return ResultSet([self._stand_in(member) for member in result.results], app=result.app)
        meta = self.meta(result)
        return EagerResult(result.id, meta["result"], meta["status"], meta.get("traceback"))


def _ancestry(nodes: list[Any]) -> dict[str, Any]:
    """By id, the tasks in these results and in all that come before them, the eldest last."""
    found, visited = {}, set()
    while nodes:
        node = nodes.pop()
        if node is None or id(node) in visited:
            continue
        visited.add(id(node))
        nodes.append(node.parent)
        if isinstance(node, ResultSet):
            nodes += node.results
        else:
            found[checked_key(node.id)] = node
    return found
