"""From ids to the metas that Celery's result objects hold."""

from collections.abc import Iterable
from functools import partial

from celery import states
from celery.exceptions import CeleryError

from ..db import Retrier
from ..db.retry import read_error
from ..encoding import Meta, Row, checked_key
from ..encoding.metas import provenance
from ..errors import UNREADABLE, reraise_time_limit
from .hooks import Hooks
from .store import Store


class Reader:
    """Reads rows, and decodes them through the backend's hooks."""

    def __init__(self, store: Store, retrier: Retrier, hooks: Hooks) -> None:
        self._store = store
        self._retrier = retrier
        self._hooks = hooks

    def one(self, task_id: object) -> Meta:
        key, wrap = checked_key(task_id), partial(read_error, task_id=task_id)
        row = self._retrier.run(lambda: self._store.tasks.read(key), wrap=wrap)
        meta = self.meta(row or _pending(key))
        if is_unreadable(meta):
            raise meta["result"]
        return meta

    def many(self, task_ids: Iterable[object]) -> dict[str, Meta]:
        keys = dict.fromkeys(map(checked_key, task_ids))
        rows = self._retrier.run(lambda: self._store.tasks.read_many(keys), wrap=read_error)
        return {key: self.meta(rows.get(key) or _pending(key)) for key in keys}

    def meta(self, row: Row) -> Meta:
        """If the row cannot be read, the error is its result, and nothing is raised."""
        if isinstance(row.get("result"), str | int | float):  # SQLite stores any type anywhere
            row = {**row, "result": None, "damaged": "Its result cannot be read: it is not bytes"}
        meta = self._hooks.to_dict(row)
        try:
            self._hooks.from_decoded(meta)
        except CeleryError as error:  # what it names as its exception is not one
            reraise_time_limit(error)
            meta["result"], meta["unreadable"] = error, True
        return meta

    def decode_column(self, row: Row, payload: bytes | None) -> object:
        """One of a row's values, as it was stored. None if it cannot be read."""
        try:
            return None if payload is None else self._hooks.decode(payload, provenance(row)[0])
        except UNREADABLE:
            return None

    def outcome(self, row: Row) -> Meta:
        """For a waiter, a finished task whose result cannot be read has failed."""
        meta = self.meta(row)
        if not is_unreadable(meta):
            custom = self._hooks.custom_get_task_meta
            return custom(row["task_id"]).copy() if custom else meta
        if meta["status"] in states.READY_STATES:
            meta["status"] = states.FAILURE
        return meta


def is_unreadable(meta: Meta) -> bool:
    return meta.get("unreadable") is True


def _pending(task_id: str) -> Row:
    return {"task_id": task_id, "status": states.PENDING}
