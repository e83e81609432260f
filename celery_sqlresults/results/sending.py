"""Recording a task as it is sent, for `database_track_sent`."""

import functools
import logging
import threading
from collections.abc import Callable, Mapping
from typing import Any

from celery import signals
from celery.app.task import Context
from celery.exceptions import BackendError, ImproperlyConfigured
from sqlalchemy.exc import SQLAlchemyError

from ..db import Database, Retrier
from ..encoding import Row
from ..errors import describe
from ..models import utcnow
from ..runtime import JobQueue
from .recording import Recorder

logger = logging.getLogger(__name__)

WAIT_SECONDS = 0.5  # how long a sender waits for the row before it goes on
_RETRY_SECONDS = 0.25

_sending = threading.local()


class SentTasks:
    """Writes a PENDING row for a sent task. The row is a courtesy, so it never fails the sender."""

    def __init__(
        self, database: Database, retrier: Retrier, recorder: Recorder, jobs: JobQueue
    ) -> None:
        self._database = database
        self._retrier = retrier
        self._recorder = recorder
        self._jobs = jobs

    def record(self, row: Row) -> None:
        write = functools.partial(self._recorder.write, row, replace=False, as_of=utcnow())

        def job() -> None:
            try:
                self._retrier.call(write, self._retrier.short_limit.at_most(_RETRY_SECONDS))
            except (BackendError, SQLAlchemyError, ImproperlyConfigured, OSError) as error:
                # An outage has a log line of its own.
                level = logging.DEBUG if self._database.is_transient(error) else logging.ERROR
                logger.log(level, "Cannot record sent task %s: %s", row["task_id"], describe(error))

        self._jobs.submit(job)


def when_sent(task_id: str, callback: Callable[[Context], None]) -> None:
    """Call back with the task's request once this thread has published it."""
    _watch_publishing()
    _sending.task = task_id, callback


@functools.cache
def _watch_publishing() -> None:
    signals.after_task_publish.connect(_on_published)


def _on_published(headers: Mapping[str, object], body: Any, routing_key: str, **_: object) -> None:
    task_id, callback = vars(_sending).pop("task", (None, None))
    if callback is None:
        return
    # Protocol 1 has everything in the body.
    fields = body if isinstance(body, Mapping) else {**headers, "args": body[0], "kwargs": body[1]}
    if fields.get("id") == task_id:
        callback(Context(fields, delivery_info={"routing_key": routing_key}))
