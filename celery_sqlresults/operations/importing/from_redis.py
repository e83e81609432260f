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
from .entries import BATCH, Entry, SourceGroup, SourceTask, in_utc

SCHEMES = ("redis://", "rediss://", "sentinel://")

_TIMEOUT = 30
# A meta's keys, with their names in a task's request.
_REQUEST = {
    **{name: name for name in ("args", "kwargs", "retries", "parent_id")},
    **{"name": "task", "worker": "hostname", "group_id": "group"},
}
_KNOWN = {*_REQUEST, "queue", "task_id", "status", "result", "traceback", "children", "date_done"}


class RedisSource:
    def __init__(self, app: Celery, codec: Codec, url: str, prefix: str | None) -> None:
        self._codec = codec
        self._client = _client_for(app, url)
        if prefix is None:
            prefix = (app.conf.result_backend_transport_options or {}).get("global_keyprefix")
        start = (prefix or "").encode()
        self._glob = re.sub(rb"[][*?\\]", rb"\\\g<0>", start) + b"*celery-task*"
        # Celery's releases differ in when they add the underscore. An open chord's keys are
        # its group's with .j, .t or .s added.
        kinds = rb"celery-(?:task-meta-(?P<task>.+)|taskset-meta-(?P<group>.+)(?<!\.[jts]))"
        self._key = re.compile(re.escape(start) + (b"_?" if start else b"") + kinds, re.DOTALL)

    def batches(self) -> Iterator[list[Entry]]:
        from redis import RedisError

        cursor = None
        while cursor != 0:
            try:
                cursor, keys = self._client.scan(cursor or 0, self._glob, BATCH)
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
        stamps = {key: meta[key] for key in meta if key not in (*_KNOWN, "stamped_headers")}
        outcome = meta["status"], meta["result"], meta.get("traceback"), meta.get("children")
        return SourceTask(*outcome, request, in_utc(meta.get("date_done")), stamps=stamps)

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
    unclear = ImproperlyConfigured(
        "The source's URL cannot be parsed. It should look like redis://:password@host:6379/0, "
        "with any /, ? or # in the password written as %2F, %3F or %23."
    )
    if any(re.search(r"://[^/?#]*[/?#].*@", each) for each in url.split(";")):
        raise unclear
    backend_cls, url = by_url(url, app.loader)
    try:
        backend = backend_cls(app=app, url=url, serializer="json")
    except ValueError as error:  # other messages than Celery's own on TLS may quote the URL
        raise (ImproperlyConfigured(error) if "ssl_" in str(error) else unclear) from None
    backend.connparams["decode_responses"] = False
    backend.connparams["socket_timeout"] = backend.connparams.get("socket_timeout") or _TIMEOUT
    return backend.client
