"""Listing tasks and looking at one."""

from datetime import timedelta

import pytest
from celery import chord
from celery.result import GroupResult

from celery_sqlresults.models import utcnow

from ..fixtures.load import load
from .support import Visitor, copy_row, store

anywhere = pytest.mark.on("sqlite")


def test_failure_is_found_with_its_error_and_traceback(app, visitor):
    store(app, "fine", 5)
    store(app, "broken", KeyError("sku"), name="bill", traceback="Traceback: line 7", args=[42])
    failures = visitor.get("/tasks?state=failed")
    assert failures.listed == 1 and "KeyError: 'sku'" in failures.text
    text = visitor.get(failures.href("bill")).text
    for fact in ("FAILURE", "Traceback: line 7", "[42]", "celery@here", "Ran for"):
        assert fact in text


def test_pages_keep_their_filter_and_skip_nothing(app, database, visitor):
    earlier = utcnow().replace(microsecond=0) - timedelta(minutes=1)
    ids = {store(app, "first", name="kept"), *copy_row(database, "first", [earlier] * 60)}
    store(app, name="other")
    first = visitor.get("/tasks?name=kept")
    store(app, "meanwhile", name="kept")
    second = visitor.get(first.href("Older"))
    found = [href for page in (first, second) for words, href in page.links if words == "kept"]
    assert sorted(found) == sorted(f"/tasks/{id}" for id in ids)
    assert "other" not in second.text and "Older" not in second.text


@anywhere
@pytest.mark.parametrize("field", ["since", "until", "arg"])
def test_bad_filter_is_explained_beside_its_field(visitor, field):
    for path in ("/tasks?", "/retry?all=1&"):
        page = visitor.get(f"{path}{field}=soonish&name=kept", 400)
        [wrong] = page.all("input", **{"aria-invalid": "true"})
        assert (wrong["name"], wrong["value"]) == (field, "soonish")
        assert page.all("p", id=wrong["aria-describedby"]) and page.all("input", value="kept")


@pytest.mark.on("sqlite", "postgresql", "mariadb")
def test_nonsense_is_never_a_server_error(app, visitor):
    store(app)
    fields = ("state", "name", "error", "arg", "worker", "queue", "since", "until", "after")
    urls = [f"/tasks?{field}=" for field in fields]
    urls += ["/?window=", "/tasks/", "/groups/", "/retry?id=", "/forget?id="]
    for url in urls:
        for value in ("%00", "%ff%ed%a0%80", "9" * 400, "0001-01-01", "%25_%5C=", "%F0%9F%92%A5"):
            assert visitor.client.get(url + value).status_code < 500, url + value


@anywhere
def test_empty_pages_say_why(app):
    visitor = Visitor(app)
    assert "No results are stored yet" in visitor.get("/").text
    app.backend.get_state("makes the tables")
    assert "No task has ended in the last day" in visitor.settled().text
    assert "No results are stored yet" in visitor.get("/tasks").text
    assert "No chord is waiting" in visitor.get("/chords").text
    store(app)
    assert "No task matches" in visitor.get("/tasks?worker=elsewhere").text
    assert "may have expired" in visitor.get("/tasks/absent", 404).text


@anywhere
def test_useful_without_result_extended(make_app):
    app = make_app()
    store(app, "broken", KeyError("sku"), traceback="Traceback: line 7")
    visitor = Visitor(app)
    assert "KeyError 1" in visitor.settled().text
    failures = visitor.get(visitor.last.href("1"))
    assert "KeyError: 'sku'" in failures.text and "result_extended" in failures.text
    assert "Traceback: line 7" in visitor.get(failures.href("broken")).text
    assert "result_extended" in visitor.get("/retry?id=broken", 409).text
    assert "result_extended" in visitor.get("/tasks?name=echo", 400).text


@pytest.mark.on("sqlite", "postgresql", "mariadb")
def test_tables_of_celerys_own_backend_are_shown_and_left_alone(app, database):
    load(database, "5.5")
    tables, visitor = database.tables(), Visitor(app)
    table = database.table()
    database.sql(table.update().values(date_done=utcnow().replace(microsecond=0)))
    failed = database.scalar("SELECT count(*) FROM celery_taskmeta WHERE status = 'FAILURE'")
    assert failed and f"Failed {failed} " in visitor.settled().text
    assert "Unknown" not in visitor.last.text
    assert visitor.get("/tasks").listed == len(database.ids())
    for id in database.ids():
        visitor.get("/tasks/", query_string={"id": id})
    assert "No chord" in visitor.get("/chords").text
    assert visitor.metrics("open_chords")["up"] == 1
    assert "migrate" in visitor.submit(visitor.get("/forget?id=any"), 409).text
    assert database.tables() == tables


@anywhere
def test_masked_arguments_stay_masked(app, visitor):
    masks = {"argsrepr": "('****',)", "kwargsrepr": "{'pin': '****'}"}
    store(app, "pay", KeyError(), args=["card-4111"], kwargs={"pin": "pin-9876"}, **masks)
    assert "{'pin': '****'}" in visitor.get("/tasks/pay").text
    for url in ("/tasks", "/tasks/pay", "/retry?id=pay"):
        html = visitor.get(url).html
        assert "card-4111" not in html and "pin-9876" not in html


@anywhere
def test_progress_and_relatives(app, visitor):
    app.GroupResult(
        "batch", [app.AsyncResult("job"), app.AsyncResult(store(app, "sibling"))]
    ).save()
    children = [app.AsyncResult(store(app, "child", "young"))]
    relatives = {"parent_id": store(app, "parent", "old"), "group": "batch", "_children": children}
    store(app, "job", {"current": 1, "total": 4}, state="PROGRESS", **relatives)
    page = visitor.get("/tasks/job")
    assert "25% done" in page.text and page.all("progress", value="0.25")
    assert "'old'" in visitor.get(page.href("parent")).text
    assert "'young'" in visitor.get(page.href("child")).text
    assert (
        "Waiting for 1 task PROGRESS job 1 ended SUCCESS sibling"
        in visitor.get(page.href("batch")).text
    )
    assert "Group of 2 tasks" in visitor.get("/tasks/?id=+batch+").text
    app.backend.delete_group("batch")
    assert "Group of at least 1 task" in visitor.get(page.href("batch")).text


def test_chord_shows_what_it_waits_for(app, visitor):
    echo = app.tasks["echo"]
    chord([echo.s(1).set(task_id="one"), echo.s(2).set(task_id="two")], app.tasks["total"].s())()
    chords = visitor.get("/chords")
    assert "2 tasks" in chords.text
    page = visitor.get(chords.href("total"))
    assert "Waiting for 2 tasks" in page.text and page.href("two") == "/tasks/two"
    metrics = visitor.metrics("open_chords")
    assert metrics["open_chords"] == 1 and 0 < metrics["oldest_chord_age_seconds"] < 180


@pytest.mark.on("postgresql")
def test_huge_values_give_a_cut_view(app, visitor):
    store(app, "huge", "x" * 50_000_000)
    store(app, "long", ValueError("y" * 900_000), traceback="z" * 900_000 + "the last line")
    store(app, "deep", [list(range(100))] * 1000, args=[{"key": "v" * 900_000}])
    members = [app.AsyncResult(f"member-{n}") for n in range(100_000)]
    GroupResult("crowd", members, app=app).save()
    expected = {
        "/tasks": "50.0 MB",
        "/tasks?state=FAILURE": "ValueError: yyy",
        "/tasks/huge": "50.0 MB",
        "/tasks/long": "the last line",
        "/tasks/deep": "[0, 1, 2",
        "/groups/crowd": "and 99,900 more",
    }
    for url, words in expected.items():
        page = visitor.get(url)
        assert words in page.text and len(page.html) < 100_000, url


@anywhere
def test_unreadable_row_spoils_no_page(app, database, visitor):
    store(app, "good", "legible")
    store(app, "bad", KeyError())
    database.sql(
        "UPDATE celery_taskmeta SET result = x'ff00', exc_type = NULL WHERE task_id = 'bad'"
    )
    assert "legible" in visitor.get("/tasks").text
    assert "unreadable" in visitor.get("/tasks/bad").text
    assert "Unknown 1" in visitor.settled().text
