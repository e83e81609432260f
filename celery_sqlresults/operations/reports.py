"""What `show` and `stats` say, as plain data."""

from collections import Counter, defaultdict
from datetime import datetime
from typing import Any

from celery import states

from ..results import corrupt_rows
from ..results.sums import Failures as Failures
from ..results.sums import Runs, Totals
from ..services import Services
from .access import readable, sums_of
from .groups import find_chord, find_group, ids_starting
from .tasks import find_task

Report = dict[str, Any]

# A date outside these, such as MySQL's zeros or PostgreSQL's infinity, is no date of a write.
_REAL_DATES = datetime(1970, 1, 1), datetime(9000, 1, 1)


def describe_id(services: Services, id: str) -> list[Report]:
    """The task, the group and the open chord with this id, or with the one id that so begins."""
    if found := _exactly(services, id) or _exactly(services, id.strip()):
        return found
    match ids_starting(services, id.strip().removesuffix("...")):
        case [whole]:
            return _exactly(services, whole)
        case []:
            return []
        case several:
            raise ValueError(f"Several ids start with {id!r}, such as {', '.join(several[:3])}.")


def _exactly(services: Services, id: str) -> list[Report]:
    found: list[Report] = []
    if task := find_task(services, id):
        found.append({"kind": "task", **task.meta})
    for each, key, date in (
        (find_group(services, id), "taskset_id", "date_done"),
        (find_chord(services, id), "chord_id", "date_created"),
    ):
        if each:
            members = {"members": each.members, "waiting_for": each.waiting_for}
            found.append({"kind": each.kind, key: id, date: each.date, **members})
    return found


def failures(services: Services) -> list[Failures]:
    """How many tasks failed, by name and exception, the commonest first."""
    sums = sums_of(services)
    return sums.failures(sums.totals([states.FAILURE]))


def statistics(services: Services) -> Report:
    store, sums = readable(services), sums_of(services)
    totals = sums.totals()
    by_name: dict[str, Totals] = defaultdict(dict)
    for key, runs in totals.items():
        if key.name:
            by_name[key.name][key] = runs
    table_bytes = store.database.dialect.admin.table_bytes
    return {
        "table": str(store.tasks.ref),
        "bytes": store.database.run(lambda connection: table_bytes(connection, store.tasks.table)),
        "oldest": _oldest_date(services),
        **_summary(totals),
        "names": [{"name": name, **_summary(by_name[name])} for name in sorted(by_name)],
        "failures": [each._asdict() for each in sums.failures(totals)],
    }


def _oldest_date(services: Services) -> datetime | None:
    date = readable(services).tasks.table.c.date_done
    # Several rows, since on SQLite the first may hold text that only sorts like a date.
    rows = services.retrier.run(
        lambda: corrupt_rows.read(services.database, [date], date.between(*_REAL_DATES), [date], 20)
    )
    return next((row["date_done"] for row in rows if "date_done" in row), None)


def _summary(totals: Totals) -> Report:
    counts: Counter[str] = Counter()
    ended = Runs()
    for key, runs in totals.items():
        counts[str(key.state)] += runs.tasks
        if key.state in (states.SUCCESS, states.FAILURE):
            ended += runs
    return {
        "tasks": counts.total(),
        "states": dict(counts.most_common()),
        "failure_rate": counts[states.FAILURE] / ended.tasks if ended.tasks else None,
        "mean_seconds": ended.mean_seconds if ended.timed else None,
        "longest_seconds": ended.longest_seconds if ended.timed else None,
    }
