"""The overview's figures and the metrics."""

import random
import re
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
import sqlalchemy as sa

from celery_sqlresults.models import utcnow
from celery_sqlresults.operations import cached_query, monitor
from celery_sqlresults.results import sums
from tests.support.servers import wait_until

from ..fixtures.load import load
from .support import Page, Visitor, copy_row, store


def ago(**amount):
    return utcnow().replace(microsecond=0) - timedelta(**amount)


class Counts:
    """An engine callback that notes each grouped query by period, and can hold it up or fail it."""

    def __init__(self):
        self.begun, self.error = 0, None
        self.may_go_on = threading.Event()

    def __call__(self, engine):
        sa.event.listen(engine, "before_cursor_execute", self._note)

    def _note(self, _connection, _cursor, statement, *_):
        if "period_start" in statement:
            self.begun += 1
            assert self.may_go_on.wait(60)
            if self.error:
                raise self.error


@pytest.fixture
def counts(monkeypatch):
    monkeypatch.setattr(cached_query, "QUICK_SECONDS", 0)
    monkeypatch.setattr(cached_query, "_REUSE_FACTOR", 10**6)
    counts = Counts()
    yield counts
    counts.may_go_on.set()


@pytest.mark.core
@pytest.mark.oldest
def test_every_figure_links_to_its_tasks(app, database, visitor):
    store(app, "quick", name="ping", seconds=1)
    store(app, "slow", name="report", seconds=120)
    store(app, "key", KeyError(), name="bill")
    store(app, "value", ValueError(), name="bill")
    copy_row(database, "quick", [ago(minutes=40 * n) for n in range(1, 30)] + [ago(days=3)])
    copy_row(database, "key", [ago(hours=2)] * 8 + [ago(days=3), ago(days=8)])
    # As another writer leaves them: the exception's type is only inside the result.
    database.sql("UPDATE celery_taskmeta SET date_described = NULL WHERE id % 2 = 0")

    page = visitor.settled()
    assert "Succeeded 31 Failed 10 Failure rate 24.4%" in page.text
    assert "bill KeyError 9 bill ValueError 1" in page.text
    if database.kind != "generic":  # portable SQL cannot subtract times
        assert re.search(r"report 1 2\.\d min 2\.\d min ping 30 \d", page.text)
    figures = [(re.findall(r"\d+", words), href) for words, href in page.links if "since=" in href]
    counts = [(int(found[-1]), href) for found, href in figures if found and "%2C" not in href]
    assert sum(count for count, _ in counts) == 41 + 41 + 10  # the totals, the bars, the causes
    for count, href in counts:
        assert visitor.get(href).listed == count, href
    assert "Succeeded 32 Failed 11 " in visitor.settled("/?window=week").text
    assert "Succeeded 3 Failed 2 " in visitor.settled("/?window=hour").text


@pytest.mark.core
def test_first_load_is_whole_and_a_slow_count_is_reused(make_app, database, counts):
    app = make_app(result_extended=True, database_engine_callback=counts)
    copy_row(database, store(app), [ago(minutes=n / 2) for n in range(1, 2_500)])
    counts.may_go_on.set()
    visitor = Visitor(app)
    assert "Succeeded 2,500 " in visitor.get("/").text
    store(app)
    assert "Succeeded 2,500 " in visitor.get("/").text
    assert counts.begun == 1


@pytest.mark.on("sqlite")
def test_visitors_share_a_count_that_outlasts_their_requests(make_app, counts, monkeypatch):
    monkeypatch.setattr(monitor, "WINDOW_WAIT_SECONDS", 0.2)
    app = make_app(result_extended=True, database_engine_callback=counts)
    store(app)
    with ThreadPoolExecutor(4) as pool:
        for page in pool.map(lambda visitor: visitor.get("/"), [Visitor(app) for _ in range(4)]):
            assert "Counting the last day" in page.text and "Succeeded" not in page.text
            assert page.headers["Refresh"] == "1"
    counts.may_go_on.set()
    assert "Succeeded 1 " in Visitor(app).settled().text
    assert counts.begun == 1


@pytest.mark.on("sqlite")
def test_last_figures_are_shown_while_the_next_are_counted(make_app, counts, monkeypatch):
    monkeypatch.setattr(cached_query, "_REUSE_FACTOR", 0)
    app = make_app(result_extended=True, database_engine_callback=counts)
    store(app)
    counts.may_go_on.set()
    visitor = Visitor(app)
    visitor.settled()
    counts.may_go_on.clear()
    store(app)
    assert "Succeeded 1 " in visitor.get("/").text
    counts.may_go_on.set()
    wait_until(lambda: "Succeeded 2 " in visitor.get("/").text, "the new count")


@pytest.mark.on("sqlite")
def test_count_that_fails_late_is_reported_and_tried_again(make_app, counts, monkeypatch):
    monkeypatch.setattr(monitor, "WINDOW_WAIT_SECONDS", 0.5)
    app = make_app(result_extended=True, database_engine_callback=counts)
    store(app)
    visitor = Visitor(app)
    assert "Counting the last day" in visitor.get("/").text
    counts.error = sa.exc.SQLAlchemyError("the statement was cancelled")
    counts.may_go_on.set()
    wait_until(lambda: "was cancelled" in visitor.client.get("/").text, "the error")
    counts.error = None
    wait_until(lambda: "Succeeded 1 " in Page(visitor.client.get("/")).text, "the count")


@pytest.mark.core
def test_retrying_and_running_tasks_are_shown_whatever_their_age(app, database, visitor):
    store(app, "waits", TimeoutError(), state="RETRY", name="sync")
    copy_row(database, "waits", [ago(hours=3 * n) for n in range(16)])
    store(app, "runs", state="STARTED", name="report")
    store(app, result={"percent": 5}, state="PROGRESS", name="export")
    store(app, result={"percent": 9}, state="PROGRESS", name="export")
    store(app, state="PENDING", name="queued")

    page = visitor.settled("/?window=hour")
    assert "Retrying 17 Running 3 " in page.text and "queued" not in page.text
    assert "sync TimeoutError 17" in page.text and "export PROGRESS 2 report STARTED 1" in page.text
    for words, count in (("Retrying 17", 17), ("Running 3", 3), ("sync", 17), ("export", 2)):
        assert visitor.get(page.href(words)).listed == count

    def unfinished():
        metrics = visitor.metrics(("unfinished_tasks", "sync", "RETRY"))
        return {key[1:]: n for key, n in metrics.items() if key[0] == "unfinished_tasks" and n}

    others = {("sync", "RETRY"): 17, ("export", "PROGRESS"): 2}
    assert unfinished() == others | {("report", "STARTED"): 1}
    store(app, "runs", name="report")
    wait_until(lambda: unfinished() == others, "the task to stop counting")
    assert visitor.last["unfinished_tasks", "report", "STARTED"] == 0


@pytest.mark.on("postgresql")
def test_figures_follow_retries_deletions_and_late_rows(app, database, visitor):
    chance = random.Random(1)
    failures = [store(app, "model", KeyError())]
    [endless] = copy_row(database, "model", [utcnow()])
    database.sql(
        "UPDATE celery_taskmeta SET date_done = 'infinity' WHERE task_id = :id", id=endless
    )
    for _ in range(12):
        dates = [ago(minutes=chance.randrange(1200)) for _ in range(chance.randrange(1, 12))]
        failures += copy_row(database, "model", dates)
        app.backend.forget(failures.pop())
        if failures[1:]:
            store(app, chance.choice(failures[1:]), chance.choice([1, ValueError()]))
        rows = database.sql("SELECT status FROM celery_taskmeta WHERE isfinite(date_done)")
        stored = Counter(row.status for row in rows)
        figures = f"Succeeded {stored['SUCCESS']} Failed {stored['FAILURE']} "
        # A busy machine may show the last figures once more.
        wait_until(lambda figures=figures: figures in visitor.settled().text, figures)


@pytest.mark.on("sqlite")
def test_big_table_without_indexes_is_not_counted(app, database, monkeypatch):
    monkeypatch.setattr(sums, "_MAX_UNINDEXED_ROWS", 2)
    load(database, "5.5")
    visitor = Visitor(app)
    assert "too big to count without its indexes" in visitor.get("/").text
    assert visitor.metrics()["recent_complete"] == 0


@pytest.mark.core
def test_metrics(app, database, visitor):
    store(app, "quick", name="bill", seconds=10)
    store(app, name="bill", seconds=200)
    store(app, result=KeyError(), name="bill")
    copy_row(database, "quick", [ago(minutes=6), ago(days=4), ago(days=5), ago(hours=47)])
    ids_left = "ids_left_ratio", "celery_taskmeta"
    metrics = visitor.metrics("expired_rows", "recent_window_seconds", "open_chords", ids_left)
    assert metrics["up"] == metrics["recent_complete"] == 1
    counts = [metrics["recent_tasks", "bill", state] for state in ("SUCCESS", "FAILURE", "REVOKED")]
    assert counts == [2, 1, 0]
    assert (metrics["expired_rows"], metrics["expired_rows_capped"]) == (3, 0)
    assert metrics["overdue_rows"] == 2
    assert metrics["open_chords"] == metrics["oldest_chord_age_seconds"] == 0
    assert metrics[ids_left] > 0.99
    if database.kind != "generic":
        assert 104.9 < metrics["recent_run_mean_seconds", "bill", "SUCCESS"] < 150
        assert 199.9 < metrics["recent_run_max_seconds", "bill", "SUCCESS"] < 250
        size = "table_bytes", "(file)" if database.kind == "sqlite" else "celery_taskmeta"
        assert visitor.metrics(size)[size] > 8000


@pytest.mark.on("postgresql")
def test_metric_labels_are_bounded(app, visitor):
    for number in range(130):
        store(app, name=f"made-up-{number}-{'x' * 1000}")
    visitor.metrics("recent_window_seconds")
    store(app, name="add")
    metrics = visitor.metrics("recent_window_seconds")
    counts = {key[1]: n for key, n in metrics.items() if key[0::2] == ("recent_tasks", "SUCCESS")}
    assert (counts["add"], counts["(other)"], sum(counts.values())) == (1, 30, 131)
    assert max(map(len, counts)) == 200


@pytest.mark.on("sqlite")
def test_count_that_is_not_ready_is_left_out_of_the_metrics(make_app, database, counts):
    app = make_app(result_extended=True, database_engine_callback=counts)
    copy_row(database, store(app), [ago(seconds=n) for n in range(60)])
    visitor = Visitor(app)
    first = visitor.metrics()
    assert first["recent_complete"] == 0 and ("recent_tasks", "echo", "SUCCESS") not in first
    counts.may_go_on.set()
    assert visitor.metrics("recent_window_seconds")["recent_tasks", "echo", "SUCCESS"] == 61
