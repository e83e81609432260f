"""The overview's figures and the metrics."""

import random
import re
from collections import Counter
from datetime import timedelta

import pytest

from celery_sqlresults.models import utcnow
from celery_sqlresults.operations import monitor
from celery_sqlresults.results import sums
from tests.support.servers import wait_until

from ..fixtures.load import load
from .support import Visitor, copy_row, store


def ago(**amount):
    return utcnow().replace(microsecond=0) - timedelta(**amount)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(sums, "_PIECE", 10)
    monkeypatch.setattr(sums, "_PIECE_OF_FAILURES", 3)


@pytest.mark.core
def test_every_figure_links_to_its_tasks(app, database, visitor, small_pieces):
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


@pytest.mark.on("sqlite", "mariadb")
def test_big_table_is_read_once_and_a_part_is_never_shown_as_the_whole(
    make_app, database, statements, small_pieces, monkeypatch
):
    monkeypatch.setattr(monitor, "_PATIENCE", 0)
    app = make_app(result_extended=True, database_engine_callback=statements)
    copy_row(database, store(app), [ago(minutes=10 * n) for n in range(1, 100)])
    visitor, seen = Visitor(app), []
    while "Refresh" in (page := visitor.get("/")).headers:
        assert "The last day" not in page.text and "go back only to" in page.text
        [(words, href)] = [each for each in page.links if each[0].startswith("Succeeded")]
        since = re.search(r"since=(.*)Z", href)[1].replace("T", " ")
        count = "SELECT count(*) FROM celery_taskmeta WHERE date_done >= :since"
        assert words == f"Succeeded {database.scalar(count, since=since)}"
        seen.append(words)
    assert len(seen) > 2 and "Succeeded 100 " in page.text
    statements.clear()
    store(app)
    assert "Succeeded 101 " in visitor.get("/").text
    assert 1 <= len([each for each in statements if "GROUP BY" in each and "sum(" in each]) <= 2


@pytest.mark.on("postgresql")
def test_figures_follow_retries_deletions_and_late_rows(app, database, visitor, small_pieces):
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
        # A request that is short of time leaves some old sums for the next one to check.
        wait_until(lambda figures=figures: figures in visitor.settled().text, figures)


@pytest.mark.on("sqlite")
def test_big_table_without_indexes_is_not_counted(app, database, monkeypatch):
    monkeypatch.setattr(sums, "_MOST_UNINDEXED", 2)
    load(database, "5.5")
    visitor = Visitor(app)
    assert "too big to count without its indexes" in visitor.get("/").text
    assert visitor.metrics()["recent_complete"] == 0


@pytest.mark.core
def test_metrics(app, database, visitor):
    store(app, "quick", name="bill", seconds=10)
    store(app, name="bill", seconds=200)
    store(app, result=KeyError(), name="bill")
    copy_row(database, "quick", [ago(minutes=6), ago(days=4), ago(days=5)])
    ids_left = "ids_left_ratio", "celery_taskmeta"
    metrics = visitor.metrics("expired_rows", "recent_window_seconds", "open_chords", ids_left)
    assert metrics["up"] == metrics["recent_complete"] == 1
    counts = [metrics["recent_tasks", "bill", state] for state in ("SUCCESS", "FAILURE", "REVOKED")]
    assert counts == [2, 1, 0]
    assert (metrics["expired_rows"], metrics["expired_rows_capped"]) == (2, 0)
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
def test_partial_counts_are_left_out_of_the_metrics(app, database, small_pieces, monkeypatch):
    monkeypatch.setattr(monitor, "_PATIENCE", 0)
    copy_row(database, store(app), [ago(seconds=n) for n in range(60)])
    visitor = Visitor(app)
    first = visitor.metrics()
    assert first["recent_complete"] == 0 and ("recent_tasks", "echo", "SUCCESS") not in first
    assert visitor.metrics("recent_window_seconds")["recent_tasks", "echo", "SUCCESS"] == 61
