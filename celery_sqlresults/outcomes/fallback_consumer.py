"""In a worker's main process, stores the outcomes that the broker has kept."""

import contextlib
import logging
from datetime import timedelta
from functools import partial

import kombu
import sqlalchemy as sa
from celery import Celery, states
from sqlalchemy.exc import SQLAlchemyError

from ..chords import Chords
from ..config import Settings
from ..db import Database, Retrier
from ..errors import ValueTooLargeError, describe
from ..models import utcnow
from ..results import Recorder
from ..runtime import BackgroundLoop, Deadline, Role
from .fallback_queue import FallbackQueue, Outcome
from .writer import OutcomeWriter

logger = logging.getLogger(__name__)

# In seconds: between looks at the queue, at most when they achieve nothing, and for one attempt.
_PAUSE, _LONGEST_PAUSE, _ATTEMPT = 1.0, 8.0, 30.0


class FallbackConsumer:
    def __init__(
        self,
        app: Celery,
        settings: Settings,
        database: Database,
        retrier: Retrier,
        fallback_queue: FallbackQueue,
        keeper: OutcomeWriter,
        recorder: Recorder,
        chords: Chords,
    ) -> None:
        self._app = app
        self._settings = settings
        self._database = database
        self._retrier = retrier
        self._fallback_queue = fallback_queue
        self._keeper = keeper
        self._recorder = recorder
        self._chords = chords
        self._pause = _PAUSE
        self._trouble = ""
        self._open = contextlib.ExitStack()
        self._connection: kombu.Connection | None = None
        self._thread = BackgroundLoop("courier", self._step, Role.SERVICE)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._thread.stop(_PAUSE)
        self._disconnect()  # which puts back a message that is in hand

    def _disconnect(self) -> None:
        self._connection = None
        try:
            self._open.close()
        except Exception:  # each transport has errors of its own
            logger.debug("Could not close the connection to the broker", exc_info=True)

    def _step(self) -> float:
        self._app.set_current()
        try:
            self._connection = self._connection or self._open.enter_context(
                self._fallback_queue.connected()
            )
            is_futile = self._round(self._connection)
        except Exception as error:
            self._complain(f"Cannot look for outcomes in {self._fallback_queue.queue.name}", error)
            self._disconnect()
            is_futile = True
        self._pause = min(self._pause * 2, _LONGEST_PAUSE) if is_futile else _PAUSE
        return self._pause

    def _round(self, connection: kombu.Connection) -> bool:
        """Give each waiting message one try. True if the database answered and took none."""
        queue, stored, failed = self._fallback_queue.queue(connection), 0, set[int]()
        while message := queue.get(no_ack=False):
            is_back = hash(message.body) in failed
            if is_back or (not stored and not failed and not self._database_answers()):
                message.requeue()
                break
            if self._deliver(message.body):
                stored += 1
            else:  # to the back, so that it blocks no other
                failed.add(hash(message.body))
                self._fallback_queue.publish(connection, message.body)
            message.ack()
        if stored:
            logger.info("Stored %d outcomes that the broker had kept.", stored)
        return bool(failed and not stored)

    def _database_answers(self) -> bool:
        try:
            Deadline(_ATTEMPT).run(partial(self._database.run, lambda c: c.scalar(sa.select(1))))
        except (SQLAlchemyError, OSError):
            return False
        return True

    def _deliver(self, body: bytes | str) -> bool:
        """Whether the message is done with."""
        try:
            outcome = self._fallback_queue.read(body)
        except (ValueError, TypeError, KeyError) as error:
            logger.error("Dropping a message that is no outcome: %r", error)
            return True
        if outcome is None:
            return True
        try:
            Deadline(_ATTEMPT).run(partial(self._retrier.try_once, partial(self._save, outcome)))
        except Exception as error:
            if self._has_expired(outcome) and self._database_answers():
                logger.critical(
                    "The %s is lost: it has expired unstored: %s", outcome, describe(error)
                )
                return True
            self._complain("An outcome that the broker keeps cannot be stored yet", error, outcome)
            return False
        if outcome.chord_id:
            self._chords.member_counted(outcome.chord_id)
        return True

    def _save(self, outcome: Outcome) -> None:
        try:
            self._keeper.save(outcome, is_late=True)
        except ValueTooLargeError as error:  # its task is long gone, and cannot fail in its place
            outcome.row = self._recorder.failure_in_place(outcome.row, error)
            self._keeper.save(outcome, is_late=True)

    def _has_expired(self, outcome: Outcome) -> bool:
        seconds, for_failures = self._settings.expires, self._settings.failure_expires
        if outcome.row["status"] == states.FAILURE and for_failures is not None:
            seconds = for_failures
        own = outcome.row.get("expires_after")
        seconds = own if isinstance(own, int | float) else seconds
        return bool(seconds) and utcnow() - outcome.date > timedelta(seconds=seconds or 0)

    def _complain(self, what: str, error: Exception, outcome: Outcome | None = None) -> None:
        level, self._trouble = logging.DEBUG if self._trouble == what else logging.WARNING, what
        logger.log(level, "%s%s: %s", what, f" (the {outcome})" if outcome else "", describe(error))
