"""One thread a process asks which awaited tasks have finished, and wakes whoever waits for them."""

import math
from dataclasses import dataclass, field

from celery import states

from ..results import Store
from ..runtime import BackgroundLoop, Deadline, now
from .listener import Listener, Waiter

MAX_INTERVAL_SECONDS = 1.0
# The interval between two reads is a share of the wait's age: (least seconds, share).
_POLLING = 0.003, 0.15
_LISTENING = 0.05, 0.5
# A read is followed by a pause this many times as long, however many tasks are awaited.
_PAUSE_RATIO = 3
# After this long each waiter is woken to read for itself, within its own timeout.
_POLL_TIMEOUT_SECONDS = 5.0


@dataclass(eq=False)
class Subscription(Waiter):
    """What one wait is waiting for, and when it next wants a poll."""

    ids: set[str] = field(default_factory=set)
    parents: set[str] = field(default_factory=set)  # these wake it only by failing
    max_interval: float = MAX_INTERVAL_SECONDS
    started: float = field(default_factory=now)
    last_read: float = 0.0

    def next_read(self) -> float:
        shortest, share = _LISTENING if self.is_notified else _POLLING
        pause = max(shortest, (self.last_read - self.started) * share)
        return self.last_read + min(pause, self.max_interval)


def pause_after(cost: float) -> float:
    return min(cost * _PAUSE_RATIO, MAX_INTERVAL_SECONDS)


class Watcher:
    """Polls for all waits and wakes them. Each reads its own rows, so none holds up another."""

    def __init__(self, store: Store) -> None:
        self.listener = Listener(store)
        self._store = store
        self._subscriptions: set[Subscription] = set()
        self._not_before = self._due = 0.0
        self._thread = BackgroundLoop("watcher", self._step)

    def watch(self, subscription: Subscription) -> bool:
        """False if there can be no thread, as in an atexit handler."""
        self._subscriptions.add(subscription)
        is_sooner = subscription.next_read() < self._due
        return self._thread.wake() if is_sooner else self._thread.start()

    def forget(self, subscription: Subscription) -> None:
        self._subscriptions.discard(subscription)
        self.listener.forget(subscription)

    def close(self) -> None:
        self.listener.close()
        self._thread.stop()
        for each in list(self._subscriptions):  # a wait in progress starts both again
            each.wake()

    def _step(self) -> float | None:
        self._due = math.inf
        if not (active := list(self._subscriptions)):
            return None
        started, due = now(), max(self._not_before, min(each.next_read() for each in active))
        if started < due:
            self._due = due
            return due - started
        ids = set[str]().union(*(each.ids | each.parents for each in active))
        try:
            ready = Deadline(_POLL_TIMEOUT_SECONDS).run(lambda: self._store.tasks.ready_states(ids))
            self._not_before = now() + pause_after(now() - started)
        except Exception:  # each waiter will meet it for itself, and decide whether to go on
            ready, self._not_before = (
                dict.fromkeys(ids, states.FAILURE),
                now() + MAX_INTERVAL_SECONDS / 4,
            )
        succeeded = {task_id for task_id, state in ready.items() if state == states.SUCCESS}
        for each in active:
            each.last_read, each.parents = started, each.parents - succeeded
            if not ready.keys().isdisjoint(each.ids | each.parents):
                each.wake()
        return 0
