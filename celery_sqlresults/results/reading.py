"""From ids to the metas that Celery's result objects hold."""

from collections.abc import Iterable
from functools import partial

from celery import states
from celery.exceptions import CeleryError

from ..db import Retrier
from ..db.retry import read_error
from ..encoding import Meta, Row, checked_key
from ..errors import reraise_time_limit
from .hooks import Hooks
from .store import Store


class Reader:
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
        meta = self._hooks.to_dict(row)
        try:
            self._hooks.from_decoded(meta)
        except CeleryError as error:  # it names as its exception something that is none
            reraise_time_limit(error)
            meta["result"], meta["unreadable"] = error, True
        return meta

    def outcome(self, row: Row) -> Meta:
        """For a waiter, a finished task whose result cannot be read has failed."""
        meta = self.meta(row)
        if not is_unreadable(meta):
            own_way = self._hooks.own_way_of_reading
            return own_way(row["task_id"]).copy() if own_way else meta
        if meta["status"] in states.READY_STATES:
            meta["status"] = states.FAILURE
        return meta


def is_unreadable(meta: Meta) -> bool:
    return meta.get("unreadable") is True


def _pending(task_id: str) -> Row:
    return {"task_id": task_id, "status": states.PENDING}
