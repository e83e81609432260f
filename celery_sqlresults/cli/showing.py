"""`show`, `chords` and `stats`."""

import click

from ..operations import brief, child_ids, cut, describe_id, open_chords, statistics
from ..services import Services
from . import output
from .command import as_json, command

_MAX_LINE_CHARACTERS = 500
_MAX_LINES = 60
_MAX_FAILURES = 20


@command("show")
@click.argument("id")
@click.option("--full", is_flag=True, help="Cut nothing short.")
@as_json
def show(services: Services, id: str, full: bool, as_json: bool) -> None:
    """Show a task, a group or an open chord. The start of its id will do."""
    with output.progress("Searching"):
        found = describe_id(services, id)
    if not found:
        raise ValueError(
            f"No task, group or open chord has the id {id!r}. It may have expired, or not "
            "have run yet: database_track_sent = True records tasks as they are sent."
        )
    for item in found:
        if as_json:
            output.json_line(item)
            continue
        texts = {key: _text(key, value) for key, value in item.items()}
        short = {key: text if full or text is None else _cut(text) for key, text in texts.items()}
        output.fields(short)
        if short != texts:
            output.note("Some values are cut short. --full shows them whole.")


def _text(key: str, value: object) -> str | None:
    if key == "children":
        return "\n".join(map(output.safe, child_ids(value))) or None
    if key in ("members", "waiting_for") and isinstance(value, list):
        return "\n".join(map(output.safe, value)) or "nobody"
    if key == "result" or isinstance(value, list | tuple | dict):
        return brief(value, None)
    return value if value is None or isinstance(value, str) else output.cell(value)


def _cut(text: str) -> str:
    """Both ends stay, since a traceback's last lines say the most."""
    lines, half = text.split("\n"), _MAX_LINES // 2
    if len(lines) > _MAX_LINES + 1:
        lines[half:-half] = [f"... and {len(lines) - _MAX_LINES:,} more ..."]
    return "\n".join(cut(line, _MAX_LINE_CHARACTERS) for line in lines)


@command("chords")
@click.option("--limit", type=click.IntRange(0), default=50, show_default=True, help="0 for all.")
@as_json
def chords(services: Services, limit: int, as_json: bool) -> None:
    """List open chords, oldest first."""
    found = open_chords(services, limit + 1 if limit else None)
    shown = found[: limit or None]
    if as_json:
        for chord in shown:
            output.json_line(chord._asdict())
    elif shown:
        output.table(
            ["ID", "OPENED (UTC)", "AWAITED", "BODY"], ([*c[:2], c.waiting, c.body] for c in shown)
        )
        if len(found) > len(shown):
            output.note(f"There are more than these {limit}. Raise --limit, or give 0 for all.")
    else:
        output.line("No chord is open.")


@command("stats")
@as_json
def stats(services: Services, as_json: bool) -> None:
    """Count tasks by state, name and error. Reads the whole table."""
    with output.progress("Counting"):
        totals = statistics(services)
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
        timing = ("mean_seconds", "longest_seconds")
        rows = (
            [each["tasks"], _percent(each["failure_rate"]), *map(each.get, timing), each["name"]]
            for each in totals["names"]
        )
        output.table(["TASKS", "FAILED", "MEAN (S)", "LONGEST (S)", "NAME"], rows)
    elif not services.settings.extended:
        output.line("Names, arguments and run times are stored only with result_extended = True.")
    if failures := totals["failures"]:
        output.line()
        commonest = ([f["tasks"], f["error"], f["name"]] for f in failures[:_MAX_FAILURES])
        output.table(["FAILURES", "ERROR", "NAME"], commonest)
        if len(failures) > _MAX_FAILURES:
            output.line(
                f"... and {len(failures) - _MAX_FAILURES:,} rarer kinds, which --json gives."
            )


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.1%}"
