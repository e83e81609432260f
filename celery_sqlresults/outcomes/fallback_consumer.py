"""In a worker's main process, moves outcomes from the fallback queue into the database."""

import contextlib
import enum
import logging
from collections.abc import Callable
from datetime import timedelta
from functools import partial

from celery import Celery
from kombu import Message
from sqlalchemy.exc import SQLAlchemyError

from ..db import Database, Retrier
from ..errors import SchemaError, describe
from ..models import utcnow
from ..results import Lifetimes
from ..runtime import BackgroundLoop, Deadline, Role, now, worker_state
from . import messages
from .fallback_queue import FallbackQueue, OpenQueue
from .messages import Address, Outcome
from .writer import OutcomeWriter

logger = logging.getLogger(__name__)

_INTERVAL_SECONDS = 1.0
# While the broker or an outcome keeps failing, the interval doubles up to this.
_MAX_INTERVAL_SECONDS = 8.0
# Reading goes on this long after an outage, since other workers may still be sending.
_AFTER_OUTAGE_SECONDS = 10.0
IDLE_SECONDS = 3600.0
_DATABASE_PROBE_SECONDS = 5.0
# A store gets database_outage_timeout or this, so that a locked row cannot block the queue for
# ever. The limit doubles each time that it is met, so that a slow store ends all the same.
_MIN_STORE_SECONDS = 30.0


class _Fate(enum.Enum):
    """What became of a message."""

    DONE = enum.auto()
    NOT_OURS = enum.auto()
    FAILED = enum.auto()


class FallbackConsumer:
    """Reads the queue only with a reason: at start, around an outage, and once an hour.

    It takes no message until the database answers, so waiting uses up no deliveries.
    """

    def __init__(
        self,
        app: Celery,
        database: Database,
        retrier: Retrier,
        queue: FallbackQueue,
        writer: OutcomeWriter,
        lifetimes: Lifetimes,
        on_member_counted: Callable[[str], object],
    ) -> None:
        self._app = app
        self._database = database
        self._retrier = retrier
        self._queue = queue
        self._writer = writer
        self._lifetimes = lifetimes
        self._on_member_counted = on_member_counted
        self._store_seconds = max(retrier.outage_timeout, _MIN_STORE_SECONDS)
        self._idle_seconds = IDLE_SECONDS
        self._interval = _INTERVAL_SECONDS
        self._last_read = self._read_until = 0.0
        self._warnings: set[str] = set()
        self._connection = contextlib.ExitStack()
        self._open: OpenQueue | None = None
        self._thread = BackgroundLoop("fallback-consumer", self._step, Role.SERVICE)

    def start(self, shares_memory: bool = True) -> None:
        """Children that are spawned, and not forked, cannot tell it of an outage."""
        self._idle_seconds = IDLE_SECONDS if shares_memory else _MAX_INTERVAL_SECONDS
        # This makes for two reads: another app's worker may hold one of our messages during one.
        self._read_until = now() + _INTERVAL_SECONDS
        self._thread.start()

    def stop(self) -> None:
        self._thread.stop(_INTERVAL_SECONDS)
        self._disconnect()  # which returns a message that is being stored to the queue

    def _step(self) -> float:
        outage = worker_state.shared.last_outage
        read_until = max(self._read_until, outage and outage + _AFTER_OUTAGE_SECONDS)
        has_reason = self._last_read < read_until
        if not has_reason and now() < self._last_read + self._idle_seconds:
            self._disconnect()
            self._warnings.clear()
            return _INTERVAL_SECONDS
        self._app.set_current()
        # With no reason to expect a message, a database that has gone to sleep is not woken.
        address = self._read_address() if has_reason else self._queue.identity.last_known()
        if address is None:
            self._read_until = now() + _AFTER_OUTAGE_SECONDS
            return _INTERVAL_SECONDS
        self._last_read = now()
        try:
            self._open = self._open or self._connection.enter_context(self._queue.connect())
            is_finished = self._drain(self._open, address)
        except Exception as error:  # each transport has errors of its own
            self._warn_once(
                "Cannot read the fallback queue", f"{self._queue.name}: {describe(error)}"
            )
            self._disconnect()
            is_finished = False
        if is_finished:
            self._interval = _INTERVAL_SECONDS
        else:
            self._read_until = now()
            self._interval = min(self._interval * 2, _MAX_INTERVAL_SECONDS)
        return self._interval

    def _read_address(self) -> Address | None:
        """None if the database does not answer."""
        read = partial(self._retrier.try_once, self._queue.identity.read)
        try:
            return Deadline(_DATABASE_PROBE_SECONDS).run(read)
        except (SQLAlchemyError, SchemaError, OSError) as error:
            logger.debug("The fallback queue must wait for the database: %s", describe(error))
            return None

    def _drain(self, queue: OpenQueue, address: Address) -> bool:
        """Give each message one try. True if none of ours is left."""
        put_back, fates, held = set[int](), list[_Fate](), list[Message]()
        while message := queue.get():
            if hash(message.body) in put_back:
                held.append(message)  # so that the others come, though the queue keeps no order
                continue
            fates.append(fate := self._handle(message.body, address))
            if fate is _Fate.DONE:
                message.ack()
                continue
            put_back.add(hash(message.body))
            queue.put_back(message)
            if fate is _Fate.FAILED and not self._database.answers():
                break
        for message in held:
            queue.put_back(message)
        if stored := fates.count(_Fate.DONE):
            logger.info("Stored %d outcomes that the broker had kept.", stored)
        return _Fate.FAILED not in fates

    def _handle(self, body: bytes | str, address: Address) -> _Fate:
        try:
            outcome = messages.decode(body, address)
        except messages.NotOursError as error:
            self._warn_once(f"Leaving a message in {self._queue.name}", str(error))
            return _Fate.NOT_OURS
        if outcome is None:
            return _Fate.DONE
        store = partial(self._retrier.try_once, partial(self._writer.store_late, outcome))
        try:
            (deadline := Deadline(self._store_seconds)).run(store)
        except Exception as error:  # one outcome must not hold up the others
            if not deadline.left():
                self._store_seconds *= 2
            if self._has_expired(outcome) and self._database.answers():
                logger.critical("The %s is lost: it expired unstored: %s", outcome, describe(error))
                return _Fate.DONE
            self._warn_once("An outcome cannot be stored yet", f"the {outcome}: {describe(error)}")
            return _Fate.FAILED
        try:
            if outcome.chord_id:
                self._on_member_counted(outcome.chord_id)
        except Exception:  # the outcome is stored, and the sweep will try the chord again
            logger.exception("Cannot end chord %s.", outcome.chord_id)
        return _Fate.DONE

    def _has_expired(self, outcome: Outcome) -> bool:
        row = outcome.row
        seconds = self._lifetimes.seconds_for(row["status"], row.get("expires_after"))
        return bool(seconds) and utcnow() - outcome.date > timedelta(seconds=seconds or 0)

    def _disconnect(self) -> None:
        self._open = None
        try:
            self._connection.close()
        except Exception:  # each transport has errors of its own
            logger.debug("Could not close the connection to the broker", exc_info=True)

    def _warn_once(self, what: str, detail: str) -> None:
        logger.log(
            logging.DEBUG if what in self._warnings else logging.WARNING, "%s: %s", what, detail
        )
        self._warnings.add(what)
