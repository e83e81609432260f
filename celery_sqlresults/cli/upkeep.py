"""`check`, `budget` and `cleanup`."""

import sys
from datetime import timedelta

import click

from .. import operations
from ..config import durations
from ..operations import POOLS
from ..services import Services
from . import output
from .command import as_json, command


@command("check")
@as_json
def check(services: Services, as_json: bool) -> None:
    """Check settings, database and tables. Exits with 1 if the backend could not work."""
    with output.progress("Checking"):
        findings = list(operations.findings(services))
    for finding in findings:
        if as_json:
            output.json_line(finding._asdict())
        else:
            fix = f" - {finding.fix}" if finding.fix else ""
            output.line(f"{finding.level:8} {finding.check:14} {finding.message}{fix}")
    sys.exit(1 if any(finding.level == operations.ERROR for finding in findings) else 0)


@command("budget")
@click.option("--hosts", type=click.IntRange(0), default=1, help="Workers, usually one a host.")
@click.option("--concurrency", type=click.IntRange(1), help="Of each worker.")
@click.option("--pool", type=click.Choice(POOLS, case_sensitive=False))
@click.option("--clients", type=click.IntRange(0), default=0, help="Processes that read results.")
@as_json
def budget(
    services: Services,
    hosts: int,
    concurrency: int | None,
    pool: str | None,
    clients: int,
    as_json: bool,
) -> None:
    """Compare the connections that a fleet needs with the server's limit."""
    needs = dict(operations.connection_budget(services, hosts, concurrency, pool, clients))
    if as_json:
        output.json_line(needs)
    else:
        needs |= {key: "no cap" for key in needs if key.startswith("worst") and needs[key] is None}
        output.fields({name.replace("_", " "): value for name, value in needs.items()})


def duration(_ctx: object, _param: object, text: str | None) -> timedelta | None:
    if text is None:
        return None
    if not 0 < (seconds := durations.seconds_in(text) or 0) < durations.MAX_SECONDS:
        raise click.BadParameter(f"{text!r} is not a duration above zero like 90s, 15m, 2h or 7d.")
    return timedelta(seconds=seconds)


@command("cleanup")
@click.option("--dry-run", is_flag=True, help="Count, and delete nothing.")
@click.option(
    "--older-than",
    callback=duration,
    metavar="AGE",
    help="Such as 7d, in place of result_expires and result_failure_expires.",
)
@as_json
def cleanup(services: Services, dry_run: bool, older_than: timedelta | None, as_json: bool) -> None:
    """Delete expired results now."""
    lifetimes = operations.lifetimes_for(services, older_than)
    expiry = operations.expiry(services, lifetimes)
    with output.progress("Counting"):
        due = expiry.count() if dry_run or output.is_watched() else None
    if due and dry_run:
        counts = due
    else:
        total = due["tasks"] + due["groups"] if due else None
        with output.progress("Deleting", total) as advance:
            counts = expiry.run(advance)
    ages = {"cutoff": lifetimes.results, "failure_cutoff": lifetimes.failures}
    if as_json:
        cutoffs = {key: expiry.cutoff(age) if age else None for key, age in ages.items()}
        output.json_line({**counts, "dry_run": dry_run, **cutoffs})
        return
    what = "{tasks:,} tasks, {groups:,} groups and {chords:,} chords".format(**counts)
    output.line(f"{'Would delete' if dry_run else 'Deleted'} {what}.")
    for whose, age in zip(("The cut-off", "The cut-off for failures"), ages.values(), strict=True):
        if age:
            when = output.cell(expiry.cutoff(age))
            output.line(f"{whose} is {when} UTC, {durations.in_words(age)} ago.")
    if not lifetimes.results:
        output.line("result_expires is off. Give --older-than to delete by age.")
