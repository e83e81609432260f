"""Storing a task's state, and what is stored instead when a value is too large."""

import contextlib
import logging
from datetime import datetime
from functools import partial

from celery import states
from celery.exceptions import BackendStoreError

from ..encoding import Row
from ..errors import ValueTooLargeError
from .hooks import Hooks
from .store import Store
from .writing import ExtraUpdate

logger = logging.getLogger(__name__)

_MESSAGE = {"message", "message_checksum"}
_DETAILS = _MESSAGE | {"name", "args", "kwargs", "worker", "queue", "stamps", "children"}
_DETAILS |= {"args_masked", "kwargs_masked", "kwargs_digest", "date_described"}
# What a row that does not fit is stored without, in this order, rather than not at all.
_DISPENSABLE = {"message": _MESSAGE, "request's details": _DETAILS}


def store_error(row: Row, cause: str) -> Exception:
    message = f"failed to store result on the backend: {cause}"
    error: Exception = BackendStoreError(message, task_id=row["task_id"], state=row["status"])
    return error


class Recorder:
    """Makes one attempt at writing a task's row, with less in it if the whole does not fit."""

    def __init__(self, store: Store, hooks: Hooks) -> None:
        self._store = store
        self._hooks = hooks

    def record(
        self, row: Row, date: datetime, is_from_broker: bool, extra_update: ExtraUpdate | None
    ) -> int | None:
        """Returns how many rows `extra_update` changed, or None if it has not been run.

        A result that does not fit becomes a failure that says so.
        """
        if row["status"] not in states.READY_STATES:
            return self.write(row, as_of=date)
        write = partial(self.write, as_of=date if is_from_broker else None)
        try:
            return write(row, extra_update=extra_update)
        except ValueTooLargeError as error:
            if row["status"] == states.SUCCESS:
                write(self.failure_in_place(row, error))
                raise
            # Raising would cost the task its errbacks and its chord.
            logger.error(
                "Cannot store all of task %s's %s: %s", row["task_id"], row["status"], error
            )
            with contextlib.suppress(ValueTooLargeError):
                return write({**row, "traceback": f"The traceback could not be stored. {error}"})
            return write(self.failure_in_place(row, error))

    def failure_in_place(self, row: Row, error: Exception) -> Row:
        state = states.FAILURE if row["status"] == states.SUCCESS else row["status"]
        result = self._hooks.encode(error, state)
        return {**row, "status": state, "result": result, "traceback": None}

    def write(
        self,
        row: Row,
        *,
        replace: bool = True,
        as_of: datetime | None = None,
        extra_update: ExtraUpdate | None = None,
    ) -> int | None:
        writer = self._store.tasks.writer
        write = partial(writer.write, replace=replace, as_of=as_of, extra_update=extra_update)
        try:
            return write(row)
        except ValueTooLargeError as error:
            for what, columns in _DISPENSABLE.items():
                if any(map(row.get, columns)):
                    with contextlib.suppress(ValueTooLargeError):
                        changed = write({key: row[key] for key in row.keys() - columns})  # type: ignore[literal-required]
                        logger.error(
                            "Stored task %s without its %s: %s", row["task_id"], what, error
                        )
                        return changed
            raise
