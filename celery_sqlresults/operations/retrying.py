"""Choosing the failed and revoked tasks to send again, and reporting on them."""

import dataclasses
import itertools
import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import cached_property

from celery import states
from celery.exceptions import ImproperlyConfigured

from ..encoding import Row
from ..models import utcnow
from ..results.filters import Filters
from ..runtime import now
from ..services import Services
from .access import search_of, writable
from .calls import Refusal
from .resuming import FailedTask, Workflows
from .sending import CHANGED, Job, Sender
from .tasks import NEVER_SENT, RETRYABLE, is_an_id, why_not_retryable

_BATCH = 100
_WORKER_REPLY_SECONDS = 1.0
_MAX_NAMES = 10

_NOT_RESTORED = (
    "Of a task whose message was not kept, only the name, arguments and queue are restored. The "
    "rest of its chain, its chord, callbacks, errbacks, stamps and the options of its call are "
    "not, and do not run."
)
_REMEMBERED = (
    "Workers remember a revoked id for three hours, or until all have restarted, and revoke it "
    "again if it comes sooner."
)


@dataclasses.dataclass
class RetryReport:
    """How many tasks were or would be sent, what follows them, and why others are not sent."""

    count: int = 0
    skipped: Counter[str] = dataclasses.field(default_factory=Counter)
    revoked: int = 0  # of `count`, as are the next three
    without_message: int = 0
    left_behind: int = 0  # sent alone, though other steps wait on them
    succeeded_alone: int = 0  # not run again: only what follows them is sent
    is_resuming: bool = False
    is_complete: bool = False  # False while there may be more, as when the time ran out
    # By id, so that a step or a chord that several tasks share counts once.
    _later_steps: dict[object, str] = dataclasses.field(default_factory=dict)
    _errbacks_called: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    _failed_members: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    _resumed: set[str] = dataclasses.field(default_factory=set)

    @property
    def follows(self) -> Counter[str]:
        """The later steps that will run, by name."""
        return Counter(self._later_steps.values())

    @property
    def errbacks_called(self) -> Counter[str]:
        return Counter(itertools.chain.from_iterable(self._errbacks_called.values()))

    @property
    def warnings(self) -> list[str]:
        """What to tell the operator before anything is sent."""
        still_failed = len(set().union(*self._failed_members.values()) - self._resumed)
        sentences = (
            (self.follows, f"These will follow: {_listed(self.follows)}."),
            (
                self.errbacks_called,
                f"The failure has already called these errbacks: {_listed(self.errbacks_called)}.",
            ),
            (
                still_failed,
                f"A chord has other failed members ({still_failed:,}). Its body fails again "
                "until they are resumed too.",
            ),
            (
                self.succeeded_alone,
                f"{self.succeeded_alone:,} succeeded when retried alone, and will not run again.",
            ),
            (
                self.left_behind,
                f"This leaves a workflow behind for {self.left_behind:,} of the tasks: the rest of "
                "its chain, its chord and its callbacks run only if you resume it (--resume).",
            ),
            (self.without_message, _NOT_RESTORED),
            (self.revoked, f"{self.revoked:,} of the tasks had been revoked, and had not failed."),
            (self.revoked and not self.is_resuming, _REMEMBERED),
        )
        return [sentence for applies, sentence in sentences if applies]

    def as_dict(self, dry_run: bool) -> dict[str, object]:
        return {
            "sent": self.count,
            "skipped": dict(self.skipped),
            "revoked": self.revoked,
            "left_behind": self.left_behind,
            "follows": dict(self.follows),
            "errbacks_called": dict(self.errbacks_called),
            "warnings": self.warnings,
            "dry_run": dry_run,
        }

    def note(self, job: Job) -> None:
        if job.refusal:
            self.skipped[job.refusal] += 1
            return
        call = job.task.call
        self.count += 1
        self.revoked += job.task.state == states.REVOKED
        self.succeeded_alone += job.task.state == states.SUCCESS
        self.without_message += not (call or job.resumption)
        if job.resumption is None:
            self.left_behind += bool(call and call.later_steps)
            return
        for place, step in enumerate(job.resumption.later_steps):
            if step.name:
                self._later_steps[step.id or (job.task.id, place)] = step.name
        self._errbacks_called |= job.resumption.errbacks_called
        self._failed_members |= job.resumption.failed_members
        self._resumed |= {job.task.id, *job.later_ids}


def _listed(names: Counter[str]) -> str:
    shown = itertools.islice(names.items(), _MAX_NAMES)
    words = [name if count == 1 else f"{name} ({count:,} times)" for name, count in shown]
    return ", ".join(words) + ", and more" * (len(names) > _MAX_NAMES)


class Retry:
    """One request to send tasks again, under their own ids: alone, or to `resume` their workflows.

    It leaves alone any task that was written after `as_of`, such as by another retry.
    """

    def __init__(
        self,
        services: Services,
        which: Filters | Iterable[str],
        as_of: datetime | None = None,
        limit: int | None = None,
        *,
        resume: bool = False,
    ) -> None:
        conf = services.app.conf
        if not services.settings.extended:
            raise ImproperlyConfigured(
                "A task can be sent again only if its name and arguments were stored, which "
                "takes result_extended = True. Pass -A with an app that sets it."
            )
        if conf.task_always_eager or not conf.broker_write_url:
            raise ImproperlyConfigured(
                "Sending tasks again takes an app with a broker_url, and without task_always_eager."
            )
        writable(services)
        self.as_of = as_of or utcnow()
        self._services = services
        self._limit = limit
        self._resume = resume
        self.filters: Filters | None = None
        self._ids: list[str] = []
        if isinstance(which, Filters):
            self.filters = dataclasses.replace(which, state=which.state or tuple(sorted(RETRYABLE)))
        else:
            self._ids = list(dict.fromkeys(map(str, [which] if isinstance(which, str) else which)))

    def plan(self, seconds: float = math.inf) -> RetryReport:
        """What `run` would do, as far as can be counted in about that time."""
        report, stop_at = RetryReport(is_resuming=self._resume), now() + seconds
        for jobs in self._batches(report):
            for job in jobs:
                report.note(job)
            if now() > stop_at:
                return report
        report.is_complete = True
        return report

    def run(self) -> RetryReport:
        return deque(self.sending(), maxlen=1)[0]

    def sending(self, seconds: float = math.inf) -> Iterator[RetryReport]:
        """Send them for about that long, giving the running totals now and then."""
        report, stop_at = RetryReport(is_resuming=self._resume), now() + seconds
        yield report
        app = self._services.app
        app.backend  # noqa: B018 - sending builds it, which must not wait for our own locks
        with app.producer_or_acquire() as producer:
            sender = Sender(self._services, producer)
            for jobs in self._batches(report):
                try:
                    for _ in sender.send(jobs):
                        jobs = _note_finished(jobs, report)
                        if jobs and now() > stop_at:
                            return
                        yield report
                finally:
                    _note_finished(jobs, report)
                if now() > stop_at:
                    return
        report.is_complete = True
        yield report

    def _candidates(self) -> Iterator[Row]:
        """Without their values, which only those that have failed need."""
        search = search_of(self._services)
        if self.filters:
            hits = search.hits(self.filters, first=1000, only=())
            yield from (hit.row for hit in itertools.islice(hits, self._limit))
        for id in self._ids[: self._limit]:
            yield {"task_id": id}

    def _batches(self, report: RetryReport) -> Iterator[list[Job]]:
        candidates = self._candidates()
        planned: set[str] = set()  # the ids of the jobs so far
        following: set[str] = set()  # and of their later steps
        while rows := list(itertools.islice(candidates, _BATCH)):
            workflows = Workflows(self._services)
            ids = [row["task_id"] for row in rows if not row.get("damaged")]
            tasks = workflows.tasks(list(filter(is_an_id, ids)))
            if damaged := len(rows) - len(ids):
                report.skipped["its row cannot be read"] += damaged
            if impossible := len(ids) - len(tasks):
                report.skipped["no task has that id"] += impossible
            jobs, refused = [], []
            for task in (each for each in tasks if each.id not in planned):
                try:
                    new = self._jobs_for(task, workflows, planned, task.id in following)
                except Refusal as refusal:
                    refused.append(Job(task, refusal=str(refusal)))
                    continue
                planned.update(job.task.id for job in new)
                following.update(id for job in new for id in job.later_ids)
                jobs += new
            # A step that runs anyway, after another job, has not been left out.
            yield jobs + [job for job in refused if job.task.id not in following]

    def _jobs_for(
        self, task: FailedTask, workflows: Workflows, planned: set[str], is_following: bool
    ) -> list[Job]:
        """One for the task itself or, for a step that was never sent, one for each cause."""
        if not (self._resume and task.was_never_sent):
            return [self._job_for(task, workflows)]
        causes = [each for each in workflows.causes(task) if _is_to_resume(each)]
        if not (causes or is_following):
            return [self._checked(Job(task, workflows.resumption_from_chord(task)))]
        return [self._job_for(each, workflows) for each in causes if each.id not in planned]

    def _job_for(self, task: FailedTask, workflows: Workflows) -> Job:
        call = task.call
        if task.state is None:
            raise Refusal("no task has that id")
        if task.row.get("damaged"):
            raise Refusal("its row cannot be read")
        goes_on = self._resume and call and call.later_steps and task.state == states.SUCCESS
        if task.state not in RETRYABLE and not goes_on:
            raise Refusal(f"its state is {task.state}")
        if task.was_never_sent:
            raise Refusal(NEVER_SENT)
        if reason := task.unreadable or (None if call else why_not_retryable(task.row)):
            raise Refusal(reason)
        if call:
            call.route()  # refuses one that leads nowhere
        resumption = workflows.resumption(task, call) if call and self._resume else None
        return self._checked(Job(task, resumption))

    def _checked(self, job: Job) -> Job:
        if (written := job.task.row.get("date_written")) and written > self.as_of:
            job.refusal = CHANGED
        elif self._resume and not self._revoked_ids.isdisjoint({job.task.id, *job.later_ids}):
            raise Refusal(
                "workers still hold it or a later step as revoked, which they do for three "
                "hours or until all have restarted"
            )
        return job

    @cached_property
    def _revoked_ids(self) -> set[str]:
        """Asked of the workers. Where the broker cannot broadcast, none can have been revoked."""
        app = self._services.app
        with app.connection_for_write() as connection:
            can_broadcast = connection.supports_exchange_type("fanout")
            if not (can_broadcast and app.conf.worker_enable_remote_control):
                return set()
            connection.ensure_connection(max_retries=2, interval_start=0.2)
            inspect = app.control.inspect(timeout=_WORKER_REPLY_SECONDS, connection=connection)
            return {id for ids in (inspect.revoked() or {}).values() for id in ids}


def _is_to_resume(cause: FailedTask) -> bool:
    """False if it has been resumed already. Raises Refusal if it cannot be."""
    if cause.state is None:
        raise Refusal("the failure that caused its own has expired, or was never stored")
    if cause.state in RETRYABLE and not (cause.call or cause.unreadable):
        raise Refusal("the task whose failure caused its own has no message to resume from")
    if cause.call and cause.state not in states.READY_STATES:
        raise Refusal("the task whose failure caused its own is being retried alone: wait for it")
    return bool(cause.call) or cause.state in RETRYABLE


def _note_finished(jobs: list[Job], report: RetryReport) -> list[Job]:
    """Returns the others."""
    for job in jobs:
        if job.is_sent or job.refusal:
            report.note(job)
    return [job for job in jobs if not (job.is_sent or job.refusal)]
