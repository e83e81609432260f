"""Storing a task's state, and what is stored instead when the value does not fit."""

import contextlib
import logging
from collections.abc import Callable
from datetime import datetime
from functools import partial

from celery import states
from celery.exceptions import BackendError, BackendStoreError, ImproperlyConfigured
from sqlalchemy.exc import SQLAlchemyError

from ..db import Retrier
from ..encoding import Row
from ..errors import ValueTooLargeError, describe
from ..models import utcnow
from ..runtime import Deadline, Outbox
from .hooks import Hooks
from .store import Store
from .writing import ExtraUpdate

logger = logging.getLogger(__name__)

# What a result is stored without, rather than not at all.
_DETAILS = {"name", "args", "kwargs", "worker", "queue", "stamps", "children"}
_DETAILS |= {"args_masked", "kwargs_masked", "kwargs_digest", "date_described"}
# In seconds: how long a task waits for its progress to be stored, retries it, and lets it take.
_WAIT, _RETRY, _LONGEST = 0.5, 0.25, 30.0
_LANES = 3


def store_error(row: Row, cause: str) -> Exception:
    message = f"failed to store result on the backend: {cause}"
    error: Exception = BackendStoreError(message, task_id=row["task_id"], state=row["status"])
    return error


class Recorder:
    def __init__(self, store: Store, retrier: Retrier, hooks: Hooks, lanes: "Lanes") -> None:
        self._store = store
        self._retrier = retrier
        self._hooks = hooks
        self._lanes = lanes

    def outcome(
        self, row: Row, as_of: datetime | None, extra_update: ExtraUpdate | None
    ) -> int | None:
        """One attempt at a final state or, if the value is at fault, a failure that says why."""
        try:
            return self.write(row, as_of=as_of, extra_update=extra_update)
        except ValueTooLargeError as error:
            if row["status"] == states.SUCCESS:
                self.write(self.failure_in_place(row, error), as_of=as_of)
                raise
            # Raising would cost the task its errbacks and its chord.
            logger.error(
                "Cannot store all of task %s's %s: %s", row["task_id"], row["status"], error
            )
            with contextlib.suppress(ValueTooLargeError):
                note = f"The traceback could not be stored. {error}"
                return self.write({**row, "traceback": note}, as_of=as_of)
            return self.write(self.failure_in_place(row, error), as_of=as_of)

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
        tasks = self._store.tasks
        try:
            return tasks.write(row, replace=replace, as_of=as_of, extra_update=extra_update)
        except ValueTooLargeError as error:
            if not any(row.get(column) for column in _DETAILS):
                raise
            bare = {column: value for column, value in row.items() if column not in _DETAILS}
            changed = tasks.write(bare, replace=replace, as_of=as_of, extra_update=extra_update)
            logger.error("Stored task %s without its request's details: %s", row["task_id"], error)
            return changed

    def progress(self, row: Row, *, replace: bool = True) -> None:
        """Store a state that its caller can go on without, and does not wait long for."""
        write = partial(self.write, row, replace=replace, as_of=utcnow())

        def job() -> None:
            try:
                patience = self._retrier.short_limit.at_most(_RETRY)
                Deadline(_LONGEST).run(partial(self._retrier.call, write, patience))
            except (BackendError, SQLAlchemyError, ImproperlyConfigured, OSError) as error:
                # An outage has a line of its own, once.
                level = logging.DEBUG if self._store.database.is_transient(error) else logging.ERROR
                log_skipped(row["task_id"], row["status"], error, level)

        self._lanes.submit(row["task_id"], job)


def log_skipped(task_id: object, state: str, error: Exception, level: int = logging.ERROR) -> None:
    logger.log(level, "Task %s goes on without its %s state: %s", task_id, state, describe(error))


class Lanes:
    """A process's outboxes for progress. Each task keeps to one, so its states stay in order."""

    def __init__(self) -> None:
        self._outboxes = [Outbox("progress", _WAIT) for _ in range(_LANES)]
        self._is_behind = False

    def submit(self, task_id: str, job: Callable[[], None]) -> None:
        is_behind = not self._outboxes[hash(task_id) % _LANES].submit(job, task_id)
        if is_behind and not self._is_behind:
            logger.warning("The result table is held up, so tasks do not wait for their progress.")
        self._is_behind = is_behind

    def close(self) -> None:
        for outbox in self._outboxes:
            outbox.close(_WAIT)
