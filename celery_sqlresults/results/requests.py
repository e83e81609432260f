"""What is kept of a task's request, whichever of its several forms Celery hands over."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from celery import Celery, signals, states
from celery.app.task import Context

from ..config import Settings
from ..encoding.codec import storable_text
from ..models import utcnow

STARTED_AT = "_sqlresults_started"

# Given what a value is, in a word, and the value. None if it cannot be encoded.
EncodeDetail = Callable[[str, object], bytes | None]


def as_context(request: Any) -> Any:
    """The worker's own Request object keeps the fields of a task's context in a dict."""
    fields = getattr(request, "request_dict", None)
    return Context(fields) if isinstance(fields, Mapping) else request


def columns(
    app: Celery,
    settings: Settings,
    request: Context | None,
    state: str,
    result: object,
    encode: EncodeDetail,
) -> dict[str, object]:
    """The columns beyond the state, the result, its traceback and its children."""
    if not settings.extended:
        return {}
    details, now = _details(request, encode), utcnow()
    if state == states.STARTED:
        details.setdefault("date_started", now)
    return {**details, "date_created": details.get("date_started", now)}


def _details(request: Context | None, encode: EncodeDetail) -> dict[str, object]:
    """The columns that `result_extended` fills. Those that the request lacks are left alone."""

    def get(name: str) -> Any:
        return getattr(request, name, None)

    names, stamps = get("stamped_headers"), get("stamps") or {}
    stamped = {name: stamps[name] for name in names or () if name in stamps}
    columns = {
        "name": storable_text(get("task") or get("name")),
        "args": encode("args", get("args")),
        "kwargs": encode("kwargs", get("kwargs")),
        "worker": storable_text(get("hostname")),
        "retries": get("retries"),
        "queue": storable_text((get("delivery_info") or {}).get("routing_key")),
        "stamps": encode(
            "stamps", {"stamped_headers": names, "stamps": stamped} if stamped else None
        ),
        "parent_id": storable_text(get("parent_id")),
        "group_id": storable_text(get("group")),
        "date_started": get(STARTED_AT),
    }
    return {name: value for name, value in columns.items() if value is not None}


@functools.cache
def note_start_times() -> None:
    """So that a run's start is known without a write of its own."""
    signals.task_prerun.connect(_on_prerun)


def _on_prerun(task: Any, **_: Any) -> None:
    setattr(task.request, STARTED_AT, utcnow())
