"""In a worker's main process, ends the chords that counting misses, from the result rows."""

import contextlib
import json
import logging
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

from celery import Celery, signals, states
from celery.app.task import Context
from celery.worker.request import Request
from kombu import Message
from sqlalchemy.exc import SQLAlchemyError

from ..db import Retrier
from ..encoding.metas import provenance
from ..errors import UNREADABLE, SchemaError, describe
from ..models import utcnow
from ..results import Store
from ..runtime import BackgroundLoop, Deadline, Role, now
from .bodies import Bodies
from .ending import Ending
from .headers import POLLED, earlier_steps, enclosing_chords, task_options
from .opening import FIRST_SWEEP_SECONDS
from .rollout import POLLING_TASK, Rollout
from .store import Chord, ChordStore, OpenChord

logger = logging.getLogger(__name__)

SWEEP_INTERVAL_SECONDS = 1.0  # while a chord is open
IDLE_INTERVAL_SECONDS = 3600.0  # long enough for a serverless database to pause
OUTAGE_INTERVAL_SECONDS = 3.0
ERROR_INTERVAL_SECONDS = 15.0
# The slowest rescue is of a chord whose claimant died: 10 s of lease, then the grace, plus two
# sweep intervals, or 16 s. If nobody reads a polling task, it takes POLLING_TIMEOUT_SECONDS
# plus one sweep interval, or 21 s.
MAX_CHECK_INTERVAL_SECONDS = 10.0
POLLING_TIMEOUT_SECONDS = 20.0
# After a lapsed claim is voided, a holder who was only cut off has this long to take it back.
CLAIM_GRACE_SECONDS = 4.0
CLOCK_SKEW_SECONDS = 5.0
STOP_TIMEOUT_SECONDS = 3.0  # for the chord in hand
MARK_TIMEOUT_SECONDS = 1.0
BATCH_CHORDS = 200
BATCH_RESULTS = 16  # few, since each may be large


class Sweeper:
    """Sweeps at the start, and from receiving a chord's task until no chord is open."""

    def __init__(
        self,
        app: Celery,
        store: Store,
        retrier: Retrier,
        rows: ChordStore,
        bodies: Bodies,
        ending: Ending,
        rollout: Rollout,
    ) -> None:
        self._app = app
        self._store = store
        self._retrier = retrier
        self._rows = rows
        self._bodies = bodies
        self._ending = ending
        self._rollout = rollout
        self._started: datetime | None = None
        self._has_recorded_start = False
        self._is_idle = True
        self._next_sweep = 0.0
        # The chords that this worker takes part in, and when it first saw those yet to be marked.
        self._watched: set[str] = set()
        self._unmarked: dict[str, datetime] = {}
        self._thread = BackgroundLoop("sweeper", self._step, Role.SERVICE)

    def start(self) -> None:
        self._started = utcnow()
        self._has_recorded_start = False
        self._next_sweep = 0.0
        signals.task_received.connect(self._on_received)
        signals.task_revoked.connect(self._on_revoked)
        signals.task_unknown.connect(self._on_unknown)
        self._thread.start()

    def stop(self) -> None:
        self._started = None
        # To exit between a chord's claim and its close would leave the body to be sent again.
        self._thread.stop(STOP_TIMEOUT_SECONDS)
        with contextlib.suppress(SQLAlchemyError, SchemaError, OSError):
            Deadline(MARK_TIMEOUT_SECONDS).run(self._mark)  # for the next worker to find them

    # Learning of chords

    def watch(self, chord_id: str) -> None:
        """Sweep this chord until it has ended. Outside a worker's main process, do nothing."""
        if self._started is None or chord_id in self._watched:
            return
        self._unmarked.setdefault(chord_id, utcnow())
        if self._is_idle:
            self._thread.wake()

    def _on_received(self, request: Request, **_: object) -> None:
        if request.name == POLLING_TASK and request.args:
            self.watch(str(request.args[0]))
        self._watch_message(request.message)

    def _on_revoked(self, request: Context, **_: object) -> None:
        self._watch_canvas(request.group, vars(request))

    def _on_unknown(self, message: Message, **_: object) -> None:
        with contextlib.suppress(*UNREADABLE):
            self._watch_message(message)

    def _watch_message(self, message: Message) -> None:
        payload = message.payload
        if isinstance(payload, Mapping):  # task protocol 1
            self._watch_canvas(payload.get("group") or payload.get("taskset"), payload)
        else:
            self._watch_canvas(message.headers.get("group"), payload[2] or {})

    def _watch_canvas(self, group_id: object, canvas: Mapping[str, Any]) -> None:
        """A task is part of its own chord, and of those that wait for what follows it."""
        if group_id and canvas.get("chord"):
            self.watch(str(group_id))
        for chord_id in enclosing_chords([canvas.get("chord"), canvas.get("chain")]):
            self.watch(chord_id)

    def _mark(self) -> None:
        """Tag the chords just seen with our broker, which their sender may spell another way."""
        unmarked = dict(self._unmarked)
        for chord in self._rows.open_among(unmarked):
            # If the sender's clock is ahead of ours, a failure that we store would seem older
            # than the chord, and be ignored as an earlier run's.
            created = min(chord.date_created, unmarked[chord.chord_id])
            name = chord.body_task.rsplit(" @", 1)[0] + self._bodies.mark
            if (name, created) != (chord.body_task, chord.date_created):
                self._rows.change(chord.chord_id, body_task=name, date_created=created)
            self._watched.add(chord.chord_id)
        for chord_id in unmarked:
            self._unmarked.pop(chord_id, None)

    # Sweeping

    def _step(self) -> float:
        if now() >= self._next_sweep:
            self._next_sweep = now() + ERROR_INTERVAL_SECONDS  # in case the sweep raises
            self._app.set_current()
            # An idle worker is not to keep a connection open for this.
            reaper = self._store.database.reaper
            with reaper.passively() if self._is_idle else contextlib.nullcontext():
                pause = self._sweep()
            self._next_sweep = now() + pause
            self._is_idle = pause == IDLE_INTERVAL_SECONDS
        if self._is_idle and self._unmarked:
            self._is_idle = False
            self._next_sweep = now() + FIRST_SWEEP_SECONDS
        return max(self._next_sweep - now(), 0)

    def _sweep(self) -> float:
        """Returns the seconds until the next."""
        try:
            found = self._retrier.try_once(self._find)
        except (SQLAlchemyError, SchemaError) as error:
            is_outage = self._log("sweep chords", error)
            return OUTAGE_INTERVAL_SECONDS if is_outage else ERROR_INTERVAL_SECONDS
        if not self._has_recorded_start:
            self._record_start()
        checked = 0
        for chord, is_our_brokers in found.items():
            if self._started is None:  # the worker is stopping
                break
            try:
                checked += self._check(chord, is_our_brokers)
            except Exception as error:  # one chord must not keep the others waiting
                self._log(f"sweep chord {chord.chord_id}", error)
        if found:
            return 0 if checked >= BATCH_CHORDS else SWEEP_INTERVAL_SECONDS
        return IDLE_INTERVAL_SECONDS if self._has_recorded_start else ERROR_INTERVAL_SECONDS

    def _record_start(self) -> None:
        """Its error stops nothing, since on Citus this write fails while any node is down."""
        try:
            self._rollout.note_worker(self._started or utcnow())
            self._has_recorded_start = True
        except SQLAlchemyError as error:
            self._log("record that chords are counted", error)

    def _log(self, what: str, error: Exception) -> bool:
        """Returns whether it is an outage, which has a line of its own in the log, once."""
        is_outage = isinstance(error, SQLAlchemyError) and self._store.database.is_transient(error)
        level = logging.DEBUG if is_outage else logging.ERROR
        logger.log(level, "Cannot %s: %s", what, describe(error))
        return is_outage

    def _find(self) -> dict[OpenChord, bool]:
        """The open chords, and whether each is known to be of this worker's broker."""
        self._mark()
        watched = self._rows.open_among(self._watched)
        self._watched = {chord.chord_id for chord in watched}
        marked = self._rows.soonest_due(self._bodies.mark, list(self._app.tasks), BATCH_CHORDS)
        # Any worker may clear away a polled chord that db+ has ended, since that sends nothing.
        polled = self._rows.soonest_due_polled(BATCH_CHORDS)
        return dict.fromkeys(polled, False) | dict.fromkeys([*watched, *marked], True)

    def _check(self, chord: OpenChord, is_our_brokers: bool) -> bool:
        """Returns whether the chord was due, and this worker the one to check it."""
        # Its own broker's workers, who may end it, get their turn first.
        delay = 0 if is_our_brokers else 2 * SWEEP_INTERVAL_SECONDS
        if utcnow() < chord.date_due + timedelta(seconds=delay):
            return False
        if chord.claim:  # it has lapsed
            return self._rows.reschedule(chord.chord_id, CLAIM_GRACE_SECONDS)
        age = (utcnow() - chord.date_created).total_seconds()
        interval = min(max(age / 2, FIRST_SWEEP_SECONDS), MAX_CHECK_INTERVAL_SECONDS)
        if has_won := self._rows.reschedule(chord.chord_id, interval):
            self._recount(chord.chord_id, is_our_brokers)
        return has_won

    def take_over(self, chord_id: str) -> None:
        """From the polling task. This also runs in a pool's child."""
        self._rows.remove(chord_id, POLLED)
        self._recount(chord_id, is_our_brokers=True)

    def _recount(self, chord_id: str, is_our_brokers: bool) -> None:
        """Count the members whose result rows show that they have finished, and end the chord."""
        awaited = self._rows.awaited(chord_id)
        if (chord := self._rows.chord(chord_id)) is None:
            return
        left = awaited.keys() - self._count_finished(chord, awaited)
        try:
            if POLLED in left:
                if self._check_polled(chord, is_complete=left == {POLLED}) and is_our_brokers:
                    self.take_over(chord_id)
            elif is_our_brokers:
                if chord["body_task"] is None:  # it was hidden, and is to be swept again
                    name = self._bodies.columns(self._bodies.load(chord)[0])["body_task"]
                    self._rows.change(chord_id, body_task=name)
                self._ending.end_if_complete(chord_id)
        except UNREADABLE as error:
            level = logging.ERROR if is_our_brokers else logging.DEBUG
            logger.log(level, "Cannot read the body of chord %s: %s", chord_id, error)

    def _count_finished(self, chord: Chord, awaited: Mapping[str, datetime | None]) -> set[str]:
        header = json.loads(chord["header"])
        earlier = {id: steps for id, steps in earlier_steps(header) if id in awaited}
        stored = self._rows.result_states(set(awaited).union(*earlier.values()))
        finished = []  # each member, with the task whose outcome is its own
        for task_id, sent_again in awaited.items():
            if task_id in stored and stored[task_id].status == states.SUCCESS:
                finished.append((task_id, task_id))
                continue
            for step in (task_id, *earlier.get(task_id, ())):
                sent = sent_again or chord["date_created"]
                if step in stored and stored[step].has_failed_since(sent):
                    finished.append((task_id, step))
                    break
        counted = set()
        for start in range(0, len(finished), BATCH_RESULTS):
            batch = dict(finished[start : start + BATCH_RESULTS])
            rows = self._store.tasks.read_many(batch.values(), only_ready=True)
            for task_id, source in batch.items():
                if row := rows.get(source):
                    row = {**row, "task_id": task_id, "content_type": provenance(row)[0]}
                    self._rows.count(chord["chord_id"], row)
                    counted.add(task_id)
        return counted

    def _check_polled(self, chord: Chord, is_complete: bool) -> bool:
        """Decide about a polled chord, and return whether counting should take it over.

        If its body has begun, db+ has ended it, so it is deleted. Otherwise nothing happens until
        all members have been done for POLLING_TIMEOUT_SECONDS. It is then taken over if only our
        workers can have run them, and else hidden from the sweep and from listings.
        """
        chord_id = chord["chord_id"]
        body, _ = self._bodies.load(chord)
        # A date from db+ may be in any zone, so it counts only once db+ could have sent the body.
        if any(
            stored.status != states.PENDING
            and stored.date >= chord["date_created"]
            and (stored.was_written_by_us or is_complete)
            for stored in self._rows.result_states(task_options(body)).values()
        ):
            self._rows.delete(chord_id)
            return False
        if not is_complete or not (members := self._rows.members(chord_id)):
            return False
        completed = max(member.date_done or chord["date_created"] for member in members)
        timeout = completed + timedelta(seconds=POLLING_TIMEOUT_SECONDS)
        if utcnow() < timeout:
            self._rows.change(chord_id, date_due=min(timeout, chord["date_due"]))
            return False
        since = self._rollout.counting_since()
        stored = self._rows.result_states([member.task_id for member in members])
        if (
            since
            and completed > since - timedelta(seconds=CLOCK_SKEW_SECONDS)
            and all(each.was_written_by_us for each in stored.values())
        ):
            return True
        # A worker on db+ may have sent a body that ignores its result. If not, the polling task
        # has yet to reach a worker, and one of ours will need the rows.
        self._rows.change(chord_id, body_task=None)
        return False
