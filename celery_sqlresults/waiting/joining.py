"""Turns the rows that a wait sees into the outcomes of Celery's result objects."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from celery import states
from celery.result import AsyncResult, ResultBase, ResultSet

from ..encoding import Meta, Row, checked_key
from ..results.reading import is_unreadable
from ..runtime import now
from ..runtime.celery_internals import cache_meta, cached_meta

OnMessage = Callable[[Meta], object] | None

_UNFINISHED: Meta = {"status": states.PENDING, "result": None}


def leaves(result: ResultBase) -> Iterator[AsyncResult]:
    if isinstance(result, ResultSet):
        for member in result.results:
            yield from leaves(member)
    else:
        yield result


class Join:
    """Waits for a task or for each entry of a group, and for the failure of what comes before.

    The tasks that follow a failed parent have `grace` seconds to get an outcome of their own. With
    `propagate` its failure is then raised. Without, it becomes the outcome of those that have none.
    """

    def __init__(
        self,
        result: ResultBase,
        read: Callable[[Row], Meta],
        *,
        propagate: bool,
        follow_parents: bool = True,
        on_message: OnMessage = None,
        grace: float = 0,
    ) -> None:
        self.entries: Sequence[ResultBase] = (
            list(result.results) if isinstance(result, ResultSet) else [result]
        )
        self.on_message = on_message
        self._read = read
        self._propagate = propagate
        self._grace = grace
        self._metas: dict[str, Meta] = {}
        # For each awaited task, its result objects with the index of the entry that they are in.
        self.awaited: dict[str, list[tuple[int, AsyncResult]]] = {}
        self._missing = [0] * len(self.entries)
        for index, entry in enumerate(self.entries):
            for leaf in leaves(entry):
                task_id = checked_key(leaf.id)
                if leaf.ignored:
                    self._metas[task_id] = {"status": states.SUCCESS, "result": None}
                elif cached_meta(leaf):
                    self._metas[task_id] = cached_meta(leaf)
                else:
                    self.awaited.setdefault(task_id, []).append((index, leaf))
                    self._missing[index] += 1
        # The unfinished parents, the earliest first, and what would fail after each.
        self.parents: dict[str, list[AsyncResult]] = {}
        self._followers: dict[int, list[ResultBase]] = defaultdict(list)
        self._failures: deque[tuple[float, AsyncResult, Meta]] = deque()
        if follow_parents and self.awaited:
            self._find_parents(result)

    def _find_parents(self, result: ResultBase) -> None:
        node, line = result, []
        while node.parent is not None:
            is_known = id(node.parent) in self._followers
            self._followers[id(node.parent)].append(node)
            if is_known:
                break
            line.append(node := node.parent)
        for parent in reversed(line):
            # A group before a task is a chord's header, and the chord itself will fail its body.
            if self._propagate or not isinstance(parent, ResultSet):
                for task in leaves(parent):
                    self.parents.setdefault(checked_key(task.id), []).append(task)
        if isinstance(result, ResultSet):
            self._followers[id(result)] += result.results
            for member in result.results:
                if member.parent is not None or isinstance(member, ResultSet):
                    self._find_parents(member)

    def start(self) -> Iterator[int]:
        """The indexes of the entries that need no reading."""
        for task_id, [parent, *_] in list(self.parents.items()):
            if cached_meta(parent):
                self._parent_finished(task_id, cached_meta(parent))
        yield from self._apply_parents_failures()
        yield from [index for index, missing in enumerate(self._missing) if not missing]

    @property
    def next_due(self) -> float:
        """When `feed` should be called even if no row has changed."""
        return self._failures[0][0] if self._failures else math.inf

    def feed(self, rows: Mapping[str, Row]) -> Iterator[int]:
        """The indexes of the entries that these rows complete."""
        # Parents first: their error is the cause, and is what db+ raises.
        for task_id in [each for each in self.parents if each in rows]:
            if (state := rows[task_id]["status"]) in states.PROPAGATE_STATES:
                self._parent_finished(task_id, self._read(rows[task_id]))
            elif state == states.SUCCESS:
                del self.parents[task_id]
        if not self._grace:
            yield from self._apply_parents_failures()
        for task_id, row in rows.items():
            if task_id in self.awaited:
                meta = self._read(row)
                if self.on_message:
                    self.on_message(meta)
                if row["status"] in states.READY_STATES:
                    yield from self._complete(task_id, meta, cache=not is_unreadable(meta))
        yield from self._apply_parents_failures()

    def _parent_finished(self, task_id: str, meta: Meta) -> None:
        parents = self.parents.pop(task_id)
        if meta["status"] in states.PROPAGATE_STATES:
            self._failures += [(now() + self._grace, parent, meta) for parent in parents]

    def _apply_parents_failures(self, at_once: bool = False) -> Iterator[int]:
        """Raise a parent's failure or hand it to its followers, once their grace is over."""
        while self._failures and (at_once or self.next_due <= now()):
            _, parent, failure = self._failures.popleft()
            if self._propagate:
                raise failure["result"]
            yield from self._fail_followers(parent, failure)

    def _fail_followers(self, parent: AsyncResult, failure: Meta) -> Iterator[int]:
        nodes = self._followers.pop(id(parent), [])
        while nodes:
            node = nodes.pop()
            nodes += self._followers.pop(id(node), ())
            if not isinstance(node, ResultSet) and (key := checked_key(node.id)) in self.awaited:
                yield from self._complete(key, {**failure, "task_id": key}, cache=False)

    def _complete(self, task_id: str, meta: Meta, *, cache: bool) -> Iterator[int]:
        self._metas[task_id] = meta
        for index, leaf in self.awaited.pop(task_id):
            if cache:
                cache_meta(leaf, meta)
            self._missing[index] -= 1
            # A failure that will be raised need not wait for the rest of a nested group.
            if not self._missing[index] or self._raises(meta):
                yield index

    def meta(self, task: AsyncResult) -> Meta:
        return self._metas[checked_key(task.id)]

    def value(self, result: ResultBase) -> Any:
        """What `get()` gives for an entry that `start` or `feed` has named."""
        if isinstance(result, ResultSet):
            return [self.value(member) for member in result.results]
        meta = self._metas.get(checked_key(result.id), _UNFINISHED)
        if self._raises(meta):
            list(self._apply_parents_failures(at_once=True))  # a parent's failure is the cause
            raise meta["result"]
        return meta["result"]

    def _raises(self, meta: Meta) -> bool:
        return self._propagate and meta["status"] in states.PROPAGATE_STATES
