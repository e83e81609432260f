"""A source's task or group as the row that this backend would have written at the time."""

import dataclasses
from collections.abc import Sequence
from datetime import datetime
from typing import Protocol, cast

from celery import Celery
from celery.app.task import Context
from kombu.exceptions import EncodeError
from kombu.utils.encoding import ensure_bytes

from ...config import Settings
from ...encoding.codec import MAX_STATE_LENGTH, checked_key, storable_text
from ...encoding.metas import checksum
from ...results import requests
from .entries import SourceGroup, SourceTask
from .target import Values


class Encoding(Protocol):
    """The backend's methods, which a subclass may have overridden."""

    content_type: str

    def encode(self, data: object) -> bytes | str: ...

    def encode_result(self, result: object, state: str) -> object: ...


class Converter:
    """Encodes entries as this app is configured to. One with no date gets `undated`."""

    def __init__(
        self, app: Celery, settings: Settings, encoding: Encoding, undated: datetime
    ) -> None:
        self.details_lost = 0
        self._app = app
        # Keep whatever details the source has. They are not the task's message, though, and a
        # retry must not take them for it.
        self._settings = dataclasses.replace(settings, extended=True, keep_messages=False)
        self._encoding = encoding
        self._undated = undated

    def task_row(self, key: str, task: SourceTask) -> Values:
        state = checked_key(task.state, "state", MAX_STATE_LENGTH)
        result = self._encoding.encode_result(task.result, state)
        request = Context({"retries": None, **task.request})
        request.update(stamps=task.stamps, stamped_headers=list(task.stamps))
        if not isinstance(request.retries, int | None):
            raise ValueError("Its count of retries is not a number.")
        details = requests.columns(self._app, self._settings, request, state, result, self._detail)
        for name, text in task.descriptions.items():
            details[f"{name}_masked"] = self._detail(name, text)
        row = {
            "task_id": key,
            "traceback": storable_text(task.traceback),
            "children": self._detail("children", task.children or None),
            **details,
            "date_created": task.date_created,
            "date_started": task.date_started,
        }
        return row | self._outcome(state, result, task.date)

    def group_row(self, key: str, group: SourceGroup) -> Values:
        (_id, _parent), members = cast(Sequence[Sequence[object]], group.members)
        if not isinstance(members, list | tuple):
            raise ValueError("It is not a group as Celery stores one.")
        return {"taskset_id": key} | self._outcome(None, group.members, group.date)

    def _outcome(
        self, state: str | None, value: object, date: datetime | None
    ) -> dict[str, object]:
        payload = ensure_bytes(self._encoding.encode(value))
        return {
            "status": state,
            "result": payload,
            "content_type": self._encoding.content_type,
            "checksum": checksum(state, payload),
            "is_undated": date is None,  # no column: it tells Target never to replace a row
            **dict.fromkeys(("date_done", "date_written", "date_described"), date or self._undated),
        }

    def _detail(self, _what: str, value: object) -> bytes | None:
        if value is None:
            return None
        try:
            return cast(bytes, ensure_bytes(self._encoding.encode(value)))
        except EncodeError:  # the result is still worth copying without it
            self.details_lost += 1
            return None
