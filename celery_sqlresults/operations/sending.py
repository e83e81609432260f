"""Publishing failed tasks again and marking them as PENDING, so that each is sent only once."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import TypeVar

import sqlalchemy as sa
from celery import states
from kombu import Producer

from ..chords.failed import FailedChords
from ..encoding.metas import checksum
from ..models import utcnow
from ..results.store import chunks
from ..runtime import now
from ..services import Services
from .access import writable
from .calls import Refusal, publish_rebuilt
from .resuming import IDS_PER_STATEMENT, FailedTask, Resumption
from .tasks import RETRYABLE

T = TypeVar("T")

CHANGED = "it changed after this retry was asked for"
# Workers wait for the rows that a transaction has locked, so on a slow broker it commits early.
_TRANSACTION_SECONDS = 1.0
# A worker holds a chord's claim while it calls the errbacks, which as a rule takes milliseconds.
_CLAIM_WAIT_SECONDS = 5.0
_CLAIM_POLL_SECONDS = 0.05

# A row's state and dates, which every write changes.
Version = tuple[object, ...]


@dataclass(eq=False)
class Job:
    """A task to send again: with its workflow if there is a `resumption`, and otherwise alone."""

    task: FailedTask
    resumption: Resumption | None = None
    refusal: str | None = None
    is_sent: bool = False

    @property
    def later_ids(self) -> set[str]:
        steps = self.resumption.later_steps if self.resumption else ()
        return {step.id for step in steps if step.id}

    @property
    def runs_again(self) -> bool:
        """If not, only what follows is sent: it succeeded alone, or is a chord's body."""
        return self.task.state in RETRYABLE and not self.task.was_never_sent


class Sender:
    """Carries out jobs, setting `is_sent` or `refusal` on each."""

    def __init__(self, services: Services, producer: Producer) -> None:
        self._services = services
        self._producer = producer
        self._store = writable(services)

    def send(self, jobs: list[Job]) -> Iterator[None]:
        """Pauses after each transaction, where the caller may stop."""
        if all(job.refusal for job in jobs):
            return
        self._producer.connection.ensure_connection(max_retries=2, interval_start=0.2)
        self._reopen_chords(jobs)
        for job in jobs:
            if job.resumption and not (job.runs_again or job.refusal):
                self._send_what_follows(job, job.resumption)
                yield
        while left := [job for job in jobs if not (job.is_sent or job.refusal)]:
            if error := self._transaction(partial(self._send_locked, left[:IDS_PER_STATEMENT], {})):
                raise error
            yield

    def _transaction(self, work: Callable[[sa.Connection], T]) -> T:
        run = partial(self._services.database.run, work, transaction=True)
        return self._services.retrier.run(run)

    def _reopen_chords(self, jobs: list[Job]) -> None:
        """Committed before anything is sent, since a member may return at once."""
        by_chord = defaultdict(list)
        for job in jobs:
            for chord_id in job.resumption.awaited if job.resumption else ():
                by_chord[chord_id].append(job)
        for chord_id, its_jobs in by_chord.items():
            give_up_at = now() + _CLAIM_WAIT_SECONDS
            while not self._transaction(partial(self._reopen, chord_id, its_jobs)):
                if now() > give_up_at:
                    for job in its_jobs:
                        job.refusal = "a worker is still ending its chord: try again"
                time.sleep(_CLAIM_POLL_SECONDS)

    def _reopen(self, chord_id: str, jobs: list[Job], connection: sa.Connection) -> bool:
        # If another resume has sent a member, that member may have been counted already.
        self._refuse_changed(jobs, self._lock(connection, [job.task.id for job in jobs]))
        awaited = [j.resumption.awaited[chord_id] for j in jobs if j.resumption and not j.refusal]
        chords = FailedChords(self._store, self._services.hooks)
        return not awaited or chords.reopen(connection, chord_id, set().union(*awaited))

    def _send_locked(
        self, jobs: list[Job], first_seen: dict[str, Version], connection: sa.Connection
    ) -> BaseException | None:
        """The rows are locked from before their messages are sent until they are marked.

        So a second retry waits and then finds them changed, a worker's write comes after ours, and
        if this process dies each row is left as it was. If the connection is lost, this runs again
        with the same `first_seen`, and leaves alone what a worker has written in between.
        """
        versions = self._lock(connection, {i for j in jobs for i in (j.task.id, *j.later_ids)})
        unchanged = {
            id for id, found in versions.items() if first_seen.setdefault(id, found) == found
        }
        self._refuse_changed([job for job in jobs if not job.is_sent], versions)
        commit_at, error = now() + _TRANSACTION_SECONDS, None
        try:
            for job in (job for job in jobs if not (job.is_sent or job.refusal)):
                self._publish(job)
                if now() > commit_at:
                    break
        except BaseException as caught:  # those that were sent must still be marked
            error = caught
        sent = [job for job in jobs if job.is_sent]
        # A task that runs alone keeps its message, so that its workflow can be resumed later.
        alone = {
            j.task.id for j in sent if j.task.call and j.task.call.is_linked and not j.resumption
        }
        others = {id for job in sent for id in (job.task.id, *job.later_ids)} - alone
        self._mark_pending(connection, alone & unchanged, keep_message=True)
        self._mark_pending(connection, others & unchanged)
        return error

    def _publish(self, job: Job) -> None:
        row, call = job.task.row, job.task.call
        decoded = partial(self._services.reader.decode_column, row)
        # `Task.retry` sends the arguments without their masks, but the row still has them.
        stored = {"argsrepr": row.get("args_masked"), "kwargsrepr": row.get("kwargs_masked")}
        masks = {name: decoded(mask) for name, mask in stored.items() if mask}
        try:
            if call:
                call.publish(self._producer, masks, alone=job.resumption is None)
            else:
                args, kwargs = decoded(row.get("args")), decoded(row.get("kwargs"))
                publish_rebuilt(self._services.app, self._producer, row, args, kwargs, masks)
            job.is_sent = True
        except Refusal as refusal:
            job.refusal = str(refusal)

    def _send_what_follows(self, job: Job, resumption: Resumption) -> None:
        """Outside any transaction, since the next step may be a chord, which writes rows."""
        task = job.task
        call = None if task.was_never_sent else task.call
        meta = self._services.reader.meta(task.row) if call else {}
        if meta.get("unreadable") is True:
            job.refusal = "its result cannot be read"
            return
        update = sa.update(self._table).where(self._table.c.task_id == task.id)

        def mark(connection: sa.Connection) -> None:
            self._refuse_changed([job], self._lock(connection, [task.id]))
            # Its row stays a SUCCESS, so of two resumes the one that takes the message goes on.
            take = update.where(self._table.c.message.is_not(None)).values(message=None)
            if call and not (job.refusal or connection.execute(take).rowcount):
                job.refusal = CHANGED
            if not job.refusal:
                self._mark_pending(connection, job.later_ids)

        self._transaction(mark)
        if job.refusal:
            return
        try:
            if call:
                call.publish_next(meta["result"])
        except BaseException:
            self._transaction(methodcaller("execute", update.values(message=task.row["message"])))
            raise
        job.is_sent = True
        if resumption.chord_to_end:
            self._services.chords.member_counted(resumption.chord_to_end)

    @property
    def _table(self) -> sa.Table:
        return self._store.tasks.table

    def _lock(self, connection: sa.Connection, ids: Collection[str]) -> dict[str, Version]:
        """Lock the rows of the tasks that have failed, and read the versions of all."""
        tasks, versions = self._table.c, {}
        for part in chunks(sorted(ids), IDS_PER_STATEMENT):
            # An update that changes nothing is the one lock that every database has.
            connection.execute(self._update_failed(part).values(status=tasks.status))
            query = sa.select(tasks.task_id, tasks.status, tasks.date_done, tasks.date_written)
            for task_id, *version in connection.execute(query.where(tasks.task_id.in_(part))):
                versions[task_id] = tuple(version)
        return versions

    def _refuse_changed(self, jobs: list[Job], versions: dict[str, Version]) -> None:
        for job in jobs:
            planned = tuple(map(job.task.row.get, ("status", "date_done", "date_written")))
            if versions.get(job.task.id, (None, None, None)) != planned:
                job.refusal = CHANGED

    def _mark_pending(
        self, connection: sa.Connection, ids: Collection[str], *, keep_message: bool = False
    ) -> None:
        values: dict[str, object] = {"status": states.PENDING, "result": None, "traceback": None}
        values["date_done"] = values["date_written"] = utcnow()
        values["checksum"] = checksum(states.PENDING, None)
        if "message" in self._table.c and not keep_message:
            values["message"] = None
        for part in chunks(sorted(ids), IDS_PER_STATEMENT):
            connection.execute(self._update_failed(part).values(values))

    def _update_failed(self, ids: Sequence[str]) -> sa.Update:
        tasks = self._table.c
        has_failed = tasks.status.in_(sorted(RETRYABLE))
        return sa.update(self._table).where(tasks.task_id.in_(ids), has_failed)
