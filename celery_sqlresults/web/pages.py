"""The pages that only read."""

from celery import states
from flask import abort, redirect, render_template, request
from flask.typing import ResponseReturnValue

from .. import operations
from ..operations import FilterError, StoredTask
from ..operations.groups import ids_starting
from ..operations.members import states_of, stored_members
from ..operations.metrics import count_chords
from ..operations.monitor import Monitor
from ..operations.resuming import surroundings
from ..services import Services
from . import forms
from .text import link, link_to

# A larger value is left in the database.
_LARGEST_VALUE_BYTES = 1_000_000
_LISTED = 100
_MISSING = (
    "It may have expired or been forgotten, or it may not have run yet: "
    "database_track_sent = True records tasks as they are sent."
)


class Pages:
    """The views of tasks, chords and groups."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    def tasks(self) -> ResponseReturnValue:
        services, after = self._monitor.reach(), request.args.get("after") or None
        typed = forms.typed_filters()
        try:
            filters = forms.filters(typed)
            page = operations.page(services, filters, after)
        except FilterError as fault:
            return render_template("tasks.html", typed=typed, fault=fault), 400
        for place, task in enumerate(page.tasks):
            # A long error still belongs in its row.
            if task.state == states.FAILURE and "result" in task.omitted:
                page.tasks[place] = (
                    operations.find_task(services, task.id, _LARGEST_VALUE_BYTES) or task
                )
        why = (
            operations.why_empty(services, filters) if typed and not (page.tasks or after) else None
        )
        return render_template("tasks.html", typed=typed, page=page, after=after, why_empty=why)

    def task(self, id: str) -> ResponseReturnValue:
        if not (id := forms.checked_id(id or request.args.get("id", ""))):
            return redirect(link("/tasks"))
        services = self._monitor.reach()
        for each in dict.fromkeys((id, id.strip())):
            if task := operations.find_task(services, each, largest=_LARGEST_VALUE_BYTES):
                return _task_page(services, task)
            if operations.find_chord(services, each) or operations.find_group(services, each):
                return redirect(link_to("groups", each))
        # As `show` does, take the start of an id, which is all that `list` prints of a long one.
        start = id.strip().removesuffix("...")
        match [each for each in ids_starting(services, start) if each != id]:
            case [whole]:
                return redirect(link_to("tasks", whole))
            case []:
                abort(404, f"No task is stored with the id {id}. {_MISSING}")
            case several:
                abort(404, f"Several ids start with {start}, such as {', '.join(several[:3])}.")

    def chords(self) -> str:
        services = self._monitor.reach()
        chords = operations.open_chords(services, limit=_LISTED)
        return render_template("chords.html", chords=chords, total=count_chords(services))

    def group(self, id: str) -> str:
        services, id = self._monitor.reach(), forms.checked_id(id or request.args.get("id", ""))
        saved = operations.find_chord(services, id) or operations.find_group(services, id)
        if (group := saved or stored_members(services, id)) is None:
            abort(404, f"No open chord, saved group or stored task has the group id {id}.")
        waiting = set(group.waiting_for)
        ended = [each for each in group.members if each not in waiting]
        return render_template(
            "group.html",
            group=group,
            is_saved=bool(saved),
            ended=ended,
            listed=_LISTED,
            states=states_of(services, group.waiting_for[:_LISTED] + ended[:_LISTED]),
        )


def _task_page(services: Services, task: StoredTask) -> str:
    # Following a workflow reads the whole row, which is not worth it for a huge one.
    is_followed = services.settings.extended and "result" not in task.omitted
    workflow = surroundings(services, task.id) if is_followed else None
    waiting = workflow.waiting[:_LISTED] if workflow else []
    return render_template(
        "task.html",
        task=task,
        is_ready=task.state in states.READY_STATES,
        workflow=workflow,
        listed=_LISTED,
        states=states_of(services, [step.id for step in waiting if step.id]) if waiting else {},
    )
