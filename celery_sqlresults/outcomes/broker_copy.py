"""The broker's side of one write: when it is offered a copy of the outcome, and offering it."""

import contextlib
import logging
import math
from dataclasses import dataclass

from ..db import Database
from ..errors import describe
from ..runtime import Deadline, now, threads, time_limits, worker_state
from ..runtime.celery_internals import current_task
from .fallback_queue import FallbackQueue
from .messages import Outcome

logger = logging.getLogger(__name__)

# However near a limit is, a statement that has not failed gets this long.
MIN_ATTEMPT_SECONDS = 1.0
# The broker is offered its copy this long before a time limit, or with half the time left.
BROKER_SECONDS = 5.0
# With acks_late, a task whose outcome nobody has taken is rejected this long before its hard limit.
REJECT_SECONDS = 0.5
# The pause between two offers to a broker that refuses, and between two checks on the database.
RETRY_SECONDS = 2.0


@dataclass
class OutageState:
    """What the writers of one process know of the present outage. A stored outcome resets it."""

    failing_since: float | None = None
    is_using_broker: bool = False  # whether the broker has taken an outcome

    def is_urgent(self) -> bool:
        """Whether an outcome goes to the broker as soon as the database fails."""
        return self.is_using_broker or bool(worker_state.shared.shutdown_began)


@dataclass(slots=True)
class TaskLimits:
    """When a task's time limits strike, by `now`, and whether it is acknowledged after its run."""

    hard_at: float = math.inf
    soft_at: float = math.inf
    acks_late: bool = False
    # Once Celery has finished with a task, no exception can have it rejected.
    can_reject: bool = True

    @classmethod
    def of_running_task(cls) -> "TaskLimits":
        if (task := current_task()) is None:
            return cls()
        hard, soft = time_limits.seconds_left()
        moment = now()
        return cls(moment + hard, moment + soft, task.acks_late)


class BrokerCopy:
    """Offers one outcome to the broker from another thread, until it is taken or not needed.

    `deadline` interrupts the writer's statements. It is usually infinite at first, and is made
    earlier once the broker has the copy. With a time limit of 60 s and a write that begins at once:

        55.0 s  the broker is offered the copy, and the statement goes on
        57.5 s  if the broker has taken it, the statement is interrupted
        59.5 s  if not, and with acks_late, it is interrupted so that the task can be requeued
    """

    def __init__(
        self,
        outcome: Outcome,
        database: Database,
        queue: FallbackQueue,
        outage: OutageState,
        limits: TaskLimits,
        outage_timeout: float,
    ) -> None:
        self.outcome = outcome
        self.cause: str | None = None  # why the database is known to have failed
        self.was_refused = False
        self._database = database
        self._queue = queue
        self._outage = outage
        self._is_needed = True
        self._is_sent = False
        self._unstarted = {None: True}  # popped atomically, by the writer or by the watchdog
        self._answered = threads.Wakeup()

        self.started = started = now()
        timeout_at = started + max(outage_timeout, MIN_ATTEMPT_SECONDS)
        limit_at = min(limits.hard_at, limits.soft_at)
        margin = min(max((limit_at - started) / 2, MIN_ATTEMPT_SECONDS), BROKER_SECONDS)
        self._offer_at = min(timeout_at, limit_at - margin)
        self._interrupt_at = min(timeout_at, limit_at - margin / 2)
        self.deadline = Deadline(math.inf)
        # Celery acknowledges a task that meets its hard limit, so it must be requeued before that.
        if limits.acks_late and limits.can_reject:
            self.deadline.at = max(limits.hard_at - REJECT_SECONDS, started + MIN_ATTEMPT_SECONDS)
        self._set_alarm()

    def _set_alarm(self) -> None:
        seconds = min(self._offer_at - now(), RETRY_SECONDS)
        self._alarm = self._database.watchdog.call_at(Deadline(seconds), self._on_alarm)

    def _on_alarm(self) -> None:
        """The write is taking long. A ping tells a silent database from a slow statement."""
        if not (self._is_needed and self._unstarted):
            return
        if now() < self._offer_at:
            if not self._outage.is_urgent() or self._database.answers():
                return self._set_alarm()
            self.cause = "the database does not answer a ping"
        if self._is_needed:
            self.start()

    def start(self) -> bool:
        """Begin offering. False if that had begun already."""
        if not self._unstarted.pop(None, False):
            return False
        if not threads.start("fallback", self._keep_offering):  # Python is exiting
            self._offer()
        return True

    def wait(self, seconds: float) -> bool:
        """Whether the broker has it. Returns early when the broker first answers."""
        if not self._is_sent:
            self._answered.wait(seconds)
        return self._is_sent

    def send_before_exit(self, cause: BaseException) -> None:
        self.cause = repr(cause)
        if not self._is_sent:
            with contextlib.suppress(threads.DeadlineExceeded):
                threads.call_with_deadline(self._offer, Deadline(BROKER_SECONDS))
        if not self._is_sent:
            logger.critical("The %s is lost: %r.", self.outcome, cause)

    def close(self) -> None:
        self._is_needed = False
        self._database.watchdog.cancel(self._alarm)
        del self._alarm  # it refers back to this object, and would keep the outcome in memory

    def _keep_offering(self) -> None:
        self._offer()
        self._answered.set()
        while not self._is_sent:
            threads.Wakeup().wait(RETRY_SECONDS)  # a sleep that also suits greenlets
            if not self._is_needed:
                return
            self._offer()
        self._answered.set()

    def _offer(self) -> None:
        try:
            self._queue.send(self.outcome)
        except Exception as error:  # each transport has errors of its own
            level = logging.DEBUG if self.was_refused else logging.ERROR
            message = "The broker cannot take the %s into %s: %s"
            logger.log(level, message, self.outcome, self._queue.name, describe(error))
            self.was_refused = True
            return
        level = logging.INFO if self._outage.is_using_broker else logging.WARNING
        cause = self.cause or "the database has not answered yet"
        logger.log(level, "The broker keeps the %s until it can be stored: %s", self.outcome, cause)
        self._outage.failing_since, self._outage.is_using_broker = None, True
        self._is_sent = True
        # A database that has failed is not waited for any longer. One that is only slow is.
        self.deadline.at = now() if self.cause else min(self.deadline.at, self._interrupt_at)
