"""Every private name of Celery and vine that this package uses.

Checked on Celery 5.5, 5.6 and 5.7, and vine 5.1. None is read with a default, so one that has gone
raises. The backend's overrides, such as `_store_result`, are Celery's interface for backends.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import celery
from celery import Celery, Task, _state, bootsteps
from celery.app import defaults, utils
from celery.backends.base import BaseBackend
from celery.result import AsyncResult
from celery.utils.functional import _regen
from vine import promise

T = TypeVar("T")

IS_CELERY_5_7 = tuple(celery.version_info[:2]) >= (5, 7)

# The task that this thread or greenlet is running, unless it was called as a plain function.
current_task: Callable[[], Task | None] = _state.get_current_worker_task

# The spellings of settings before Celery 4, and the mappings to and from today's.
OLD_SETTING_NAMES: set[str] = utils._OLD_SETTING_KEYS
TO_OLD_SETTING_NAME: Mapping[str, str] = defaults._TO_OLD_KEY
TO_NEW_SETTING_NAME: Mapping[str, str] = defaults._TO_NEW_KEY


def require(owner: object, *names: str) -> None:
    """For names that are only overridden or replaced, whose loss would otherwise be silent."""
    for name in names:
        if not hasattr(owner, name):
            raise ImportError(
                f"celery-sqlresults needs {name} on {owner!r}, and Celery "
                f"{celery.__version__} does not have it."
            )


require(AsyncResult, "_maybe_reraise_parent_error", "_maybe_set_cache", "_parents")
require(BaseBackend, "_ensure_not_eager", *["_fail_chain"] * IS_CELERY_5_7)


def registered_task(app: Celery, name: str) -> Task | None:
    """`app.tasks` would finalize the app, which may still be importing its tasks."""
    return app._tasks.get(name)


def is_generator(results: object) -> bool:
    """Whether Celery has wrapped a generator, which it unrolls as it sends the tasks."""
    return isinstance(results, _regen)


def publish_with_retry(app: Celery, send: Callable[..., T], *args: object) -> T:
    """From 5.7, Celery retries the publishing of a callback that the broker refuses."""
    sent: T = app.amqp._retry_publish(send, *args) if IS_CELERY_5_7 else send(*args)
    return sent


def cached_meta(result: AsyncResult) -> Any:
    """The meta of a finished task, if this result object has seen it."""
    return result._cache


def cache_meta(result: AsyncResult, meta: object) -> None:
    result._maybe_set_cache(meta)


def parents_of(result: AsyncResult) -> Iterator[AsyncResult]:
    yield from result._parents()


def read_on_interval(callback: object) -> tuple[bool, Any]:
    """Whether a wait should raise a parent's failure, and the caller's own `on_interval`.

    `AsyncResult.get` wraps both in a promise. Calling that would read each parent in turn, and
    would call the caller's function only the first time.
    """
    if not isinstance(callback, promise):
        return False, callback
    return callback.fun is not None, next(filter(None, callback.listeners), None)


def skip_reading_parents(when: Callable[[AsyncResult], bool]) -> None:
    """`AsyncResult.get` reads its parents one by one, with no timeout, before it waits."""
    original = AsyncResult._maybe_reraise_parent_error

    @functools.wraps(original)
    def read_parents(self: AsyncResult, *args: object, **kwargs: object) -> object:
        return None if when(self) else original(self, *args, **kwargs)

    AsyncResult._maybe_reraise_parent_error = read_parents


def add_running_step(worker: Any, step: bootsteps.StartStopStep) -> None:
    """Have a worker that has started already stop `step` along with its others."""
    worker.steps = [*worker.steps, step]  # a new list, or the worker might start the step too
    worker.blueprint.started += 1


class _UnusedBackend:
    """All that a result object asks of its backend until it is read."""

    def add_pending_result(self, result: object, weak: bool = False) -> None: ...

    def remove_pending_result(self, result: object) -> None: ...


@contextlib.contextmanager
def without_building_backend(app: Celery) -> Iterator[None]:
    """Unpickling a result object builds the app's backend, which would migrate the tables."""
    this_thread, stand_in = vars(app._local), _UnusedBackend()
    this_thread.setdefault("backend", stand_in)
    try:
        yield
    finally:
        if this_thread["backend"] is stand_in:
            del this_thread["backend"]
