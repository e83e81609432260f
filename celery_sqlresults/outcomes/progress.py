"""The states that a running task reports, such as STARTED, RETRY and its own."""

import dataclasses
import logging
import math
import threading
from functools import partial

from ..db import Retrier
from ..db.retry import backoff_seconds
from ..errors import describe
from ..runtime import BackgroundLoop, Deadline, Role, time_limits
from ..runtime.clock import DEADLINE
from ..runtime.roles import run_as
from ..runtime.threads import Wakeup, wait_within
from .broker_copy import TaskLimits
from .messages import Outcome
from .writer import OutcomeWriter

logger = logging.getLogger(__name__)

WAIT_SECONDS = 0.5  # how long a task waits for a state to be stored before it goes on
# The thread outlives its last write by this long, so that the next task need not restart it.
_LINGER_SECONDS = 1.0


@dataclasses.dataclass
class _Report:
    """One state, and whether the database is done with it."""

    outcome: Outcome
    is_done: bool = False
    attempted: Wakeup = dataclasses.field(default_factory=Wakeup)


class ProgressWriter:
    """Stores a task's states in the background, so that the database cannot hold the task up.

    A state is dropped only when a later one of the same task replaces it. One that is still
    unstored when the task ends is the task's outcome, and is written as such.
    """

    def __init__(self, writer: OutcomeWriter, retrier: Retrier) -> None:
        self._writer = writer
        self._retrier = retrier
        self._local = threading.local()  # each thread of a pool runs one task at a time

    def report(self, outcome: Outcome) -> None:
        if not hasattr(self._local, "reports"):
            self._local.reports = _Reports(self._writer, self._retrier)
        self._local.reports.add(outcome)

    def supersede(self, task_id: str) -> None:
        """The task's final state is about to be written."""
        if reports := getattr(self._local, "reports", None):
            reports.latest.pop(task_id, None)

    def finish_task(self) -> None:
        if (reports := getattr(self._local, "reports", None)) and reports.latest:
            run_as(Role.SERVICE, reports.flush)  # Celery no longer names the task as running


class _Reports:
    """The latest states that one thread's task has reported, and the thread that stores them."""

    def __init__(self, writer: OutcomeWriter, retrier: Retrier) -> None:
        self.latest: dict[str, _Report] = {}  # only the task's thread changes it
        self._writer = writer
        self._retrier = retrier
        self._limits = TaskLimits()
        self._running: _Report | None = None
        self._failures = 0
        self._linger = Deadline(0)
        self._thread = BackgroundLoop("progress", self._step, Role.SERVICE)

    def _unstored(self) -> list[_Report]:
        return [report for report in list(self.latest.values()) if not report.is_done]

    def add(self, outcome: Outcome) -> None:
        if previous := self.latest.get(outcome.row["task_id"]):  # the clock may have been set back
            outcome.date = max(outcome.date, previous.outcome.date)
        self.latest = {each.outcome.row["task_id"]: each for each in self._unstored()}
        is_behind = bool(self.latest)
        self.latest[outcome.row["task_id"]] = report = _Report(outcome)
        self._limits = TaskLimits.of_running_task()
        self._thread.wake()
        if not is_behind and not report.attempted.wait(WAIT_SECONDS):
            logger.warning("The result table is held up, so tasks do not wait for their progress.")

    def flush(self) -> None:
        try:
            if self._unstored():
                with time_limits.soft_limit_ignored(self._limits.soft_at < math.inf):
                    self._write_as_outcomes()
        finally:
            self.latest = {}

    def _write_as_outcomes(self) -> None:
        self._thread.stop(0)
        limits = dataclasses.replace(self._limits, can_reject=False)
        for report in self._unstored():
            try:
                self._writer.write_within(limits, report.outcome, partial(self._finish, report))
            except Exception as error:
                log_skipped(report.outcome.row["task_id"], report.outcome.row["status"], error)

    def _finish(self, report: _Report) -> None:
        """A statement that the thread is running is left to end, and is not repeated."""
        while running := self._running:
            wait_within(running.attempted, DEADLINE.get() or Deadline(math.inf))
        if not report.is_done:
            self._writer.store(report.outcome)

    def _step(self) -> float | None:
        if not (unstored := self._unstored()):
            return self._linger.left() or None
        report = self._running = unstored[0]
        try:
            self._retrier.try_once(lambda: self._writer.store(report.outcome))
            report.is_done = True
        except Exception as error:
            report.is_done = self._writer.is_permanent(error)
            # An outage has a log line of its own.
            if report.is_done or not (self._retrier.should_retry(error) or self._failures):
                log_skipped(report.outcome.row["task_id"], report.outcome.row["status"], error)
        if self._running is report:  # or else a later task has started a thread of its own
            self._running = None
        report.attempted.set()
        self._linger = Deadline(_LINGER_SECONDS)
        self._failures = 0 if report.is_done else self._failures + 1
        return backoff_seconds(self._failures, self._retrier.sleep_ms) if self._failures else 0


def log_skipped(task_id: object, state: str, error: Exception) -> None:
    logger.error("Task %s goes on without its %s state: %s", task_id, state, describe(error))
