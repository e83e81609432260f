"""`celery sqlresults import`."""

import click

from ..errors import describe
from ..operations import knows_settings
from ..operations.importing import DJANGO, Importer, ImportReport, open_source
from ..services import Services
from . import output
from .command import as_json, command


@command("import")
@click.option("--from", "source", required=True, help=f"{DJANGO}, or a redis:// URL.")
@click.option("--source-url", metavar="URL", help="Django's database, if it is not this one.")
@click.option("--source-timezone", metavar="ZONE", help="Django's TIME_ZONE, if USE_TZ is off.")
@click.option("--key-prefix", help="The Redis backend's global_keyprefix, if not the app's.")
@as_json
def import_(
    services: Services,
    source: str,
    source_url: str | None,
    source_timezone: str | None,
    key_prefix: str | None,
    as_json: bool,
) -> None:
    """Copy results and groups from another backend. It is safe to run again."""
    # A task's own result_expires goes into its rows.
    services.app.loader.import_default_modules()
    services.app.finalize()
    importer = Importer(
        services, open_source(services, source, source_url, source_timezone, key_prefix)
    )
    seen = 0
    try:
        with output.progress("Importing") as advance:
            for report in importer.copying():
                advance(report.seen - seen)
                seen = report.seen
    except ConnectionError as error:
        raise click.ClickException(output.safe(describe(error))) from None
    if as_json:
        output.json_line(report.as_dict())
    else:
        _summarise(report, knows_settings(services.app))


def _summarise(report: ImportReport, knows_expiry: bool) -> None:
    if not report.seen:
        output.line("The source holds no results. Check its database and, on Redis, --key-prefix.")
        return
    output.line(f"Copied {report.tasks:,} tasks and {report.groups:,} groups.")
    if report.kept:
        output.line(f"Left {report.kept:,} alone: the row here is as new, or a SUCCESS.")
    if report.details_lost:
        output.line(
            f"Left out {report.details_lost:,} details that result_serializer cannot store."
        )
    for reason, count in report.unconverted.items():
        output.line(f"Could not convert {count:,}: {reason}.")
    for id, error in report.examples.items():
        output.line(f"  {id}: {error}")
    if report.expired:
        limit = "result_expires" if knows_expiry else "one day, the default of result_expires"
        output.line(
            f"{report.expired:,} of those copied are older than {limit}. "
            "Raise it, or the next cleanup deletes them."
        )
