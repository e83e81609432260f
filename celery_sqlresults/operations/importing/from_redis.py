"""Reads the keys of Celery's Redis backend."""

import re
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

from celery import Celery
from celery.app.backends import by_url
from celery.exceptions import ImproperlyConfigured
from kombu.exceptions import DecodeError

from ...encoding import Codec
from .entries import BATCH_ROWS, Entry, SourceGroup, SourceTask, in_utc

SCHEMES = ("redis://", "rediss://", "sentinel://")

_SOCKET_TIMEOUT_SECONDS = 30
# A meta's keys, with their names in a task's request.
_REQUEST = {
    "name": "task",
    "args": "args",
    "kwargs": "kwargs",
    "worker": "hostname",
    "retries": "retries",
    "parent_id": "parent_id",
    "group_id": "group",
}
# Celery stores a task's stamps beside these keys.
_NOT_STAMPS = {
    *_REQUEST,
    *("queue", "task_id", "status", "result", "traceback", "children", "date_done"),
    "stamped_headers",
}


class RedisSource:
    """The keys under `prefix`, or else under the app's global_keyprefix."""

    def __init__(self, app: Celery, codec: Codec, url: str, prefix: str | None) -> None:
        self._codec = codec
        self._client = _client_for(app, url)
        if prefix is None:
            prefix = (app.conf.result_backend_transport_options or {}).get("global_keyprefix")
        start = (prefix or "").encode()
        self._glob = re.sub(rb"[][*?\\]", rb"\\\g<0>", start) + b"*celery-task*"
        # Only some of Celery's releases put an underscore after the prefix. A group's key with
        # .j, .t or .s added belongs to an open chord, and is left out.
        kinds = rb"celery-(?:task-meta-(?P<task>.+)|taskset-meta-(?P<group>.+)(?<!\.[jts]))"
        self._key = re.compile(re.escape(start) + (b"_?" if start else b"") + kinds, re.DOTALL)

    def batches(self) -> Iterator[list[Entry]]:
        from redis import RedisError

        cursor = None
        while cursor != 0:
            try:
                cursor, keys = self._client.scan(cursor or 0, self._glob, BATCH_ROWS)
                found = [match for match in map(self._key.fullmatch, keys) if match]
                payloads = self._client.mget([match[0] for match in found]) if found else []
            except RedisError as error:
                raise ConnectionError(f"The source cannot be read: {error}") from error
            yield [
                Entry(
                    (match["task"] or match["group"]).decode(errors="surrogateescape"),
                    partial(self._task if match["task"] else self._group, payload),
                )
                for match, payload in zip(found, payloads, strict=True)
                if payload is not None  # or else it has just expired
            ]

    def close(self) -> None:
        self._client.connection_pool.disconnect()

    def _task(self, payload: bytes) -> SourceTask:
        meta = self._decoded(payload)
        request = {name: meta.get(key) for key, name in _REQUEST.items()}
        request["delivery_info"] = {"routing_key": meta.get("queue")}
        stamps = {key: meta[key] for key in meta if key not in _NOT_STAMPS}
        return SourceTask(
            state=meta["status"],
            result=meta["result"],
            traceback=meta.get("traceback"),
            children=meta.get("children"),
            request=request,
            date=in_utc(meta.get("date_done")),
            stamps=stamps,
        )

    def _group(self, payload: bytes) -> SourceGroup:
        return SourceGroup(self._decoded(payload)["result"], None)

    def _decoded(self, payload: bytes) -> dict[str, Any]:
        """Redis does not say which serializer wrote a value, but each wrote a mapping."""
        try:
            meta = self._codec.loads(payload)
        except DecodeError as error:
            try:
                meta = self._codec.loads(payload, "application/x-msgpack")
            except DecodeError:
                raise error from None
        if not isinstance(meta, dict):
            raise DecodeError("It is not a result as Celery stores one.")
        return meta


def _client_for(app: Celery, url: str) -> Any:
    """Celery's own, so that the URL and the app's Redis settings mean what they did."""
    if not find_spec("redis"):
        raise ImproperlyConfigured("Reading Redis takes its client: pip install 'celery[redis]'.")
    unparsable = ImproperlyConfigured(
        "The source's URL cannot be parsed. It should look like redis://:password@host:6379/0, "
        "with any /, ? or # in the password written as %2F, %3F or %23."
    )
    if any(re.search(r"://[^/?#]*[/?#].*@", each) for each in url.split(";")):
        raise unparsable
    backend_cls, url = by_url(url, app.loader)
    try:
        backend = backend_cls(app=app, url=url, serializer="json")
    except ValueError as error:
        # Any message but Celery's own on TLS options may quote the URL, with its password.
        raise (ImproperlyConfigured(error) if "ssl_" in str(error) else unparsable) from None
    options = backend.connparams
    options["decode_responses"] = False
    options["socket_timeout"] = options.get("socket_timeout") or _SOCKET_TIMEOUT_SECONDS
    return backend.client
