"""Starting a thread and waiting on one, as a greenlet wherever gevent has the sockets."""

import queue
import sys
import threading
from collections.abc import Callable
from contextvars import copy_context
from importlib import import_module
from typing import TypeVar

from .clock import Deadline

T = TypeVar("T")

_POLL_SECONDS = 0.1  # how often a waiter checks whether its deadline has been moved


def _is_green() -> bool:
    """gevent's `patch_all(thread=False)` leaves real threads, and waiting on one stops the hub."""
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_module_patched("socket"))


def start(name: str, work: Callable[[], object]) -> bool:
    """False if there can be no thread, as while Python exits."""
    if _is_green():
        import_module("gevent").spawn(work)
        return True
    try:
        threading.Thread(target=work, name=f"sqlresults-{name}", daemon=True).start()
    except RuntimeError:
        return False
    return True


class Wakeup:
    """An auto-resetting event for one waiter.

    It is not a threading.Event, whose lock an exception from a signal can leave held.
    """

    def __init__(self) -> None:
        self._signals: queue.SimpleQueue[None] = (
            import_module("gevent.queue").Queue() if _is_green() else queue.SimpleQueue()
        )

    def set(self) -> None:
        self._signals.put(None)

    def wait(self, seconds: float) -> bool:
        """Whether it has been set since the last wait."""
        try:
            self._signals.get(timeout=min(max(seconds, 0), 3600))
        except queue.Empty:
            return False
        while not self._signals.empty():
            self._signals.get()
        return True


class DeadlineExceeded(TimeoutError):
    """A deadline passed with no answer."""


def wait_within(done: Wakeup, deadline: Deadline) -> None:
    while not done.wait(min(deadline.left(), _POLL_SECONDS)):
        if not deadline.left():
            raise DeadlineExceeded("the server did not answer in time")


def call_with_deadline(work: Callable[[], T], deadline: Deadline) -> T:
    """Run what cannot be interrupted, such as connecting, in a thread that can be left behind."""
    done, answer, errors = Wakeup(), list[T](), list[BaseException]()

    def run() -> None:
        try:
            answer.append(work())
        except BaseException as error:
            errors.append(error)
        done.set()

    context = copy_context()
    if deadline.left() and not start("call", lambda: context.run(run)):
        return work()
    wait_within(done, deadline)
    if errors:
        raise errors.pop()
    return answer.pop()
