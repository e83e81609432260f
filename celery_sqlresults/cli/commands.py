"""The commands: their options, and how their answers are shown."""

import contextlib
import functools
import logging
import sys
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import click
from celery import states
from celery.exceptions import BackendError, ImproperlyConfigured
from celery.result import result_from_tuple
from sqlalchemy import exc

from ..backend import DatabaseBackend
from ..errors import UNREADABLE, describe
from ..operations import budget, health, reports
from ..operations import migration as admin
from ..results.expiry import Lifetimes
from ..results.search import Search
from . import output, times

COMMANDS: dict[str, click.Command] = {}

_as_json = click.option("--json", "as_json", is_flag=True, help="One JSON object a line.")
_NEEDS_EXTENDED = "Names, arguments and run times are stored only with result_extended = True."


def _command(name: str) -> Callable[[Callable[..., None]], click.Command]:
    """A command that is handed the backend, and says in one line why it failed."""

    def register(function: Callable[..., None]) -> click.Command:
        @functools.wraps(function)
        def run(**options: Any) -> None:
            # The error line below says it all; the library's own warnings would repeat it.
            logging.getLogger("celery_sqlresults.db.database").setLevel(logging.ERROR)
            try:
                function(admin.passive_backend(click.get_current_context().obj.app), **options)
            except (ImproperlyConfigured, ValueError, *UNREADABLE) as error:
                raise click.ClickException(output.safe(describe(error))) from None
            except (exc.SQLAlchemyError, BackendError) as error:
                advice = "Run `celery sqlresults check` for the fix."
                raise click.ClickException(output.safe(f"{describe(error)} - {advice}")) from None

        COMMANDS[name] = click.command(name)(run)
        return COMMANDS[name]

    return register


@_command("migrate")
@click.option("--sql", is_flag=True, help="Print the SQL and change nothing.")
def migrate(backend: DatabaseBackend, sql: bool) -> None:
    """Apply all pending schema changes, heavy ones too."""
    if sql:
        click.echo(admin.migration_sql(backend.app).rstrip() or "-- The schema is up to date.")
    else:
        admin.migrate(backend.app, output.line)
        output.line("The schema is up to date.")


@_command("check")
@_as_json
def check(backend: DatabaseBackend, as_json: bool) -> None:
    """Look for trouble. Exits with 1 if the backend could not work."""
    broken = False
    for finding in health.Health(backend).findings():
        broken |= finding.level == health.ERROR
        if as_json:
            output.json_line(finding._asdict())
        else:
            fix = f" - {finding.fix}" if finding.fix else ""
            output.line(f"{finding.level:8} {finding.check:14} {finding.message}{fix}")
    sys.exit(1 if broken else 0)


@_command("budget")
@click.option("--hosts", type=click.IntRange(0), default=1, help="Workers, usually one a host.")
@click.option("--concurrency", type=click.IntRange(1), help="Of each worker.")
@click.option("--pool", type=click.Choice(budget.POOLS, case_sensitive=False))
@click.option("--clients", type=click.IntRange(0), default=0, help="Processes that read results.")
@_as_json
def budget_(
    backend: DatabaseBackend,
    hosts: int,
    concurrency: int | None,
    pool: str | None,
    clients: int,
    as_json: bool,
) -> None:
    """Compare the connections that a fleet needs with the server's limit."""
    conf, database = backend.app.conf, backend.parts.database
    pool = pool or (conf.worker_pool if conf.worker_pool in budget.POOLS else "prefork")
    concurrency = concurrency or conf.worker_concurrency or (pool == "solo")
    if not concurrency:
        raise click.ClickException("Give --concurrency, since worker_concurrency is not set.")
    needs: dict[str, Any] = budget.estimate(
        hosts, int(concurrency), pool, clients, backend.engine_options, database.dialect.can_notify
    )
    use = backend.parts.retrier.briefly(lambda: database.run(database.dialect.admin.connection_use))
    needs["limit"], needs["in_use"] = use or (None, None)
    needs["verdict"] = budget.verdict(needs)
    if as_json:
        output.json_line(needs)
    else:
        needs |= {key: "no cap" for key in needs if key.startswith("worst") and needs[key] is None}
        output.fields({name.replace("_", " "): value for name, value in needs.items()})


@_command("cleanup")
@click.option("--dry-run", is_flag=True, help="Count, and delete nothing.")
@click.option(
    "--older-than",
    callback=times.duration,
    metavar="AGE",
    help="Such as 7d, in place of result_expires and result_failure_expires.",
)
@_as_json
def cleanup(
    backend: DatabaseBackend, dry_run: bool, older_than: timedelta | None, as_json: bool
) -> None:
    """Delete expired results now."""
    chords = backend._settings.chord_expires
    lifetimes = Lifetimes(older_than.total_seconds(), None, chords) if older_than else None
    expiry = backend._expiry(lifetimes)
    if dry_run:
        counts = expiry.count()
    elif sys.stderr.isatty():
        due = expiry.count()
        with click.progressbar(length=due["tasks"] + due["groups"], file=sys.stderr) as bar:
            counts = expiry.run(bar.update)
    else:
        counts = expiry.run()
    if as_json:
        output.json_line({**counts, "dry_run": dry_run})
        return
    what = "{tasks:,} tasks, {groups:,} groups and {chords:,} chords".format(**counts)
    output.line(f"{'Would delete' if dry_run else 'Deleted'} {what}.")
    if not (older_than or backend.expires):
        output.line("result_expires is off. Give --older-than to delete by age.")


@_command("list")
@click.option("--state", help="In any letter case.")
@click.option("--name", help="The task's name.")
@click.option("--worker", help="Such as celery@host.")
@click.option("--queue")
@click.option("--since", callback=times.moment, metavar="TIME", help="An ISO time, or such as 2h.")
@click.option("--until", callback=times.moment, metavar="TIME", help="Likewise. UTC by default.")
@click.option("--limit", type=click.IntRange(0), default=50, show_default=True, help="0 for all.")
@_as_json
def list_(backend: DatabaseBackend, limit: int, as_json: bool, **filters: Any) -> None:
    """List tasks, newest first."""
    filters = {
        key: each.strip() if isinstance(each, str) else each for key, each in filters.items()
    }
    if (state := filters["state"]) and state.upper() not in states.ALL_STATES:
        stored = list(Search(backend.parts.store, backend.parts.retrier.briefly).states())
        if state not in stored:
            filters["state"] = next((s for s in stored if s.casefold() == state.casefold()), state)
    metas = backend.search(limit=limit or None, **filters)
    if as_json:
        for meta in metas:
            output.json_line(meta)
        return
    columns = ["task_id", "status", "date_written"]
    columns += ["name", "worker", "queue"] if backend.extended_result else []
    rows = ([*(meta[key] for key in columns), _brief(meta["result"])] for meta in metas)
    output.table(["ID", "STATE", "WRITTEN (UTC)", *map(str.upper, columns[3:]), "RESULT"], rows)


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


@_command("show")
@click.argument("id")
@_as_json
def show(backend: DatabaseBackend, id: str, as_json: bool) -> None:
    """Show a task, a group or an open chord."""
    found = reports.describe_id(backend, id) or reports.describe_id(backend, id.strip())
    if not found:
        raise click.ClickException(
            output.safe(
                f"No task, group or open chord has the id {id!r}. It may have expired, or not "
                "have run yet: database_track_sent = True records tasks as they are sent."
            )
        )
    for item in found:
        if as_json:
            output.json_line(item)
            continue
        if item["kind"] == "task":
            item["result"] = repr(item["result"])
            with contextlib.suppress(TypeError, ValueError):  # then they are shown as stored
                children = (result_from_tuple(each, backend.app) for each in item["children"] or ())
                item["children"] = "\n".join(output.safe(each.id) for each in children) or None
        else:
            item["members"] = len(item["members"])
            item["waiting_for"] = "\n".join(map(output.safe, item["waiting_for"])) or "nobody"
        output.fields(item)


@_command("stats")
@_as_json
def stats(backend: DatabaseBackend, as_json: bool) -> None:
    """Count tasks by state and name. Reads the whole table."""
    totals = reports.statistics(backend)
    if as_json:
        output.json_line(totals)
        return
    output.fields(
        {
            "table": totals["table"],
            "size": totals["bytes"] and f"{totals['bytes'] / 2**20:,.1f} MiB",
            "tasks": f"{totals['tasks']:,}",
            "oldest (UTC)": totals["oldest"],
            "failure rate": _percent(totals["failure_rate"]),
        }
    )
    output.line()
    output.table(["STATE", "TASKS"], totals["states"].items())
    output.line()
    if totals["names"]:
        output.table(
            ["NAME", "TASKS", "FAILED", "MEAN (S)", "LONGEST (S)"],
            (
                [
                    n["name"],
                    n["tasks"],
                    _percent(n["failure_rate"]),
                    n["mean_seconds"],
                    n["longest_seconds"],
                ]
                for n in totals["names"]
            ),
        )
    elif not backend.extended_result:
        output.line(_NEEDS_EXTENDED)


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.1%}"
