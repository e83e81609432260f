"""A value of the wrong type, which only SQLite stores, costs no more than its own row."""

import pytest
from celery.app.task import Context
from kombu.exceptions import DecodeError

from celery_sqlresults.results import search

from ..cli.running import objects, run

pytestmark = [pytest.mark.on("sqlite"), pytest.mark.slow]

# Values that SQLite keeps in a column of any type.
ODD_VALUES = ("'text'", "7", "x'00ff'", "CAST(x'41ff' AS TEXT)", "'2020-01-01 00:00+02:00'")


def store_odd_rows(app, database):
    """Two sound failures, and between them one with each odd value in each column."""
    request = Context(task="charge", args=[], kwargs={"order": 1}, hostname="celery@here")
    app.backend.store_result("custom", None, "WAITING")
    columns = [column.name for column in database.table().c if column.name != "id"]
    changes = [f"{column} = {value}" for column in columns for value in ODD_VALUES]
    for task_id in ("older", *map("odd {}".format, range(len(changes))), "newer"):
        app.backend.mark_as_failure(task_id, KeyError("card"), "Traceback", request)
    with database.transaction() as connection:
        for number, change in enumerate(changes):
            update = f"UPDATE celery_taskmeta SET {change} WHERE task_id = 'odd {number}'"
            connection.exec_driver_sql(update)
    return len(changes) + 3


def test_searches_and_commands_give_every_row(app, database, monkeypatch):
    monkeypatch.setattr(search, "PAGE_SIZE", 7)
    total, sound = store_odd_rows(app, database), {"older", "newer"}
    assert len(objects(app, "list --limit 0")) == total
    table = run(app, "list --limit 0")
    assert len(table.splitlines()) == total + 1 and "Its result cannot be read" in table
    for filters in (
        {"error": "KeyError"},
        {"arg": "order=1", "name": "char*", "since": "1h"},
    ):
        found = {meta["task_id"]: meta["result"] for meta in app.backend.search(**filters)}
        assert [repr(found[task_id]) for task_id in sound] == ["KeyError('card')"] * 2
    assert [meta["task_id"] for meta in app.backend.search(state="waiting")] == ["custom"]
    [counted] = objects(app, "stats")
    assert counted["tasks"] == total
    assert sum(each["tasks"] for each in counted["failures"]) == counted["states"]["FAILURE"]


def test_pages_and_metrics_give_every_row(app, database, visitor):
    total = store_odd_rows(app, database)
    pages = [visitor.get("/tasks")]
    while older := pages[-1].all("a", rel="next"):
        pages.append(visitor.get(older[0]["href"]))
    assert sum(page.listed for page in pages) == total
    assert "charge KeyError" in visitor.settled().text
    assert visitor.metrics("recent_window_seconds")["recent_tasks", "charge", "FAILURE"] > 80


@pytest.mark.parametrize("value", ["'text'", "7"])
def test_reads_and_waits_lose_only_the_odd_row(app, database, value):
    for task_id in ("sound", "odd"):
        app.backend.mark_as_done(task_id, 1)
    database.sql(f"UPDATE celery_taskmeta SET result = {value} WHERE task_id = 'odd'")
    both = app.ResultSet([app.AsyncResult("sound"), app.AsyncResult("odd")])
    sound, odd = both.get(timeout=60, propagate=False)
    assert (sound, type(odd)) == (1, DecodeError)
    assert app.backend.get_task_metas(["sound", "odd"])["sound"]["result"] == 1
