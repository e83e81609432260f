"""What `show` and `stats` say, as plain data."""

from collections import Counter, defaultdict
from datetime import datetime
from typing import Any, NamedTuple

import sqlalchemy as sa
from celery import states

from ..db.dialects.generic import Expression
from ..encoding.digests import error_type
from ..results.filters import Filters
from ..results.requests import searched_as
from ..results.store import Store
from ..services import Services
from .access import fetch, readable, search_of
from .groups import find_chord, find_group, ids_starting
from .tasks import find_task

Report = dict[str, Any]


class Failures(NamedTuple):
    name: str | None
    error: str | None
    tasks: int


class _Total(NamedTuple):
    name: str | None
    status: str | None
    tasks: int
    timed: int
    seconds: float
    longest: float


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


def failures(services: Services, since: datetime | None = None) -> list[Failures]:
    """How many tasks failed, by name and exception, the commonest first."""
    search, columns = search_of(services), readable(services).tasks.table.c
    counts: Counter[tuple[str | None, str | None]] = Counter()
    described = search.is_described()
    if "exc_type" in columns:
        keys = [columns.exc_type, *([columns.name] if "name" in columns else [])]
        query = sa.select(sa.func.count(), *keys).group_by(*keys)
        query = query.where(columns.status == states.FAILURE, described)
        query = query.where(columns.date_done >= since) if since else query
        for count, error, *name in fetch(services, query):
            counts[name[0] if name else None, error] += count
    for hit in search.hits(
        Filters((states.FAILURE,), since),
        only=("result", "content_type", "checksum", "date_written"),
        where=sa.case((described, 0), else_=1) == 1,
    ):
        found = error_type(search.decoded(hit.row, hit.row.get("result")))
        counts[hit.row.get("name"), searched_as(found[1]) if found else None] += 1
    ranked = sorted(counts.items(), key=lambda item: (-item[1], str(item[0])))
    return [Failures(*key, count) for key, count in ranked]


def statistics(services: Services) -> Report:
    store = readable(services)
    totals = [_Total(*row) for row in fetch(services, _totals(store))]
    by_name = defaultdict(list)
    for row in totals:
        by_name[row.name].append(row)
    table, table_bytes = store.tasks.table, store.database.dialect.admin.table_bytes
    real = table.c.date_done.between(datetime(1970, 1, 1), datetime(9000, 1, 1))
    return {
        "table": str(store.tasks.ref),
        "bytes": store.database.run(lambda c: table_bytes(c, table)),
        "oldest": fetch(services, sa.select(sa.func.min(table.c.date_done)).where(real))[0][0],
        **_summary(totals),
        "names": [
            {"name": name, **_summary(by_name[name])} for name in sorted(filter(None, by_name))
        ],
        "failures": [each._asdict() for each in failures(services)],
    }


def _totals(store: Store) -> sa.Executable:
    columns, dialect = store.tasks.table.c, store.database.dialect
    keys: list[Expression] = [columns.status]
    name: Expression = sa.null()
    seconds: Expression = sa.null()
    if "name" in columns:
        keys.append(name := columns.name)
    if "date_started" in columns and "date_written" in columns:
        ours = dialect.same_instant(columns.date_done, columns.date_written)
        seconds = sa.case(
            (ours, dialect.seconds_between(columns.date_started, columns.date_written))
        )
    seconds = sa.cast(seconds, sa.Numeric(18, 6, asdecimal=False))
    timing = sa.func.count(seconds), sa.func.sum(seconds), sa.func.max(seconds)
    return sa.select(name, columns.status, sa.func.count(), *timing).group_by(*keys)


def _summary(rows: list[_Total]) -> Report:
    counts: Counter[str] = Counter()
    for row in rows:
        counts[str(row.status)] += row.tasks
    ended = counts[states.SUCCESS] + counts[states.FAILURE]
    timed = [row for row in rows if row.timed and row.status in (states.SUCCESS, states.FAILURE)]
    runs = sum(row.timed for row in timed)
    return {
        "tasks": counts.total(),
        "states": dict(counts.most_common()),
        "failure_rate": counts[states.FAILURE] / ended if ended else None,
        "mean_seconds": float(sum(row.seconds for row in timed)) / runs if runs else None,
        "longest_seconds": max((float(row.longest) for row in timed), default=None),
    }
