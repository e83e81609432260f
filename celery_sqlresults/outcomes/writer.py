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

import contextlib
import itertools
import logging
import math
from dataclasses import dataclass
from functools import partial

from celery.exceptions import Reject, SoftTimeLimitExceeded
from kombu.exceptions import EncodeError
from sqlalchemy.exc import DBAPIError, StatementError

from ..chords import Chords
from ..db import Database, Retrier, Retry
from ..db.dialects import ErrorKind
from ..db.retry import backoff_seconds
from ..errors import ValueTooLargeError, describe, reraise_time_limit
from ..results import Recorder
from ..results.recording import store_error
from ..runtime import Deadline, Role, now, role, this_process, threads, time_limits, worker_state
from ..runtime.celery_internals import current_task
from .fallback_queue import FallbackQueue
from .messages import Outcome

logger = logging.getLogger(__name__)

# However low database_outage_timeout is, a statement that has not failed gets this long.
MIN_ATTEMPT_SECONDS = 1.0
# The broker is offered its copy this long before a time limit, or with half the time left.
BROKER_SECONDS = 5.0
# With acks_late, a task whose outcome nobody has taken is rejected this long before its hard limit.
REJECT_SECONDS = 0.5
# The pause between two offers to a broker that refuses.
BROKER_RETRY_SECONDS = 2.0
# If the database answers but keeps failing one outcome for this long, as when one node of a cluster
# is down, the outcome goes to the broker so that the worker can run other tasks.
PARTIAL_OUTAGE_SECONDS = 5.0
# A worker that is shutting down gives up once both have refused for this long.
SHUTDOWN_SECONDS = 10.0


@dataclass
class OutageState:
    """What the writers of one process know of the present outage. A stored outcome resets it."""

    failing_since: float | None = None
    # Once the broker has taken one outcome, the next ones follow at their first error.
    is_using_broker: bool = False


@dataclass(slots=True)
class TaskLimits:
    """When a task's time limits strike, by `now`, and whether it is acknowledged after its run."""

    hard_at: float = math.inf
    soft_at: float = math.inf
    acks_late: bool = False
    # Celery acts on a Reject only while the task's own state is being recorded.
    can_reject: bool = True

    @classmethod
    def of_running_task(cls) -> "TaskLimits":
        if (task := current_task()) is None:
            return cls()
        hard, soft = time_limits.seconds_left()
        moment = now()
        return cls(moment + hard, moment + soft, task.acks_late)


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

    def store(self, outcome: Outcome, is_late: bool = False) -> None:
        """One attempt at the database."""
        row, chord_id, counted = outcome.row, outcome.chord_id, None
        if outcome.is_stored:
            count = self._chords.count_update(chord_id, row) if chord_id else None
            counted = self._recorder.record(row, outcome.date, is_late, count)
        if chord_id and not counted:
            self._chords.count(chord_id, row, outcome.chord_index)

    def store_late(self, outcome: Outcome) -> None:
        """One attempt at an outcome that comes from the broker."""
        try:
            self.store(outcome, is_late=True)
        except ValueTooLargeError as error:  # its task has ended, and cannot fail in its place
            outcome.row = self._recorder.failure_in_place(outcome.row, error)
            self.store(outcome, is_late=True)

    def write(self, outcome: Outcome, timers: "Timers | None" = None) -> bool:
        """True once the database has it, and False if the broker has. A client gets the error."""
        if role() is Role.CLIENT:
            store = partial(self.store, outcome)
            self._retrier.run(store, Retry.OUTAGE, partial(store_error, outcome.row))
            return True
        timers = timers or self.timers(TaskLimits.of_running_task())
        copy = _BrokerCopy(self._queue, outcome, timers, self._outage)
        alarm = self._database.watchdog.call_at(timers.send_copy, copy.start)
        try:
            return self._store_or_wait_for(copy, outcome, timers)
        except BaseException as error:
            if isinstance(error, SoftTimeLimitExceeded) or not isinstance(error, Exception):
                copy.send_before_exit(error)  # a signal is ending the task or the process
            raise
        finally:
            self._database.watchdog.cancel(alarm)
            copy.is_wanted = False

    def timers(self, limits: TaskLimits) -> "Timers":
        return Timers(limits, max(self._retrier.outage_timeout, MIN_ATTEMPT_SECONDS))

    def _store_or_wait_for(self, copy: "_BrokerCopy", outcome: Outcome, timers: "Timers") -> bool:
        attempt = partial(self._retrier.try_once, partial(self.store, outcome))
        for retries in itertools.count():
            try:
                timers.statement.run(attempt)
            except Exception as error:
                reraise_time_limit(error)
                if self.is_permanent(error):
                    raise self._retrier.give_up(error, partial(store_error, outcome.row))  # noqa: B904
                self._outage.failing_since = self._outage.failing_since or now()
                copy.cause = describe(error)
                needs_broker = self._needs_broker(error, retries, timers)
            else:
                self._outage.failing_since, self._outage.is_using_broker = None, False
                return True
            pause = backoff_seconds(retries + 1, self._retrier.sleep_ms)
            if needs_broker and copy.start():
                pause = BROKER_RETRY_SECONDS  # a broker that works ends this pause early
            must_give_up = self._must_give_up(timers)
            if copy.wait(min(pause, timers.statement.left())):
                return False
            if must_give_up:
                break
        if timers.limits.acks_late:
            logger.critical("The %s is lost, so the broker will deliver the task again.", outcome)
            raise Reject(f"neither the database nor the broker took the {outcome}", requeue=True)
        logger.critical("The %s is lost: the worker is shutting down.", outcome)
        return False

    def is_permanent(self, error: Exception) -> bool:
        """Whether the value or the statement caused it, so that no later attempt could succeed."""
        if isinstance(error, DBAPIError):
            kind = self._database.dialect.classify(error)
            return kind in (ErrorKind.PERMANENT, ErrorKind.TOO_LARGE)
        return isinstance(error, EncodeError | StatementError)

    def _needs_broker(self, error: Exception, retries: int, timers: "Timers") -> bool:
        """After a failed attempt."""
        limit, elapsed = self._retrier.outage_limit, now() - timers.started
        if self._outage.is_using_broker or worker_state.shared.shutdown_began:
            return True
        if retries >= limit.retries or elapsed >= limit.seconds:
            return True
        if not self._retrier.should_retry(error):
            return True
        reached_server = isinstance(error, DBAPIError) and error.statement is not None
        return reached_server and elapsed > PARTIAL_OUTAGE_SECONDS and self._database.answers()

    def _must_give_up(self, timers: "Timers") -> bool:
        if timers.limits.acks_late and not timers.limits.can_reject:
            return False  # to return would acknowledge the task
        shutdown_began = worker_state.shared.shutdown_began or math.inf
        since = max(shutdown_began, self._outage.failing_since or now())
        return now() > since + SHUTDOWN_SECONDS or not timers.statement.left()


class Timers:
    """The times at which one write changes course."""

    __slots__ = ("interrupt_at", "limits", "send_copy", "started", "statement")

    def __init__(self, limits: TaskLimits, outage_timeout: float) -> None:
        self.limits = limits
        self.started = now()
        left = min(limits.hard_at, limits.soft_at) - self.started
        margin = min(max(left / 2, MIN_ATTEMPT_SECONDS), BROKER_SECONDS)
        self.send_copy = Deadline(min(outage_timeout, left - margin))
        # Once the broker has its copy, a running statement is interrupted at this time.
        self.interrupt_at = self.started + min(outage_timeout, left - margin / 2)
        # Without a copy it is interrupted only to reject the task, because Celery acknowledges a
        # task that meets its hard limit.
        reject_after = max(limits.hard_at - self.started - REJECT_SECONDS, MIN_ATTEMPT_SECONDS)
        self.statement = Deadline(
            reject_after if limits.acks_late and limits.can_reject else math.inf
        )


class _BrokerCopy:
    """Offers one outcome to the broker from another thread, until it is taken or is not wanted."""

    def __init__(
        self, queue: FallbackQueue, outcome: Outcome, timers: Timers, outage: OutageState
    ) -> None:
        self.is_wanted = True
        self.cause: str | None = None  # the last error, if an attempt has failed
        self._queue = queue
        self._outcome = outcome
        self._timers = timers
        self._outage = outage
        self._is_sent = False
        self._unstarted = {None: True}  # popped atomically, by the writer or by the watchdog
        self._answered = threads.Wakeup()

    def start(self) -> bool:
        """False if it had been started already."""
        if not self._unstarted.pop(None, False):
            return False
        if not threads.start("fallback", self._keep_offering):  # Python is exiting
            self._offer(logging.ERROR)
        return True

    def wait(self, seconds: float) -> bool:
        """Whether the broker has it. Returns early when the broker first answers."""
        if not self._is_sent:
            self._answered.wait(seconds)
        return self._is_sent

    def send_before_exit(self, cause: BaseException) -> None:
        self.is_wanted, self.cause = False, repr(cause)
        if not self._is_sent:
            with contextlib.suppress(threads.DeadlineExceeded):
                offer = partial(self._offer, logging.ERROR)
                threads.call_with_deadline(offer, Deadline(BROKER_SECONDS))
        if not self._is_sent:
            logger.critical("The %s is lost: %r.", self._outcome, cause)

    def _keep_offering(self) -> None:
        self._offer(logging.ERROR)
        self._answered.set()
        while not self._is_sent:
            threads.Wakeup().wait(BROKER_RETRY_SECONDS)
            if not self.is_wanted:
                return
            self._offer(logging.DEBUG)
        self._answered.set()

    def _offer(self, refusal_level: int) -> None:
        outcome, statement = self._outcome, self._timers.statement
        try:
            self._queue.send(outcome)
        except Exception as error:  # each transport has errors of its own
            message = "The broker cannot take the %s into %s: %s"
            logger.log(refusal_level, message, outcome, self._queue.name, describe(error))
            return
        level = logging.INFO if self._outage.is_using_broker else logging.WARNING
        cause = self.cause or "the database has not answered yet"
        logger.log(level, "The broker keeps the %s until it can be stored: %s", outcome, cause)
        self._outage.failing_since, self._outage.is_using_broker = None, True
        self._is_sent = True
        statement.at = now() if self.cause else min(statement.at, self._timers.interrupt_at)
