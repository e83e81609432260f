"""Two methods of Celery's result classes that have no hook. With other backends they are unchanged.

`AsyncResult.get` reads its parents one by one and with no timeout, before the wait that reads them
all at once. `ResultSet.join_native` does not say whether to propagate, and keys its values by id.
"""

import functools
import inspect
from typing import Any

from celery.result import AsyncResult, ResultSet, assert_will_not_block

from ..runtime import celery_internals
from .joining import leaves
from .waits import Options, waits_of

_join_native = ResultSet.join_native
_SIGNATURE = inspect.signature(_join_native)
_KNOWN_ARGUMENTS = {
    *("self", "timeout", "propagate", "interval", "callback"),
    *("no_ack", "on_message", "on_interval", "disable_sync_subtasks"),
}


def install() -> None:
    celery_internals.skip_reading_parents(_wait_reads_parents)
    ResultSet.join_native = _join


def _wait_reads_parents(result: AsyncResult) -> bool:
    waits = waits_of(result.backend)
    if waits is None or celery_internals.cached_meta(result):
        return False
    return not any(map(waits.on_other_backends, celery_internals.parents_of(result)))


@functools.wraps(_join_native)
def _join(self: ResultSet, *args: Any, **kwargs: Any) -> Any:
    backend = getattr(next(leaves(self), None), "backend", None)
    if (waits := waits_of(backend)) is None or not getattr(backend, "joins_groups_itself", False):
        return _join_native(self, *args, **kwargs)
    call = _SIGNATURE.bind(self, *args, **kwargs)
    if call.arguments.keys() - _KNOWN_ARGUMENTS:  # only Celery knows what these ask for
        return _join_native(self, *args, **kwargs)
    call.apply_defaults()
    given, callback = call.arguments, call.arguments["callback"]
    if given["disable_sync_subtasks"]:
        assert_will_not_block()
    options = Options(
        given["timeout"], given["interval"], given["on_message"], given["on_interval"]
    )
    join, completions = waits.group(self, options, given["propagate"])
    values = [None] * len(join.entries)
    for index in completions:
        values[index] = join.value(entry := join.entries[index])
        if callback:
            callback(getattr(entry, "id", None), values[index])
    return None if callback else values
