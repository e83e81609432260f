"""One thread a process reads the rows of every awaited task, and tells whoever waits for them."""

import time
from collections.abc import Callable, Collection, Set
from dataclasses import dataclass, field
from typing import Any

from celery import states

from ..results.store import Row, Store
from ..runtime.background import Background
from .listener import Listener

# The pause between rounds is a share of the newest wait's age: (shortest pause, share).
_POLLING, _LISTENING = (0.003, 0.15), (0.02, 0.5)
LONGEST_PAUSE = 1.0
_AFTER_ERROR = 0.25
# However many tasks are awaited, reading them takes a small part of the time.
_REST_RATIO = 5
# Hints are gathered for this long for each awaited task, so a big group is read in batches.
_GATHER, _LONGEST_GATHER = 4e-5, 0.05


@dataclass(eq=False)
class Subscription:
    """`deliver` gets the rows that changed, or a round's error. The first round always delivers."""

    ids: set[str]
    final_states: Collection[str]
    deliver: Callable[[list[Row] | Exception], object]
    longest_pause: float = LONGEST_PAUSE
    started: float = field(default_factory=time.monotonic)
    # Of `ids`, those that are read in every round but not on a hint.
    unhurried: Set[str] = frozenset()
    is_new: bool = True
    seen: dict[str, tuple[Any, ...]] = field(default_factory=dict)

    def report(self, rows: dict[str, Row]) -> None:
        changed = []
        for task_id in self.ids & rows.keys():
            row = rows[task_id]
            version = row["status"], row["result"]
            if self.seen.get(task_id) != version:
                self.seen[task_id] = version
                changed.append(row)
            if row["status"] in self.final_states:
                self.ids.remove(task_id)
                del self.seen[task_id]
        if changed or self.is_new:
            self.is_new = False
            self.deliver(changed)


class Watcher:
    def __init__(self, store: Store) -> None:
        self.database = store.database
        self._store = store
        self._subscriptions: set[Subscription] = set()
        self._awaited: set[str] = set()
        self._urgent: set[str] = set()
        self._hints: set[str] = set()
        self._last_read = self._last_round = self._round_cost = 0.0
        self._thread = Background("watcher", self.step)
        self._listener = Listener(store, self._was_wanted, self._hint)
        self._wanted = False

    def subscribe(self, subscription: Subscription) -> bool:
        """False if there can be no thread, as in an atexit handler. The caller must then step."""
        self._subscriptions.add(subscription)
        self._wanted = True
        return self._thread.wake()

    def unsubscribe(self, subscription: Subscription) -> None:
        self._subscriptions.discard(subscription)

    def _was_wanted(self) -> bool:
        wanted, self._wanted = self._wanted, False
        return wanted or bool(self._subscriptions)

    def _hint(self, task_ids: list[str]) -> None:
        if relevant := self._urgent.intersection(task_ids):
            self._hints.update(relevant)
            self._thread.wake()

    def step(self) -> float | None:
        active = [each for each in list(self._subscriptions) if each.ids]
        if not active:
            self._awaited, self._urgent = set(), set()
            self._hints.clear()
            return None
        now = time.monotonic()
        arrivals = [each for each in active if each.is_new]
        round_due = self._next_round(active)
        hints_due = self._last_read + min(len(self._urgent) * _GATHER, _LONGEST_GATHER)
        if not (arrivals or now >= round_due or (self._hints and now >= hints_due)):
            return (min(round_due, hints_due) if self._hints else round_due) - now
        # Before the read, so that a task that finishes during it leaves a hint.
        self._awaited = set().union(*(each.ids for each in active))
        self._urgent = set().union(*(each.ids - each.unhurried for each in active))
        hints = {self._hints.pop() for _ in range(len(self._hints))}
        if now >= round_due:
            self._read(self._awaited, active)
            self._last_round, self._round_cost = now, time.monotonic() - now
        else:
            self._read(hints.union(*(each.ids for each in arrivals)), active)
        return 0

    def _next_round(self, active: list[Subscription]) -> float:
        shortest, share = _LISTENING if self._listener.hearing else _POLLING
        newest = max(each.started for each in active)
        longest = min(each.longest_pause for each in active)
        pause = min(max(shortest, (self._last_round - newest) * share), longest)
        rest = min(self._round_cost * _REST_RATIO, self._round_cost + LONGEST_PAUSE)
        return self._last_round + max(pause, rest)

    def _read(self, ids: set[str], active: list[Subscription]) -> None:
        try:
            rows = self._store.tasks.read_many(ids)
            failed = any(row["status"] in states.PROPAGATE_STATES for row in rows.values())
            if failed and ids != self._awaited:
                # A parent's failure, which is the one to raise, may have come without a hint.
                rows = self._store.tasks.read_many(self._awaited)
        except Exception as error:  # each waiter decides whether it ends the wait
            for each in active:
                each.deliver(error)
            time.sleep(_AFTER_ERROR)
            return
        finally:
            self._last_read = time.monotonic()
        for each in active:
            each.report(rows)
        if any(each.ids for each in active):
            self._listener.start()
