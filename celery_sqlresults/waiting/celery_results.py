"""Two methods of Celery's result classes that have no hook. With other backends they are unchanged.

`AsyncResult.get` reads its parents one by one and with no timeout, before the wait that reads them
all at once. `ResultSet.join_native` does not say whether to propagate, and keys its values by id.
"""

import functools
from collections.abc import Callable
from typing import Any

from celery.result import AsyncResult, ResultSet, assert_will_not_block

from .joining import OnMessage, leaves
from .waits import Options, waits_of

_reraise_parent_error = AsyncResult._maybe_reraise_parent_error
_join_native = ResultSet.join_native


def install() -> None:
    AsyncResult._maybe_reraise_parent_error = _leave_parents_to_the_wait
    ResultSet.join_native = _join


def _leave_parents_to_the_wait(self: AsyncResult) -> None:
    waits = waits_of(self.backend)
    if self._cache or waits is None or any(map(waits.elsewhere, self._parents())):
        _reraise_parent_error(self)


@functools.wraps(_join_native)
def _join(
    self: ResultSet,
    timeout: float | None = None,
    propagate: bool = True,
    interval: float | None = 0.5,
    callback: Callable[[str, Any], object] | None = None,
    no_ack: bool = True,
    on_message: OnMessage = None,
    on_interval: Callable[[], object] | None = None,
    disable_sync_subtasks: bool = True,
) -> Any:
    backend = getattr(next(leaves(self), None), "backend", None)
    if (waits := waits_of(backend)) is None or not getattr(backend, "joins_groups_itself", False):
        callbacks = callback, no_ack, on_message, on_interval
        return _join_native(self, timeout, propagate, interval, *callbacks, disable_sync_subtasks)
    if disable_sync_subtasks:
        assert_will_not_block()
    options = Options(timeout, interval, on_message, on_interval)
    join, completions = waits.group(self, options, propagate)
    values = [None] * len(join.entries)
    for index in completions:
        values[index] = join.value(entry := join.entries[index])
        if callback:
            callback(getattr(entry, "id", None), values[index])  # type: ignore[arg-type]
    return None if callback else values
