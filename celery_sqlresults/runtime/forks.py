"""State that belongs to one process, and starts afresh in a forked child."""

import os
import threading
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar, cast

T = TypeVar("T")


class ForkAware(Protocol):
    """An object that must act around a fork."""

    def before_fork(self) -> None: ...

    def after_fork_in_parent(self) -> None: ...

    def after_fork_in_child(self) -> None: ...


class Process:
    """The objects that all threads and greenlets of one process share."""

    def __init__(self) -> None:
        self.pid = os.getpid()
        # All the threads of a prefork parent serve its main loop.
        self.is_pool_parent = False
        self._lock = threading.RLock()
        self._objects: dict[object, object] = {}
        self.fork_aware: list[ForkAware] = []

    def shared(self, key: object, build: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._objects:
                self._objects[key] = build()
            return cast(T, self._objects[key])


# The last is this process. Its ancestors' objects are kept, because collecting a connection
# would close the parent's session on the server.
_processes = [Process()]


def this_process() -> Process:
    # uWSGI forks in C without running Python's fork hooks, so the pid is checked too.
    if _processes[-1].pid != os.getpid():
        _after_fork_in_child()
    return _processes[-1]


class per_process(Generic[T]):
    """Like `cached_property`, but built again in a forked child."""

    def __init__(self, build: Callable[[Any], T]) -> None:
        self._build = build
        self._key = f"_{build.__name__}_with_process"
        self.__doc__ = build.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return cast(T, self)
        process, cached = this_process(), vars(instance).get(self._key)
        if cached is None or cached[0] is not process:
            cached = vars(instance)[self._key] = process, self._build(instance)
        value: T = cached[1]
        return value


def _before_fork() -> None:
    for each in this_process().fork_aware:
        each.before_fork()


def _after_fork_in_parent() -> None:
    for each in this_process().fork_aware:
        each.after_fork_in_parent()


def _after_fork_in_child() -> None:
    parent = _processes[-1]
    _processes.append(Process())
    for each in parent.fork_aware:
        each.after_fork_in_child()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )
