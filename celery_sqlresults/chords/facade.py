"""All that the backend, the outcome writer and a worker ask of chords."""

import logging
from collections.abc import Mapping, Sequence

from celery import Celery
from celery.canvas import Signature
from celery.result import ResultBase
from sqlalchemy.exc import SQLAlchemyError

from ..db import Retrier
from ..encoding import Row
from ..errors import UNREADABLE, SchemaError, describe
from ..results import Hooks, Reader, Recorder, Store
from ..results.writing import ExtraUpdate
from ..runtime import this_process, time_limits
from .bodies import Bodies
from .ending import Claims, Ending
from .failed import FailedChords
from .opening import GeneratorHeader, Opening
from .rollout import Rollout
from .store import ChordStore
from .sweeper import Sweeper

logger = logging.getLogger(__name__)

END_RETRY_SECONDS = 5.0


class Chords:
    """One app's chords in this process."""

    def __init__(
        self,
        app: Celery,
        store: Store,
        retrier: Retrier,
        reader: Reader,
        recorder: Recorder,
        hooks: Hooks,
        keeps_failed: bool,
    ) -> None:
        shared = this_process().shared
        rows = shared((ChordStore, store), lambda: ChordStore(store))
        claims = shared((Claims, store), lambda: Claims(rows))
        bodies = shared((Bodies, app), lambda: Bodies(app))
        self.rollout = rollout = shared((Rollout, store), lambda: Rollout(store))
        self._rows = rows
        self._retrier = retrier
        self._opening = Opening(app, rows, bodies, rollout, retrier, hooks)
        failed = FailedChords(store, hooks) if keeps_failed else None
        ending = Ending(app, store, rows, claims, bodies, reader, recorder, hooks, failed)
        self._ending = ending
        self._sweeper = shared(
            (Sweeper, store, app),
            lambda: Sweeper(app, store, retrier, rows, bodies, ending, rollout),
        )

    # Sending

    def open(
        self,
        chord_id: str,
        results: Sequence[ResultBase],
        body: Signature,
        polling_options: Mapping[str, object],
    ) -> None:
        """Called before any of the header is sent."""
        self._opening.open(chord_id, results, body, polling_options)

    def add(self, chord_id: str, task_ids: list[str]) -> None:
        self._opening.add(chord_id, task_ids)

    task_sent = staticmethod(GeneratorHeader.task_sent)
    header_exhausted = staticmethod(GeneratorHeader.exhausted)

    # Returning

    def count_update(self, chord_id: str, outcome: Row) -> ExtraUpdate:
        """Counts a member as part of the statement that stores its result."""
        return self._rows.count_update(chord_id, outcome)

    def count(self, chord_id: str, outcome: Row, index: int | None) -> None:
        """One attempt at counting a member, if `count_update` has not."""
        self._ending.count(chord_id, outcome, index)

    def member_counted(self, chord_id: str, carried_body: Signature | None = None) -> None:
        """End the chord if it is complete. A database error leaves that to the sweep."""
        self._sweeper.watch(chord_id)
        # Retry for at most half of what is left of the task's time limit. There is no deadline,
        # since errbacks run here and may take their time.
        seconds = min(END_RETRY_SECONDS, min(time_limits.seconds_left()) / 2)
        try:
            self._retrier.call(
                lambda: self._ending.end_if_complete(chord_id, carried_body),
                self._retrier.short_limit.at_most(seconds),
            )
        except (SQLAlchemyError, SchemaError, OSError, *UNREADABLE) as error:
            logger.warning("A chord is left to the sweep: %s", describe(error))

    def take_over(self, chord_id: str) -> None:
        """The polling task has reached a worker of ours, so counting may end the chord."""
        self._retrier.run(lambda: self._sweeper.take_over(chord_id))

    # In a worker's main process

    def start_worker(self) -> None:
        self._sweeper.start()

    def stop_worker(self) -> None:
        self._sweeper.stop()
