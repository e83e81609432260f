"""What is kept of a task's request, whichever of its several forms Celery hands over."""

import functools
import logging
import math
from collections.abc import Callable, Mapping
from typing import Any

from celery import Celery, Task, states
from celery.app.task import Context
from celery.utils.objects import Bunch
from celery.utils.saferepr import saferepr

from ..config import Settings, values
from ..encoding import digests
from ..encoding.codec import storable_text
from ..models import utcnow
from ..runtime import celery_internals, time_limits
from . import messages

logger = logging.getLogger(__name__)

_MAX_MASK_CHARACTERS = 4096
# What a message's serializer may change in a repr: tuples become lists, and keys strings.
_PUNCTUATION = str.maketrans("", "", "()[],'\"\\ ")

# Given what a value is, in a word, and the value. None if it cannot be encoded.
EncodeDetail = Callable[[str, object], bytes | None]

# Requests for tasks whose code this worker lacks, by correlation id, from their arrival until their
# failure is stored. Celery itself hands the backend a Bunch with little more than the name.
unregistered: dict[str, Context] = {}


def as_context(request: object) -> Context | None:
    """The fullest form of a request that is known."""
    if isinstance(request, Bunch):
        return unregistered.pop(str(getattr(request, "correlation_id", None)), request)
    # The worker's own Request object keeps the fields of a task's context in a dict.
    fields = getattr(request, "request_dict", None)
    return Context(fields) if isinstance(fields, Mapping) else request


def as_chord_member(request: Any, task_id: object) -> Context | None:
    """The request, if it is this task's own and may be a member of a chord."""
    # celery-batches has requests of its own, which know their group and not their chord.
    if hasattr(request, "request_dict") and getattr(request, "chord", True) is None:
        request = as_context(request)
    elif not getattr(request, "chord", None):
        return None
    return request if request.group and request.id == task_id else None


def columns(
    app: Celery,
    settings: Settings,
    request: Context | None,
    state: str,
    result: object,
    encode: EncodeDetail,
) -> dict[str, object]:
    """The columns beyond the state, the result, its traceback and its children."""
    found = _expiry(app, request)
    is_error = state in states.EXCEPTION_STATES
    if not (settings.extended or is_error):
        return found
    now, error = utcnow(), digests.error_type(result) if is_error else None
    found |= {"exc_type": error and searched_as(error[1]), "date_described": now}
    if settings.extended:
        found |= _details(request, encode) | _masks(app, request, encode)
        found["kwargs_digest"] = digests.digest(getattr(request, "kwargs", None))
        if state == states.STARTED:
            found.setdefault("date_started", now)
        found["date_created"] = found.get("date_started", now)
    if settings.can_resume:
        found |= messages.columns(request, state, found, encode)
    return found


def searched_as(exc_type: str) -> str:
    """An exception's bare name, in the form that the column exc_type holds."""
    return str(storable_text(exc_type.rpartition(".")[2]))[:155]


def own_lifetime(task: Task | None) -> int | None:
    """A task's result_expires in seconds, 0 for ever, or None if it follows the app."""
    given = getattr(task, "result_expires", "")
    if task is None or values.is_blank(given):
        return None
    try:
        return math.ceil(
            values.lifetime(values.trimmed(given) if type(given) is str else given) or 0
        )
    except ValueError as error:
        raise ValueError(f"The result_expires of {task.name} is {given!r}, but {error}.") from None


def _expiry(app: Celery, request: Context | None) -> dict[str, object]:
    name = getattr(request, "task", None)
    task = celery_internals.registered_task(app, name) if isinstance(name, str) else None
    try:
        seconds = own_lifetime(task) if hasattr(task, "result_expires") else None
    except ValueError as error:
        _log_bad_expiry_once(str(error))
        seconds = 0
    # A task that replaces another has its id, and must not inherit its expiry.
    if seconds is not None or getattr(request, "replaced_task_nesting", None):
        return {"expires_after": seconds}
    return {}


@functools.cache
def _log_bad_expiry_once(message: str) -> None:
    logger.error("%s Its results are kept for ever.", message)


def _masks(app: Celery, request: Context | None, encode: EncodeDetail) -> dict[str, object]:
    """Every message has the two reprs. They are masks if Celery would have made others.

    None is ever cleared, because `Task.retry` sends the same arguments without them.
    """
    masks: dict[str, object] = {}
    for name in ("args", "kwargs"):
        given, value = getattr(request, f"{name}repr", None), getattr(request, name, None)
        longest = getattr(app.amqp, f"{name}repr_maxsize")
        if given is not None and value and not _is_plain_repr(str(given), value, longest):
            masks[f"{name}_masked"] = encode(f"{name}repr", str(given)[:_MAX_MASK_CHARACTERS])
    return masks


def _is_plain_repr(given: str, value: object, longest: int) -> bool:
    bare = given.translate(_PUNCTUATION)
    true = saferepr(value, 2 * longest).translate(_PUNCTUATION)
    was_cut = len(given) >= longest and "..." in given[longest - 3 :]
    return bare == true or (was_cut and true.startswith(bare.rstrip(".:{}")))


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
        "date_started": time_limits.started_at(request),
    }
    return {name: value for name, value in columns.items() if value is not None}
