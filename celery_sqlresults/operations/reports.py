"""What `show` and `stats` say, as plain data."""

from collections import Counter, defaultdict
from typing import Any

from celery import states

from ..backend import DatabaseBackend
from ..chords.store import ChordStore
from ..chords.unrolling import PLACEHOLDER
from ..results.search import Search
from ..waiting.joining import leaves


def describe_id(backend: DatabaseBackend, id: str) -> list[dict[str, Any]]:
    """The task, the group and the open chord with this id, whichever exist."""
    found = []
    if backend.task_result_exists(id):
        found.append({"kind": "task", **backend.get_task_metas([id])[id]})
    if group := backend.get_group_meta(id, cache=False):
        members = [leaf.id for leaf in leaves(group["result"])]
        metas = backend.get_task_metas(members)
        found.append(
            {
                "kind": "group",
                "taskset_id": id,
                "date_done": group["date_done"],
                "members": members,
                "waiting_for": [
                    m for m in members if metas[m]["status"] not in states.READY_STATES
                ],
            }
        )
    chords = ChordStore(backend.parts.store)
    if chord := chords.chord(id):
        members = chords.members(id)
        found.append(
            {
                "kind": "chord",
                "chord_id": id,
                "date_created": chord["date_created"],
                "members": [row["task_id"] for row in members if row["task_id"] != PLACEHOLDER],
                "waiting_for": [row["task_id"] for row in members if row["awaited_by"]],
            }
        )
    return found


def statistics(backend: DatabaseBackend) -> dict[str, Any]:
    store = backend.parts.store
    totals = Search(store, backend.parts.retrier.briefly).totals()
    by_name = defaultdict(list)
    for row in totals:
        by_name[row.name].append(row)
    table_bytes = store.database.dialect.admin.table_bytes
    return {
        "table": str(store.tasks.place),
        "bytes": store.database.run(lambda c: table_bytes(c, store.tasks.table)),
        "oldest": min((row.oldest for row in totals if row.oldest), default=None),
        **_summary(totals),
        "names": [
            {"name": name, **_summary(by_name[name])}
            for name in sorted(filter(None, by_name), key=str)
        ],
    }


def _summary(rows: list[Any]) -> dict[str, Any]:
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
