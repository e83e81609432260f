"""Storing a task's state, and what is stored instead when that cannot be done."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any

from celery import states
from celery._state import get_current_worker_task
from celery.exceptions import BackendError, BackendStoreError, ImproperlyConfigured
from kombu.exceptions import EncodeError
from sqlalchemy.exc import SQLAlchemyError

from ..db.retry import Patience, Retrier
from ..encoding.codec import MAX_STATE_LENGTH, checked_key
from ..errors import ValueTooLargeError, describe
from .store import Row, Store

logger = logging.getLogger(__name__)

_UNSTORABLE = (EncodeError, BackendError, SQLAlchemyError, ImproperlyConfigured, ValueError)
# What a result is stored without, rather than not at all.
_DETAILS = {"name", "args", "kwargs", "worker", "queue", "stamps", "children"}

# From a task's id, result, state, traceback and request, its columns.
MakeRow = Callable[[str, Any, Any, str | None, Any], Row]


class Recorder:
    def __init__(
        self,
        store: Store,
        retrier: Retrier,
        make_row: MakeRow,
        encode_exception: Callable[[Exception], Any],
    ) -> None:
        self._store = store
        self._retrier = retrier
        self._make_row = make_row
        self._encode_exception = encode_exception

    def outcome(
        self, task_id: Any, result: Any, state: str, traceback: str | None, request: Any
    ) -> None:
        """Store a final state or, if the value itself is at fault, a failure that says why."""
        key, state = checked_key(task_id), checked_key(state)

        def write(result: Any, state: str, traceback: str | None) -> None:
            row = self._make_row(key, result, state, traceback, request)
            self._write(row, self._retrier.for_outcome)

        try:
            write(result, state, traceback)
        except EncodeError as error:
            if state == states.SUCCESS:
                write(self._encode_exception(error), states.FAILURE, None)
                raise
            # Raising would cost the task its errbacks and its chord.
            logger.error("Cannot store all of the %s of task %s: %s", state, key, error)
            with contextlib.suppress(EncodeError):
                return write(result, state, f"The traceback could not be stored. {error}")
            write(self._encode_exception(error), state, None)

    def progress(
        self, task_id: Any, result: Any, state: Any, traceback: str | None, request: Any
    ) -> None:
        """Store any other state. Failing to never stops a running task."""
        in_task = get_current_worker_task() is not None
        try:
            state = state and checked_key(state, "state", MAX_STATE_LENGTH)
            row = self._make_row(checked_key(task_id), result, state, traceback, request)
            self._write(row, self._retrier.best_effort if in_task else self._retrier.brief)
        except _UNSTORABLE as error:
            if not in_task:
                raise
            self._log_skipped(task_id, state, error)

    def sent(self, task_id: str, request: Any) -> None:
        try:
            row = self._make_row(task_id, None, states.PENDING, None, request)
            self._write(row, self._retrier.best_effort, replace=False)
        except _UNSTORABLE as error:
            self._log_skipped(task_id, states.PENDING, error)

    def _log_skipped(self, task_id: Any, state: Any, error: Exception) -> None:
        # An outage has a line of its own, once.
        passing = self._store.database.is_passing(error.__cause__ or error)
        passing = passing or self._store.database.is_passing(error)
        level = logging.DEBUG if passing else logging.ERROR
        logger.log(
            level, "Task %s goes on without its %s state: %s", task_id, state, describe(error)
        )

    def _write(self, row: Row, patience: Patience, replace: bool = True) -> None:
        def write(row: Row) -> None:
            self._retrier.call(
                lambda: self._store.tasks.write(row, replace=replace), patience, wrap
            )

        def wrap(cause: str) -> Exception:
            message = f"failed to store result on the backend: {cause}"
            error: Exception = BackendStoreError(
                message, task_id=row["task_id"], state=row["status"]
            )
            return error

        try:
            write(row)
        except ValueTooLargeError as error:
            if not any(row.get(column) for column in _DETAILS):
                raise
            write({column: value for column, value in row.items() if column not in _DETAILS})
            logger.error("Stored task %s without its request's details: %s", row["task_id"], error)
