"""Learning a task's request as it is sent, for `database_track_sent`."""

import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any

from celery import signals
from celery.app.task import Context

_sending = threading.local()


def when_sent(task_id: str, callback: Callable[[Context], None]) -> None:
    """Call back with the task's request once this thread has published it."""
    _watch_publishing()
    _sending.task = task_id, callback


@functools.cache
def _watch_publishing() -> None:
    signals.after_task_publish.connect(_on_published)


def _on_published(headers: Mapping[str, object], body: Any, routing_key: str, **_: object) -> None:
    task_id, callback = vars(_sending).pop("task", (None, None))
    if callback is None:
        return
    # Protocol 1 has everything in the body.
    fields = body if isinstance(body, Mapping) else {**headers, "args": body[0], "kwargs": body[1]}
    if fields.get("id") == task_id:
        callback(Context(fields, delivery_info={"routing_key": routing_key}))
