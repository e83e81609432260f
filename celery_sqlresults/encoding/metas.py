"""From a row as the database gives it to the meta that Celery's result objects hold."""

import logging
import zlib
from collections.abc import Callable
from datetime import datetime
from typing import Any, TypedDict, cast

from celery import states
from kombu.exceptions import DecodeError

from ..errors import UNREADABLE

logger = logging.getLogger(__name__)

# Given a payload and its content type, if that is known.
Decoder = Callable[[bytes, str | None], object]


class _Plain(TypedDict, total=False):
    """What is the same in a row and in its meta."""

    task_id: str
    status: str
    traceback: str | None
    name: str | None
    worker: str | None
    retries: int | None
    queue: str | None
    parent_id: str | None
    group_id: str | None
    date_done: datetime | None
    date_written: datetime | None
    date_created: datetime | None
    date_started: datetime | None


class Row(_Plain, total=False):
    """A task's or a group's columns. A table may lack some, and a subclass's model add others."""

    taskset_id: str
    result: bytes | None
    children: bytes | None
    args: bytes | None
    kwargs: bytes | None
    stamps: bytes | None
    content_type: str | None
    checksum: int | None
    expires_after: int | None
    exc_type: str | None
    kwargs_digest: str | None
    date_described: datetime | None
    args_masked: bytes | None
    kwargs_masked: bytes | None
    message: bytes | None
    message_checksum: int | None
    omitted: dict[str, int]  # no column: the sizes of the values that were too large to fetch
    run_began: datetime | None  # no column: a failure stored since then is a later run's
    damaged: str | None  # no column: why some were left out, if the driver could not read them


class Meta(_Plain, total=False):
    """A row decoded. Stamps add keys of their own."""

    result: Any
    children: Any
    args: Any
    kwargs: Any
    unreadable: bool


def checksum(status: str | None, result: bytes | None) -> int:
    return zlib.crc32(result or b"", zlib.crc32((status or "").encode())) >> 1


def provenance(row: Row) -> tuple[str | None, datetime | None]:
    """The row's content type, if the last write was ours, and the time of that write."""
    done, written = row.get("date_done"), row.get("date_written")
    if done is None or written is None:
        return None, done
    # On MySQL date_done holds whole seconds.
    if done == written or abs((written - done.replace(tzinfo=None)).total_seconds()) < 1:
        if row.get("checksum") is None:  # it had no date, and expiry gave it one
            return None, None
        cannot_compare = "result" in (row.get("omitted") or ())
        if cannot_compare or row["checksum"] == checksum(row.get("status"), row.get("result")):
            return row.get("content_type"), written
    return None, done


def task_meta(row: Row, decode: Decoder, extended: bool) -> Meta:
    """If the result cannot be read, the error takes its place and "unreadable" is True."""
    content_type, written = provenance(row)

    def detail(column: str, payload: bytes | None) -> object:
        try:
            return None if payload is None else decode(payload, content_type)
        except UNREADABLE as error:  # never at the cost of the result
            logger.warning("Cannot read the %s of task %r: %s", column, row["task_id"], error)
            return None

    meta: Meta = {
        "task_id": row["task_id"],
        "status": row["status"],
        "result": None,
        "traceback": row.get("traceback"),
        "date_done": written if row["status"] in states.READY_STATES else None,
        "children": detail("children", row.get("children")),
    }
    try:
        if damage := row.get("damaged"):
            raise DecodeError(damage)
        if (payload := row.get("result")) is not None:
            meta["result"] = decode(payload, content_type)
    except UNREADABLE as error:
        meta["result"], meta["unreadable"] = type(error)(f"Task {row['task_id']}: {error}"), True
    if not extended:
        return meta
    meta |= {
        "name": row.get("name"),
        "args": detail("args", row.get("args")),
        "kwargs": detail("kwargs", row.get("kwargs")),
        "worker": row.get("worker"),
        "retries": row.get("retries"),
        "queue": row.get("queue"),
        "parent_id": row.get("parent_id"),
        "group_id": row.get("group_id"),
        "date_created": row.get("date_created"),
        # After a write by Celery's own backend it may be an earlier run's.
        "date_started": row.get("date_started") if content_type else None,
    }
    stamps = detail("stamps", row.get("stamps"))
    if isinstance(stamps, dict) and isinstance(stamps.get("stamps"), dict):
        # Stamps sit beside the other keys, as in Celery, but never in their place.
        return cast(
            Meta, {**stamps["stamps"], "stamped_headers": stamps.get("stamped_headers"), **meta}
        )
    return meta
