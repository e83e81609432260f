"""Holds a task's outcome until the database or the broker has it.

The task's own thread stores it, and after a transient error tries again. A statement that is only
slow is left to finish. When a limit comes near, a second thread offers the broker a copy, while the
first goes on with the database. Whichever takes the outcome first ends the wait:

    storing --(error)--> retrying --(stored)--> done
       |                    |
       +--(limit is near)---+--> storing, and sending a copy --(either has it)--> done
                                        |
                                        +--(the process must end)--> rejected, or logged as lost
"""

import itertools
import logging
import math
from collections.abc import Callable
from functools import partial

from celery.exceptions import SoftTimeLimitExceeded
from kombu.exceptions import EncodeError
from sqlalchemy.exc import DBAPIError, StatementError

from ..chords import Chords
from ..db import Database, Retrier, Retry
from ..db.dialects import ErrorKind
from ..db.retry import backoff_seconds
from ..errors import OutcomeNotTaken, ValueTooLargeError, describe, reraise_time_limit
from ..results import Recorder
from ..results.recording import store_error
from ..runtime import Role, now, role, this_process, worker_state
from .broker_copy import RETRY_SECONDS, BrokerCopy, OutageState, TaskLimits
from .fallback_queue import FallbackQueue
from .messages import Outcome

logger = logging.getLogger(__name__)

# If the database answers but keeps failing one outcome for this long, as when one node of a cluster
# is down, the outcome goes to the broker so that the worker can run other tasks.
PARTIAL_OUTAGE_SECONDS = 5.0
# A worker that is shutting down gives up once both have refused for this long. A broker that has
# not answered yet, as during a large upload, gets longer.
SHUTDOWN_SECONDS = 10.0
SHUTDOWN_UPLOAD_SECONDS = 60.0


class OutcomeWriter:
    """Stores an outcome and counts it for its chord, or else leaves it with the broker."""

    def __init__(
        self,
        database: Database,
        retrier: Retrier,
        recorder: Recorder,
        chords: Chords,
        queue: FallbackQueue,
    ) -> None:
        self._database = database
        self._retrier = retrier
        self._recorder = recorder
        self._chords = chords
        self._queue = queue
        self._outage = this_process().shared((OutageState, queue), OutageState)

    def store(self, outcome: Outcome, is_from_broker: bool = False) -> None:
        """One attempt at the database."""
        row, chord_id, counted = outcome.row, outcome.chord_id, None
        if outcome.needs_row:
            count = self._chords.count_update(chord_id, row) if chord_id else None
            counted = self._recorder.record(row, outcome.date, is_from_broker, count)
        if chord_id and not counted:
            self._chords.count(chord_id, row, outcome.chord_index)

    def store_late(self, outcome: Outcome) -> None:
        """One attempt at an outcome that comes from the broker."""
        try:
            self.store(outcome, is_from_broker=True)
        except ValueTooLargeError as error:  # its task has ended, and cannot fail in its place
            outcome.row = self._recorder.failure_in_place(outcome.row, error)
            self.store(outcome, is_from_broker=True)

    def write(self, outcome: Outcome) -> bool:
        """Whether the database has it. If not, the broker has it, or it was logged as lost."""
        store = partial(self.store, outcome)
        if role() is Role.CLIENT:  # it has no fallback, and gets the error
            self._retrier.run(store, Retry.OUTAGE, partial(store_error, outcome.row))
            return True
        return self.write_within(TaskLimits.of_running_task(), outcome, store)

    def write_within(self, limits: TaskLimits, outcome: Outcome, store: Callable[[], None]) -> bool:
        """As `write` does in a worker. `store` makes one attempt at the database."""
        timeout = self._retrier.outage_timeout
        copy = BrokerCopy(outcome, self._database, self._queue, self._outage, limits, timeout)
        try:
            return self._until_taken(store, copy, limits)
        except BaseException as error:
            if isinstance(error, SoftTimeLimitExceeded) or not isinstance(error, Exception):
                copy.send_before_exit(error)  # a signal is ending the task or the process
            raise
        finally:
            copy.close()

    def _until_taken(self, store: Callable[[], None], copy: BrokerCopy, limits: TaskLimits) -> bool:
        outcome = copy.outcome
        for retries in itertools.count():
            try:
                copy.deadline.run(partial(self._retrier.try_once, store))
            except Exception as error:
                reraise_time_limit(error)
                if self.is_permanent(error):
                    raise self._retrier.give_up(error, partial(store_error, outcome.row))  # noqa: B904
                self._outage.failing_since = self._outage.failing_since or now()
                copy.cause = describe(error)
                needs_broker = self._needs_broker(error, retries, now() - copy.started)
            else:
                self._outage.failing_since, self._outage.is_using_broker = None, False
                return True
            pause = backoff_seconds(retries + 1, self._retrier.sleep_ms)
            if needs_broker and copy.start():
                pause = RETRY_SECONDS  # a broker that works ends this pause early
            must_give_up = self._must_give_up(copy, limits)
            if copy.wait(min(pause, copy.deadline.left())):
                return False
            if must_give_up:
                break
        if limits.acks_late:
            logger.critical("The %s is lost, so the broker will deliver the task again.", outcome)
            raise OutcomeNotTaken(f"Neither the database nor the broker took the {outcome}.")
        logger.critical("The %s is lost: the worker is shutting down.", outcome)
        return False

    def is_permanent(self, error: Exception) -> bool:
        """Whether the value or the statement caused it, so that no later attempt could succeed."""
        if isinstance(error, DBAPIError):
            kind = self._database.dialect.classify(error)
            return kind in (ErrorKind.PERMANENT, ErrorKind.TOO_LARGE)
        return isinstance(error, EncodeError | StatementError)

    def _needs_broker(self, error: Exception, retries: int, elapsed: float) -> bool:
        """After a failed attempt."""
        limit = self._retrier.outage_limit
        if self._outage.is_urgent() or retries >= limit.retries or elapsed >= limit.seconds:
            return True
        if not self._retrier.should_retry(error):
            return True
        reached_server = isinstance(error, DBAPIError) and error.statement is not None
        return reached_server and elapsed > PARTIAL_OUTAGE_SECONDS and self._database.answers()

    def _must_give_up(self, copy: BrokerCopy, limits: TaskLimits) -> bool:
        if limits.acks_late and not limits.can_reject:
            return False  # to return would acknowledge the task
        shutdown_began = worker_state.shared.shutdown_began or math.inf
        since = max(shutdown_began, self._outage.failing_since or now())
        grace = SHUTDOWN_SECONDS if copy.was_refused else SHUTDOWN_UPLOAD_SECONDS
        return now() > since + grace or not copy.deadline.left()
