"""Following a failure through its workflow: back to its causes, and on to the steps that wait.

Nothing here writes or sends.
"""

import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import sqlalchemy as sa
from celery import states
from celery.utils.functional import maybe_list

from ..chords.bodies import Bodies
from ..chords.failed import ChordState, FailedChords
from ..chords.headers import earlier_steps
from ..encoding import Row
from ..errors import UNREADABLE
from ..results import corrupt_rows, messages
from ..results.store import chunks
from ..results.workflows import Step, steps_of
from ..services import Services
from .access import readable
from .calls import Call, Refusal
from .groups import has_chord_tables
from .tasks import RETRYABLE

T = TypeVar("T")

IDS_PER_STATEMENT = 100
_NOT_NEEDED = ("traceback", "children", "stamps")
_NO_OUTCOME = (None, states.PENDING)


@dataclass
class FailedTask:
    """A task's row, with what its column `message` holds. It may have been retried since."""

    row: Row
    call: Call | None = None
    caused_by: str | None = None  # an earlier step of its chain, if it was never sent
    unreadable: str | None = None  # why its message cannot be used, if it has one
    # The chords whose failure kept it from running, and when each failed.
    failed_chords: dict[str, datetime] = field(default_factory=dict)

    @property
    def id(self) -> str:
        return self.row["task_id"]

    @property
    def state(self) -> str | None:
        """None if it has no row."""
        return self.row.get("status")

    @property
    def was_never_sent(self) -> bool:
        return bool(self.caused_by or self.failed_chords)


@dataclass
class Resumption:
    """What must change for a workflow to go on from one task, and what the operator should know."""

    later_steps: list[Step] = field(default_factory=list)
    # By the id of each chord to reopen, the members that it is to wait for again.
    awaited: dict[str, set[str]] = field(default_factory=dict)
    # A chord in which no member is to run again, so that nobody else would end it.
    chord_to_end: str | None = None
    # The names of the errbacks that have been called, by the id of the task or chord that failed.
    errbacks_called: dict[str, list[str]] = field(default_factory=dict)
    # By the id of each chord, all of its members that have failed and not succeeded since.
    failed_members: dict[str, list[str]] = field(default_factory=dict)


class Workflows:
    """Reads failed tasks and their chords. It caches them, so make a new one for each batch."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._store = readable(services)
        self._failed_chords = FailedChords(self._store, services.hooks)
        self._tasks: dict[str, FailedTask] = {}
        self._states: dict[str, str | None] = {}
        self._chord = cache(self._read_chord)
        self._failed_members = cache(self._read_failed_members)

    def tasks(self, ids: Collection[str]) -> list[FailedTask]:
        def read(part: Sequence[str]) -> list[Row]:
            table = self._store.tasks.table  # at each attempt, since its columns may have changed
            columns = [column for column in table.c if column.key not in _NOT_NEEDED]
            return corrupt_rows.read(self._services.database, columns, table.c.task_id.in_(part))

        for part in chunks([id for id in ids if id not in self._tasks], IDS_PER_STATEMENT):
            rows = {row["task_id"]: row for row in self._services.retrier.run(partial(read, part))}
            chords = {}
            if has_chord_tables(self._store):
                chords = self._run(partial(self._failed_chords.with_bodies, task_ids=part))
            for id in part:
                self._tasks[id] = self._task(rows.get(id, {"task_id": id}), chords.get(id, {}))
        return [self._tasks[id] for id in ids]

    def _task(self, row: Row, failed_chords: dict[str, datetime]) -> FailedTask:
        task = FailedTask(row)
        try:
            kept = messages.read(row, self._services.hooks.decode)
            if isinstance(kept, messages.Message):
                task.call = Call(self._services.app, kept)
            elif kept and task.state in RETRYABLE:
                task.caused_by = kept.task_id
        except UNREADABLE:
            task.unreadable = "its message cannot be read"
        except Refusal as refusal:
            task.unreadable = str(refusal)
        if task.state in (*_NO_OUTCOME, *RETRYABLE):
            # Under a fixed id it may have failed both by itself and by a chord. The later counts.
            since = task.call.message.date_failed if task.call else datetime.min
            task.failed_chords = {id: date for id, date in failed_chords.items() if date > since}
        return task

    def states(self, ids: Collection[str]) -> dict[str, str | None]:
        """None for a task that has no row."""
        tasks = self._store.tasks.table.c
        for part in chunks([id for id in ids if id not in self._states], IDS_PER_STATEMENT):
            query = sa.select(tasks.task_id, tasks.status).where(tasks.task_id.in_(part))
            found = self._run(partial(_all, query))
            self._states |= dict.fromkeys(part) | {row.task_id: row.status for row in found}
        return {id: self._states[id] for id in ids}

    def _read_chord(self, chord_id: str) -> ChordState | None:
        return self._run(partial(self._failed_chords.state, chord_id=chord_id))

    def _read_failed_members(self, chord: ChordState) -> list[str]:
        return [id for id, state in self.states(chord.failed).items() if state != states.SUCCESS]

    def _run(self, work: Callable[[sa.Connection], T]) -> T:
        return self._services.retrier.run(partial(self._services.database.run, work))

    def causes(self, task: FailedTask) -> list[FailedTask]:
        """For a task that was never sent, those whose own failures kept it from running.

        They may have expired or been retried since.
        """
        found, seen, waiting = [], {task.id}, [task]
        while waiting:
            earlier = [id for id in dict.fromkeys(self._just_before(waiting)) if id not in seen]
            seen.update(earlier)
            tasks = self.tasks(earlier)
            waiting = [each for each in tasks if each.was_never_sent]
            found += [each for each in tasks if not each.was_never_sent]
        return found

    def _just_before(self, tasks: list[FailedTask]) -> Iterator[str]:
        yield from (task.caused_by for task in tasks if task.caused_by)
        for chord_id in dict.fromkeys(id for task in tasks for id in task.failed_chords):
            if chord := self._chord(chord_id):
                yield from self._stored_failures(chord_id, chord.failed)
                # A resume that was stopped leaves the chord waiting for members it did not send.
                awaited = self.states(chord.awaited)
                yield from (id for id, state in awaited.items() if state in RETRYABLE)

    def _stored_failures(self, chord_id: str, members: list[str]) -> Iterator[str]:
        """Celery stores nothing for the steps after a revoked or an unregistered one.

        So in place of a member that has no outcome, this gives the earlier step that has.
        """
        found = self.states(members)
        unstored = [id for id in members if found[id] in _NO_OUTCOME]
        yield from (id for id in members if found[id] not in _NO_OUTCOME)
        if unstored and (row := self._run(partial(self._failed_chords.row, chord_id=chord_id))):
            before = dict(earlier_steps(json.loads(row["header"])))
            for member in unstored:
                steps = self.states(before.get(member, ()))
                yield next((id for id, state in steps.items() if state in RETRYABLE), member)

    def resumption(self, task: FailedTask, call: Call) -> Resumption:
        """Raises Refusal if the workflow cannot go on from this task."""
        steps = [step for step in call.later_steps if step.id != task.id]
        self._refuse_if_begun(steps, call.message.date_failed)
        plan = Resumption(steps)
        # Celery calls no errback for a task that was revoked, or that the worker did not know.
        if task.state != states.REVOKED and task.row.get("exc_type") != "NotRegistered":
            plan.errbacks_called[task.id] = _names(call.links.get("errbacks"))
        if call.chord_id:
            self._add_chord(plan, call.chord_id, call.links["chord"], {task.id})
            if task.state == states.SUCCESS:  # it was retried alone, and that result will do
                plan.awaited[call.chord_id].clear()
                plan.chord_to_end = call.chord_id
        self._add_later_chords(plan)
        return plan

    def resumption_from_chord(self, task: FailedTask) -> Resumption:
        """For a chord that failed and has no failed member now, as when its body was refused."""
        for chord_id in task.failed_chords:
            chord = self._chord(chord_id)
            if not chord or chord.awaited or self._failed_members(chord):
                continue
            if row := self._run(partial(self._failed_chords.row, chord_id=chord_id)):
                try:
                    body, _ = Bodies(self._services.app).load(row)
                except UNREADABLE:
                    raise Refusal("its chord's body cannot be read") from None
                plan = Resumption(list(steps_of(body)), chord_to_end=chord_id)
                self._refuse_if_begun(plan.later_steps, task.failed_chords[chord_id])
                self._add_chord(plan, chord_id, body, set())
                self._add_later_chords(plan)
                return plan
        raise Refusal("nothing before it is left to resume")

    def _add_later_chords(self, plan: Resumption) -> None:
        """Those that wait for the later steps."""
        # A group that is itself a later step becomes a chord only when its turn comes.
        not_yet_open = {step.id for step in plan.later_steps if step.name is None}
        for step in plan.later_steps:
            if step.id and step.name and step.chord_id and step.chord_id not in not_yet_open:
                self._add_chord(plan, step.chord_id, step.options["chord"], {step.id})
        for chord_id, awaited in plan.awaited.items():
            chord = self._chord(chord_id)
            if awaited and chord and not any(id in chord.members for id in awaited):
                raise Refusal("it replaced a member of a chord, but under an id of its own")

    def _add_chord(
        self, plan: Resumption, chord_id: str, body: Mapping[str, Any], awaited: set[str]
    ) -> None:
        if (chord := self._chord(chord_id)) is None:
            raise Refusal("its chord has ended or expired, or was not kept when it failed")
        plan.awaited.setdefault(chord_id, set()).update(awaited)
        plan.failed_members[chord_id] = self._failed_members(chord)
        if not chord.awaited:  # or else it has yet to fail
            plan.errbacks_called[chord_id] = _names(body["options"].get("link_error"))

    def _refuse_if_begun(self, steps: list[Step], since: datetime) -> None:
        names = {step.id: step.name for step in steps if step.id and step.name}
        found = self.states(names)
        begun = [id for id in found if found[id] not in (*_NO_OUTCOME, *RETRYABLE)]
        begun += [
            later.id
            for later in self.tasks([id for id in found if found[id] == states.FAILURE])
            if later.call and later.call.message.date_failed > since
        ]
        if begun:
            raise Refusal(f"a later step, {names[begun[0]]}, has begun")


def _names(signatures: object) -> list[str]:
    return [str(signature["task"]) for signature in maybe_list(signatures) or ()]


def _all(query: sa.Executable, connection: sa.Connection) -> list[sa.Row[tuple[str, str]]]:
    return list(connection.execute(query))


class Surroundings(NamedTuple):
    """A task's place in a failed workflow, for its page."""

    waiting: list[Step]  # the tasks that follow it
    causes: list[FailedTask]
    can_resume: bool


def surroundings(services: Services, task_id: str) -> Surroundings:
    workflows = Workflows(services)
    [task] = workflows.tasks([task_id])
    if task.was_never_sent:
        causes = workflows.causes(task)
        can_resume = task.state in RETRYABLE or any(each.state in RETRYABLE for each in causes)
        return Surroundings([], causes, can_resume)
    waiting = [step for step in task.call.later_steps if step.name] if task.call else []
    return Surroundings(waiting, [], bool(waiting) and task.state in states.READY_STATES)
