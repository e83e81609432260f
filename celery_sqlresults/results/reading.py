"""From rows to the metas that Celery's result objects hold."""

import sys
from collections.abc import Iterable
from typing import Any

from celery import states
from celery.exceptions import CeleryError

from ..db.retry import Retrier
from ..encoding.codec import checked_key
from ..errors import reraise_time_limit
from .store import Row, Store

Meta = dict[str, Any]

_BETWEEN_GET_AND_READ = ("celery.result", "celery.backends.", "celery_sqlresults.")


class Reader:
    def __init__(self, backend: Any, store: Store, retrier: Retrier) -> None:
        self.backend = backend
        self.store = store
        self._retrier = retrier

    def one(self, task_id: Any) -> Meta:
        key = checked_key(task_id)
        if _is_a_parent_before_a_wait(self.backend):
            return self.meta(_pending(key))
        row = self._retrier.read(lambda: self.store.tasks.read(key), task_id)
        meta = self.meta(row or _pending(key))
        if is_unreadable(meta):
            raise meta["result"]
        return meta

    def many(self, task_ids: Iterable[Any]) -> dict[str, Meta]:
        keys = dict.fromkeys(map(checked_key, task_ids))
        rows = self._retrier.read(lambda: self.store.tasks.read_many(keys))
        return {key: self.meta(rows.get(key) or _pending(key)) for key in keys}

    def meta(self, row: Row) -> Meta:
        """If the row cannot be read, the error is its result, and nothing is raised."""
        meta: Meta = self.backend.task_cls._from_row(row).to_dict()
        try:
            self.backend.meta_from_decoded(meta)
        except (ValueError, TypeError, AttributeError, CeleryError) as error:
            reraise_time_limit(error)
            meta.update(result=error, unreadable=True)  # a stored failure that is no exception
        return meta

    def outcome(self, row: Row) -> Meta:
        """For a waiter, a finished task whose result cannot be read has failed."""
        meta = self.meta(row)
        if self.backend._reads_its_own_way and not is_unreadable(meta):
            return dict(self.backend.get_task_meta(row["task_id"]))
        if is_unreadable(meta) and meta["status"] in states.READY_STATES:
            meta["status"] = states.FAILURE
        return meta


def is_unreadable(meta: Meta) -> bool:
    return meta.get("unreadable") is True


def _is_a_parent_before_a_wait(backend: Any) -> bool:
    """Whether `AsyncResult.get` is reading a parent, on its way to this backend's wait.

    It reads them one by one and does not pass its timeout on, so an outage would end the `get`.
    The wait reads them all in one query. Celery has no hook here, hence the look at the stack.
    """
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_BETWEEN_GET_AND_READ):
        if frame.f_code.co_name == "_maybe_reraise_parent_error":
            waiter, caller = frame.f_locals["self"], frame.f_back.f_code.co_name
            return caller == "get" and waiter.backend is backend and not waiter._cache
        frame = frame.f_back
    return False


def _pending(task_id: str) -> Row:
    return {"task_id": task_id, "status": states.PENDING}
