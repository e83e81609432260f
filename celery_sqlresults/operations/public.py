"""The commands as functions of an app. Their answers are what the commands print with --json."""

from collections.abc import Iterable

from celery import Celery

from ..results.filters import Arguments, Filters, Time
from . import groups, reports
from .access import services_for
from .health import findings
from .reports import Report
from .retrying import Retry


def retry(
    app: Celery,
    ids: str | Iterable[str] | None = None,
    *,
    dry_run: bool = False,
    limit: int | None = None,
    resume: bool = False,
    state: str | Iterable[str] | None = None,
    since: Time | None = None,
    until: Time | None = None,
    name: str | None = None,
    worker: str | None = None,
    queue: str | None = None,
    error: str | type[BaseException] | None = None,
    arg: Arguments | None = None,
) -> Report:
    """Send failed or revoked tasks again: by their ids, or by `search`'s filters.

    Each runs alone, unless `resume` has its chain, its chord and its callbacks go on from it.
    """
    wanted = Filters.of(
        state=state,
        since=since,
        until=until,
        name=name,
        worker=worker,
        queue=queue,
        error=error,
        arg=arg,
    )
    if (ids is not None) == bool(wanted.given()):
        raise ValueError("Give either ids or filters, such as state='FAILURE'.")
    job = Retry(services_for(app), wanted if ids is None else ids, limit=limit, resume=resume)
    return (job.plan() if dry_run else job.run()).as_dict(dry_run)


def check(app: Celery) -> list[Report]:
    """Each finding's level ("ok", "warning" or "error"), check, message and fix."""
    return [finding._asdict() for finding in findings(services_for(app))]


def show(app: Celery, id: str) -> list[Report]:
    """The task, group and open chord with this id, or with the one id that so begins."""
    return reports.describe_id(services_for(app), id)


def stats(app: Celery) -> Report:
    """Counts by state, name and error. It reads the whole table."""
    return reports.statistics(services_for(app))


def open_chords(app: Celery, limit: int | None = None) -> list[Report]:
    """The oldest first."""
    return [chord._asdict() for chord in groups.open_chords(services_for(app), limit)]
