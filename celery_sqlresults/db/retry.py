"""How long to keep trying, and what to raise afterwards. The dialects decide which errors pass."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

from celery.exceptions import BackendGetMetaError
from celery.utils.time import get_exponential_backoff_interval
from sqlalchemy import exc

from ..config.settings import Settings
from ..errors import SchemaError, describe
from ..runtime import Deadline, Role, now, role
from ..runtime.clock import DEADLINE
from .database import Database
from .dialects import Fault

T = TypeVar("T")
# Given the cause in words, makes one of Celery's backend errors.
Wrap = Callable[[str], Exception]

_BRIEF_SECONDS = 5.0
_LOOP_SECONDS = 2.0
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
    deadline, retries = now() + patience.seconds, 0
    while True:
        try:
            return work()
        except Exception as error:
            left = min(deadline - now(), caller.left() if (caller := DEADLINE.get()) else math.inf)
            if left <= 0 or retries >= patience.retries or not should_retry(error):
                raise
            retries += 1
            base, longest = map(int, sleep_ms)
            pause = get_exponential_backoff_interval(base, min(retries, 30), longest, True) / 1000
            time.sleep(min(pause, left))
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
    """Celery's, which a subclass of the backend may override."""

    is_safe: Callable[[BaseException], bool]
    before_retry: Callable[[BaseException], object]
    wraps_errors: bool  # as db+ does with `always_retry`


class Retrier:
    """One backend's retry policy. `mend` looks at the tables again."""

    def __init__(
        self, database: Database, settings: Settings, hooks: RetryHooks, mend: Callable[[], object]
    ) -> None:
        self._database = database
        self._settings = settings
        self._hooks = hooks
        self._mend = mend
        self._sleep_ms = settings.base_sleep_ms, settings.max_sleep_ms
        self.brief = self._unless_configured(_BRIEF_SECONDS)
        self.for_outcome = self._unless_configured(settings.outage_timeout)

    def _unless_configured(self, seconds: float) -> Patience:
        if self._settings.always_retry is False:
            return Patience(retries=0)
        if self._settings.max_retries is not None:
            return Patience(retries=self._settings.max_retries)
        return Patience(seconds=seconds)

    def call(self, work: Callable[[], T], patience: Patience, wrap: Wrap | None = None) -> T:
        try:
            return persist(partial(self.once, work), patience, self._should_retry, self._sleep_ms)
        except (exc.SQLAlchemyError, SchemaError, OSError) as error:
            raise self.give_up(error, wrap)  # noqa: B904 - it sets the cause

    def once(self, work: Callable[[], T], /) -> T:
        """One try, and another after mending the tables if they are not as they were."""
        try:
            return work()
        except exc.DBAPIError as error:
            if self._database.dialect.classify(error) is not Fault.OUTDATED:
                raise
        self._mend()
        return work()

    def briefly(self, work: Callable[[], T], /, wrap: Wrap | None = None) -> T:
        if role() is Role.LOOP:
            return Deadline(_LOOP_SECONDS).run(partial(self.call, work, Patience(retries=0), wrap))
        return self.call(work, self.brief, wrap)

    def patiently(self, work: Callable[[], T], /) -> T:
        """A task waits out an outage. Anyone else has a caller to answer, or other work to do."""
        return self.insistently(work) if role() is Role.TASK else self.briefly(work)

    def insistently(self, work: Callable[[], T], /) -> T:
        return self.call(work, self.for_outcome)

    def _should_retry(self, error: Exception) -> bool:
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
