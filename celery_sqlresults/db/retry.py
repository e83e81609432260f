"""How long to keep trying, and what to raise afterwards. The dialects classify the errors."""

import enum
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

from celery.exceptions import BackendGetMetaError
from celery.utils.time import get_exponential_backoff_interval
from sqlalchemy import exc

from ..config.settings import Settings
from ..errors import SchemaError, describe, reraise_interruption
from ..runtime import Deadline, Role, role
from ..runtime.clock import DEADLINE
from .database import Database
from .dialects import ErrorKind

T = TypeVar("T")
# Given the cause in words, makes one of Celery's backend errors.
Wrap = Callable[[str], Exception]

SHORT_RETRY_SECONDS = 5.0
_MAIN_LOOP_SECONDS = 2.0  # for a read in a worker's main loop, which is never retried
_GIVEN_UP = "_sqlresults_given_up"


class Retry(enum.Enum):
    """How long to retry after a transient error."""

    SHORT = enum.auto()  # a few seconds, since a caller is waiting
    OUTAGE = enum.auto()  # database_outage_timeout
    BY_ROLE = enum.auto()  # OUTAGE in a task, and SHORT elsewhere


class RetryFunction(Protocol):
    """Calls `work`, retrying after transient errors."""

    def __call__(self, work: Callable[[], T], /) -> T: ...


@dataclass(frozen=True)
class RetryLimit:
    """Retrying ends after either of these. The seconds count from the first error."""

    seconds: float = math.inf
    retries: float = math.inf

    def at_most(self, seconds: float) -> "RetryLimit":
        return RetryLimit(min(seconds, self.seconds), self.retries)


def backoff_seconds(retries: int, sleep_ms: tuple[float, float]) -> float:
    """Exponential with full jitter. `sleep_ms` is the base and the ceiling."""
    base, longest = map(int, sleep_ms)
    return float(get_exponential_backoff_interval(base, min(retries, 30), longest, True)) / 1000


def with_backoff(
    work: Callable[[], T],
    limit: RetryLimit,
    should_retry: Callable[[Exception], bool],
    sleep_ms: tuple[float, float],
) -> T:
    """Call `work` until it succeeds, fails for good, or the limit or the caller's deadline ends."""
    retries, retrying = 0, None
    while True:
        try:
            return work()
        except Exception as error:
            retrying, caller = retrying or Deadline(limit.seconds), DEADLINE.get()
            left = min(retrying.left(), caller.left() if caller else math.inf)
            if not left or retries >= limit.retries or not should_retry(error):
                raise
            retries += 1
            time.sleep(min(backoff_seconds(retries, sleep_ms), left))
            if caller and not caller.left():
                raise


def was_given_up(error: BaseException) -> bool:
    return hasattr(error, _GIVEN_UP)


def read_error(cause: str, task_id: object = "") -> Exception:
    # Its repr needs the id to be text.
    error: Exception = BackendGetMetaError(f"failed to get meta: {cause}", task_id=str(task_id))
    return error


@dataclass(frozen=True)
class RetryHooks:
    """Celery's retry hooks, which a subclass of the backend may override."""

    is_safe: Callable[[BaseException], bool]
    before_retry: Callable[[BaseException], object]
    wraps_errors: bool  # as db+ does with `always_retry`


class Retrier:
    """One backend's retry policy. `repair` reads the catalog again."""

    def __init__(
        self,
        database: Database,
        settings: Settings,
        hooks: RetryHooks,
        repair: Callable[[], object],
    ) -> None:
        self._database = database
        self._settings = settings
        self._hooks = hooks
        self._repair = repair
        self.sleep_ms = settings.base_sleep_ms, settings.max_sleep_ms
        self.outage_timeout = settings.outage_timeout
        self.short_limit = self._unless_configured(SHORT_RETRY_SECONDS)
        self.outage_limit = self._unless_configured(settings.outage_timeout)

    def _unless_configured(self, seconds: float) -> RetryLimit:
        if self._settings.always_retry is False:
            return RetryLimit(retries=0)
        if self._settings.max_retries is not None:
            return RetryLimit(retries=self._settings.max_retries)
        return RetryLimit(seconds=seconds)

    def call(self, work: Callable[[], T], limit: RetryLimit, wrap: Wrap | None = None) -> T:
        try:
            return with_backoff(
                partial(self.try_once, work), limit, self.should_retry, self.sleep_ms
            )
        except (exc.SQLAlchemyError, SchemaError, OSError) as error:
            raise self.give_up(error, wrap)  # noqa: B904 - it sets the cause

    def try_once(self, work: Callable[[], T], /) -> T:
        """One try, and another after repairing the tables if they are not as they were."""
        already_handled = sys.exc_info()[1]
        try:
            return work()
        except exc.DBAPIError as error:
            if self._database.dialect.classify(error) is not ErrorKind.SCHEMA_CHANGED:
                raise
        except (AssertionError, AttributeError) as error:  # as from a half-built table or statement
            reraise_interruption(error, already_handled)
            raise
        self._repair()
        return work()

    def run(
        self, work: Callable[[], T], /, policy: Retry = Retry.SHORT, wrap: Wrap | None = None
    ) -> T:
        if policy is Retry.OUTAGE or (policy is Retry.BY_ROLE and role() is Role.TASK):
            return self.call(work, self.outage_limit, wrap)
        if role() is Role.LOOP:
            once = partial(self.call, work, RetryLimit(retries=0), wrap)
            return Deadline(_MAIN_LOOP_SECONDS).run(once)
        return self.call(work, self.short_limit, wrap)

    def should_retry(self, error: Exception) -> bool:
        if role() is Role.LOOP or not self._hooks.is_safe(error):
            return False
        self._hooks.before_retry(error)
        return True

    def give_up(self, error: Exception, wrap: Wrap | None) -> Exception:
        """What db+ raises here: Celery's error if `always_retry` is on, else SQLAlchemy's."""
        setattr(error, _GIVEN_UP, True)
        wraps = self._hooks.wraps_errors and isinstance(error, exc.DBAPIError)
        if wrap and (wraps or isinstance(error, OSError)):
            wrapped = wrap(describe(error))
            wrapped.__cause__ = error
            return wrapped
        return error
