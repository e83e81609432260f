"""`retry`."""

import sys

import click

from ..operations import Retry, RetryReport, whole_id, why_empty
from ..services import Services
from . import output
from .command import as_json, command, filter_options, filters_from


@command("retry")
@click.argument("ids", nargs=-1, metavar="[ID]...")
@filter_options
@click.option("--resume", is_flag=True, help="Carry on each task's chain, chord and callbacks.")
@click.option("--limit", type=click.IntRange(0), default=0, help="Only the newest so many.")
@click.option("--yes", "-y", is_flag=True, help="Send all that match without asking.")
@click.option("--dry-run", is_flag=True, help="Count, and send nothing.")
@as_json
def retry(
    services: Services,
    ids: tuple[str, ...],
    resume: bool,
    limit: int,
    yes: bool,
    dry_run: bool,
    as_json: bool,
    **options: str | tuple[str, ...] | None,
) -> None:
    """Send failed or revoked tasks again, under the same ids.

    With --resume, the id of a chain's last step or of a chord's body stands for the failures
    that caused its own.
    """
    filters = filters_from(options)
    if bool(ids) == bool(filters.given()):
        raise click.UsageError("Give either ids or filters, such as --state failure --since 2h.")
    which = [whole_id(services, id) for id in ids] or filters
    job = Retry(services, which, limit=limit or None, resume=resume)
    # A task that has no message gets the options on its decorator.
    services.app.loader.import_default_modules()
    with output.progress("Counting"):
        report = job.plan()
    if report.count and (not as_json or output.is_watched()):
        for warning in report.warnings:
            output.note(warning)
    if report.count and not dry_run:
        if not (ids or yes):
            _confirm(report.count)
        total, report = report.count, RetryReport()
        try:
            with output.progress("Sending", total) as advance:
                done = 0
                for report in job.sending():
                    advance(report.count - done)
                    done = report.count
        except BaseException:
            output.note(f"Stopped after sending {_tasks(report.count)}. The rest are as they were.")
            raise
    if as_json:
        output.json_line(report.as_dict(dry_run))
    else:
        output.line(f"{'Would send' if dry_run else 'Sent'} {_tasks(report.count)}.")
        for reason, count in report.skipped.most_common():
            output.line(f"Skipped {_tasks(count)}{', each' * (count > 1)} because {reason}.")
        if not (ids or report.count or report.skipped):
            output.note(why_empty(services, job.filters or filters))
    sys.exit(1 if ids and report.skipped else 0)


def _confirm(count: int) -> None:
    if not sys.stdin.isatty():
        raise click.ClickException(f"This would send {_tasks(count)}. Add --yes to go ahead.")
    click.confirm(f"Send {_tasks(count)} again?", abort=True, err=True)


def _tasks(count: int) -> str:
    return f"{count:,} task{'s' * (count != 1)}"
