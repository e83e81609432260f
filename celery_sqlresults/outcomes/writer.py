"""Holds a task's outcome until the database or the broker has it."""

import contextlib
import logging
import time
from functools import partial

import sqlalchemy as sa
from kombu.exceptions import EncodeError
from sqlalchemy.exc import DBAPIError, SQLAlchemyError, StatementError

from ..chords import Chords
from ..db import Database, Retrier
from ..db.dialects import ErrorKind
from ..db.retry import RetryLimit
from ..errors import describe
from ..results import Recorder
from ..results.recording import store_error
from ..runtime import Deadline, Role, now, role, shutdown, time_limits
from .fallback_queue import FallbackQueue, Outcome

logger = logging.getLogger(__name__)

# In seconds. An attempt gets at least _MOMENT, and just that for _HASTE after a hand-over.
_MOMENT, _HASTE = 1.0, 30.0
_ON_ITS_OWN = 5.0  # before asking whether the trouble is this outcome's alone
_LAST_CHANCE = 10.0  # from the start of a shutdown, with both the database and the broker down


class OutcomeWriter:
    def __init__(
        self,
        database: Database,
        retrier: Retrier,
        recorder: Recorder,
        chords: Chords,
        fallback_queue: FallbackQueue,
    ) -> None:
        self._database = database
        self._retrier = retrier
        self._recorder = recorder
        self._chords = chords
        self._fallback_queue = fallback_queue

    def save(self, outcome: Outcome, is_late: bool = False) -> None:
        """One attempt at storing it and counting it for its chord."""
        row, chord_id, counted = outcome.row, outcome.chord_id, None
        if outcome.is_stored:
            extra_update = self._chords.count_update(chord_id, row) if chord_id else None
            counted = self._recorder.outcome(row, outcome.date if is_late else None, extra_update)
        if chord_id and not counted:
            self._chords.count(chord_id, row, outcome.chord_index)

    def write(self, outcome: Outcome) -> bool:
        """True once the database has it, and False if the broker has. A client gets the error."""
        save, wrap = partial(self.save, outcome), partial(store_error, outcome.row)
        if role() is Role.CLIENT:
            self._retrier.call(save, self._retrier.outage_limit, wrap)
            return True
        try:
            while (error := self._try(outcome)) is not None:
                if self._hand_over(outcome, error):
                    return False
                if shutdown.seconds_since() > _LAST_CHANCE:
                    logger.critical("The %s is lost: the worker is shutting down.", outcome)
                    return False
                time.sleep(_MOMENT / 2)
        except BaseException as error:
            # A signal or a timeout is ending the process or the task.
            if not (isinstance(error, Exception) or self._hand_over(outcome, error)):
                logger.critical("The %s is lost: %r.", outcome, error)
            raise
        return True

    def _try(self, outcome: Outcome) -> Exception | None:
        """Go on for as long as is allowed. Returns the last error, unless the outcome caused it."""
        started, patience = now(), self._retrier.outage_limit
        if started < self._fallback_queue.last_needed + _HASTE:
            patience = RetryLimit(_MOMENT, retries=0)
        # Half, so that the broker has its turn before a time limit strikes.
        seconds = min(
            max(patience.seconds, _MOMENT), max(min(time_limits.seconds_left()) / 2, 0.25)
        )
        deadline = Deadline(seconds, lambda: now() > started + _MOMENT and shutdown.has_begun())

        def save() -> None:
            try:
                self.save(outcome)
            except DBAPIError as error:
                # As when one node of a cluster is down. Other outcomes need not queue behind it.
                if now() > started + _ON_ITS_OWN and self._is_alone(error):
                    raise _Alone from error
                raise

        try:
            deadline.run(partial(self._retrier.call, save, patience))
        except Exception as error:
            if self.is_its_own_fault(error):
                raise self._retrier.give_up(error, partial(store_error, outcome.row))  # noqa: B904
            return error
        return None

    def _is_alone(self, error: DBAPIError) -> bool:
        with contextlib.suppress(SQLAlchemyError):
            return bool(error.statement and self._database.run(lambda c: c.scalar(sa.select(1))))
        return False

    def is_its_own_fault(self, error: Exception) -> bool:
        """Whether the value or the statement caused it, so that no later try could succeed."""
        if isinstance(error, DBAPIError):
            return self._database.dialect.classify(error) in (
                ErrorKind.PERMANENT,
                ErrorKind.TOO_LARGE,
            )
        return isinstance(error, EncodeError | StatementError)

    def _hand_over(self, outcome: Outcome, cause: BaseException) -> bool:
        is_news = now() > self._fallback_queue.last_needed + _HASTE
        self._fallback_queue.last_needed = now()
        try:
            self._fallback_queue.send(outcome)
        except Exception as error:  # each transport has errors of its own
            level = logging.ERROR if is_news else logging.DEBUG
            logger.log(level, "The broker cannot take the %s either: %s", outcome, describe(error))
            return False
        level = logging.WARNING if is_news else logging.INFO
        why = describe(cause.__cause__ if isinstance(cause, _Alone) and cause.__cause__ else cause)
        logger.log(level, "The broker keeps the %s until it can be stored: %s", outcome, why)
        return True


class _Alone(Exception):
    """The database answers, though it cannot take this outcome."""
