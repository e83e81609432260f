"""How long to keep trying, and what to raise afterwards. The dialects decide which errors pass."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from celery._state import get_current_worker_task
from celery.exceptions import BackendGetMetaError
from celery.utils.time import get_exponential_backoff_interval
from sqlalchemy import exc

from ..config.settings import Settings
from ..errors import describe
from ..runtime import outbox as worker

T = TypeVar("T")
# Given the cause in words, makes one of Celery's backend errors.
Wrap = Callable[[str], Exception]

_BRIEF_SECONDS = 5.0
_BEST_EFFORT_SECONDS = 0.25
_GIVEN_UP = "_sqlresults_given_up"


class Persist(Protocol):
    """Calls `work`, retrying with a patience already chosen."""

    def __call__(self, work: Callable[[], T], /) -> T: ...


@dataclass(frozen=True)
class Patience:
    seconds: float = math.inf
    retries: float = math.inf

    def at_most(self, seconds: float) -> "Patience":
        return Patience(min(seconds, self.seconds), self.retries)


def persist(
    work: Callable[[], T],
    patience: Patience,
    should_retry: Callable[[Exception], bool],
    sleep_ms: tuple[float, float],
) -> T:
    """Call `work` until it succeeds, fails for good, or patience runs out."""
    deadline, retries = time.monotonic() + patience.seconds, 0
    while True:
        try:
            return work()
        except Exception as error:
            left = deadline - time.monotonic()
            if left <= 0 or retries >= patience.retries or not should_retry(error):
                raise
        retries += 1
        base, longest = map(int, sleep_ms)
        pause = get_exponential_backoff_interval(base, min(retries, 30), longest, True) / 1000
        time.sleep(min(pause, left))


def was_given_up(error: BaseException) -> bool:
    return hasattr(error, _GIVEN_UP)


def read_error(cause: str, task_id: Any = None) -> Exception:
    error: Exception = BackendGetMetaError(f"failed to get meta: {cause}", task_id=task_id)
    return error


class Retrier:
    """One backend's retry policy."""

    def __init__(self, backend: Any, settings: Settings) -> None:
        self._backend = backend
        self._settings = settings
        self.brief = self._unless_configured(_BRIEF_SECONDS)
        self.best_effort = self.brief.at_most(_BEST_EFFORT_SECONDS)
        self.for_outcome = self._unless_configured(settings.outage_timeout)

    def _unless_configured(self, seconds: float) -> Patience:
        if self._settings.always_retry is False:
            return Patience(retries=0)
        if self._settings.max_retries is not None:
            return Patience(retries=self._settings.max_retries)
        return Patience(seconds=seconds)

    def call(self, work: Callable[[], T], patience: Patience, wrap: Wrap | None = None) -> T:
        if worker.on_main_loop():
            patience = patience.at_most(0)
        sleep_ms = self._settings.base_sleep_ms, self._settings.max_sleep_ms
        try:
            return persist(work, patience, self._should_retry, sleep_ms)
        except exc.SQLAlchemyError as error:
            raise self.give_up(error, wrap)  # noqa: B904 - it sets the cause

    def briefly(self, work: Callable[[], T], /) -> T:
        return self.call(work, self.brief)

    def patiently(self, work: Callable[[], T], /) -> T:
        """A worker waits out an outage for a task's sake. A client has a caller to answer."""
        for_task = get_current_worker_task() or worker.in_outbox()
        return self.insistently(work) if for_task else self.briefly(work)

    def insistently(self, work: Callable[[], T], /) -> T:
        return self.call(work, self.for_outcome)

    def read(self, work: Callable[[], T], task_id: Any = None) -> T:
        if worker.on_main_loop() and worker.Outbox.shared().stalled:
            raise read_error("earlier writes are still waiting for the database", task_id)
        return self.call(work, self.brief, lambda cause: read_error(cause, task_id))

    def _should_retry(self, error: Exception) -> bool:
        if not self._backend.exception_safe_to_retry(error):
            return False
        self._backend.on_backend_retryable_error(error)
        return True

    def give_up(self, error: Exception, wrap: Wrap | None) -> Exception:
        """What db+ raises here: Celery's error if `always_retry` is on, else SQLAlchemy's."""
        setattr(error, _GIVEN_UP, True)
        if wrap and self._backend.always_retry and isinstance(error, exc.DBAPIError):
            wrapped = wrap(describe(error))
            wrapped.__cause__ = error
            return wrapped
        return error
