"""What the column `message` holds: a failed task's message, or which failure caused its own."""

import json
import logging
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from celery import states
from celery.app.task import Context
from kombu.exceptions import DecodeError
from kombu.utils import json as kombu_json
from kombu.utils.encoding import ensure_bytes

from ..encoding.metas import Decoder, Row, provenance
from ..models import utcnow
from .workflows import steps_of

logger = logging.getLogger(__name__)

# A header on a task that is retried without its workflow. The row then keeps the earlier message,
# so that the workflow can still be resumed. Unlike an option, a header survives `Task.retry`.
SENT_ALONE = "sqlresults_alone"
# An option on the later steps of a failed task's chain: that task's id.
_CAUSE = "sqlresults_cause"

# These describe one delivery, and would be stale or refused on another.
_DELIVERY_PROPERTIES = frozenset(
    (
        "body_encoding",
        "content_encoding",
        "content_type",
        "delivery_tag",
        "expiration",
        "timestamp",
        "user_id",
        "DelaySeconds",
        "MessageDeduplicationId",
    )
)
_BROKER_HEADERS = ("x-death", "x-first-death", "x-last-death", "x-delivery-count", "x-acquired")


class Payload(NamedTuple):
    """A message's headers, and its body before it was decoded, which no task can alter."""

    body: bytes
    content_type: str
    content_encoding: str
    headers: dict[str, Any]


class Properties(dict[str, Any]):
    """A message's properties, which bring its payload to the task's request.

    The payload is an attribute, not a key, so that `Task.retry` does not copy it into the next
    message and no log shows it. Pickle sends the body to a child process once, not twice.
    """

    payload: Payload


@dataclass(frozen=True)
class Message:
    """A task's last delivery."""

    payload: Payload
    exchange: str
    routing_key: str
    properties: dict[str, Any]
    date_failed: datetime


class Cause(NamedTuple):
    """Kept for a step that was never sent, because this earlier one failed."""

    task_id: str


def columns(
    request: Context | None,
    state: str,
    details: Mapping[str, Any],
    encode: Callable[[str, object], bytes | None],
) -> dict[str, object]:
    """The columns to write along with `details`, the other columns from the request."""
    is_alone = state in states.READY_STATES and getattr(request, SENT_ALONE, False)
    # Without a request, as when a revoke reaches other workers too, the message stays.
    if not (is_alone or (state in states.PROPAGATE_STATES and isinstance(request, Context))):
        return {}
    # The checksum covers these, so none may be left as an earlier run wrote it.
    found = {name: details.get(name) for name in ("name", "args", "kwargs")}
    found["message_checksum"] = _checksum(found, details.get("date_started"))
    if not is_alone:
        found["message"] = encode("message", _as_text(request))
        if isinstance(getattr(request, "properties", None), Properties):
            # Celery goes on to store the same failure for each of these, from its options.
            for step in steps_of(getattr(request, "chain", None)):
                step.options[_CAUSE] = getattr(request, "id", None)
    return found


def _as_text(request: Context) -> str | None:
    """As text, which every result serializer can hold."""
    if not isinstance(properties := request.properties, Properties):
        cause = request.get(_CAUSE)
        return json.dumps({"cause": cause}) if cause else None
    payload, route = properties.payload, request.delivery_info
    fields = {
        "body": ensure_bytes(payload.body),
        "content_type": payload.content_type,
        "content_encoding": payload.content_encoding,
        "headers": {k: v for k, v in payload.headers.items() if not k.startswith(_BROKER_HEADERS)},
        "exchange": route.get("exchange") or "",
        "routing_key": route.get("routing_key") or "",
        "properties": {
            name: value
            for name, value in properties.items()
            if isinstance(value, str | int | float) and name not in _DELIVERY_PROPERTIES
        },
        "date_failed": utcnow().isoformat(),
    }
    try:
        return str(kombu_json.dumps(fields))
    except (TypeError, ValueError) as error:
        logger.warning("Storing task %s without its message: %s", request.id, error)
        return None


def read(row: Row, decode: Decoder) -> Message | Cause | None:
    """None if the row has neither, or has one from an earlier run. May raise DecodeError."""
    stored, content_type = row.get("message"), provenance(row)[0]
    # A worker's main process, which reports a lost task, does not know when the task started.
    checksums = _checksum(row, row.get("date_started")), _checksum(row, None)
    if stored is None or content_type is None or row.get("message_checksum") not in checksums:
        return None
    if _was_rewritten(row):
        return None
    try:
        fields = kombu_json.loads(decode(stored, content_type))
        if "cause" in fields:
            return Cause(str(fields["cause"]))
        return Message(
            Payload(
                bytes(fields["body"]),
                str(fields["content_type"]),
                str(fields["content_encoding"]),
                dict(fields["headers"]),
            ),
            str(fields["exchange"]),
            str(fields["routing_key"]),
            dict(fields["properties"]),
            datetime.fromisoformat(fields["date_failed"]),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise DecodeError("The stored message is damaged.") from error


def _was_rewritten(row: Row) -> bool:
    """Whether db+ stored the same failure again within the second that `provenance` allows."""
    done, written = row.get("date_done"), row.get("date_written")
    return bool(done and done.microsecond and done.replace(tzinfo=None) != written)


def _checksum(row: Mapping[str, Any], date_started: datetime | None) -> int:
    """Of the columns that change when a writer who knows no `message` stores another run."""
    checksum = zlib.crc32(f"{row.get('name')} {date_started}".encode())
    for name in ("args", "kwargs"):
        checksum = zlib.crc32(row.get(name) or b"", checksum)
    return checksum >> 1  # to fit a signed column
