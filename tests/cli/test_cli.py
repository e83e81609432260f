import json
import os
import pty
import subprocess
import sys
from datetime import datetime, timedelta

import click
import pytest
from celery.app.task import Context
from celery.bin.celery import celery as celery_command
from celery.exceptions import ImproperlyConfigured
from click.testing import CliRunner

from celery_sqlresults import migrate
from celery_sqlresults.cli.upkeep import duration
from celery_sqlresults.models import utcnow
from celery_sqlresults.results import search, times
from tests.conftest import app_for
from tests.fixtures.load import load
from tests.results.test_expiry import age, fill
from tests.schema.conftest import limited_url  # noqa: F401
from tests.schema.test_schema import DDL
from tests.support.fleet import celery
from tests.support.servers import PgBouncer, Postgres, free_port

CONTROL = "\x1b[2J\x9b\u202e\r"


def run(app, line, status=0):
    app.config_from_object({})  # Celery's loader would otherwise look for a celeryconfig module
    arguments = line.split() if isinstance(line, str) else line
    result = CliRunner().invoke(celery_command, ["-A", app, "sqlresults", *arguments])
    if not isinstance(result.exception, SystemExit | None):
        raise result.exception
    assert result.exit_code == status, result.output
    return result.output


def objects(app, line, status=0):
    return [json.loads(each) for each in run(app, f"{line} --json", status).splitlines()]


def findings(app, status=0):
    return {each["check"]: each for each in objects(app, "check", status)}


@pytest.fixture
def filled(make_app, database):
    app = make_app(result_extended=True)

    def request(name, **fields):
        return Context(
            task=name, args=[1], hostname="w@h", delivery_info={"routing_key": "q"}, **fields
        )

    parent = request("add", _sqlresults_started=utcnow() - timedelta(seconds=2))
    parent.children.append(app.AsyncResult("bad"))
    app.backend.mark_as_done("old", 1, request("add"))
    age(database, 5)
    app.backend.mark_as_done("good", {"n": 1}, parent)
    app.backend.mark_as_failure(
        "bad", KeyError("boom"), "line 1\nline 2", request("div", parent_id="good")
    )
    app.backend.store_result("busy", None, "Half-Way", request=request("div"))
    return app


def test_list_filters(filled):
    expected = {
        "": ["busy", "bad", "good", "old"],
        "--state success": ["good", "old"],
        "--state HALF-WAY": ["busy"],
        "--name div --limit 1": ["busy"],
        "--worker w@h --queue q --since 2h": ["busy", "bad", "good"],
        "--until 2h": ["old"],
        "--until 2001-01-01": [],
        "--name x';--%": [],
    }
    listed = {
        line: [each["task_id"] for each in objects(filled, f"list {line}")] for line in expected
    }
    assert listed == expected
    assert "KeyError('boom')" in run(filled, "list").splitlines()[2]


def test_search_pages_by_key_through_ties_and_undated_rows(
    make_app, database, statements, monkeypatch
):
    monkeypatch.setattr(search, "PAGE_SIZE", 4)
    backend = make_app(database_engine_callback=statements).backend
    fill(database, backend, 19)
    database.sql("UPDATE celery_taskmeta SET date_done = NULL WHERE id <= 6")
    statements.clear()
    found = backend.search()
    assert next(found)["task_id"] == "t18"
    assert (len(statements), backend.pool_stats()["busy"]) == (1, 0)
    assert [meta["task_id"] for meta in found] == [f"t{n}" for n in reversed(range(18))]
    with pytest.raises(ImproperlyConfigured, match="result_extended"):
        backend.search(name="add")


def test_show_a_task_a_group_and_a_chord(filled):
    app = filled
    [bad] = objects(app, "show bad")
    assert (bad["parent_id"], bad["args"], bad["result"]["exc_type"]) == ("good", [1], "KeyError")
    assert ["children", "bad"] in [line.split() for line in run(app, "show good").splitlines()]
    assert "line 2" in run(app, "show bad")
    members = [app.AsyncResult("good"), app.AsyncResult("busy")]
    app.GroupResult("g", members).save()
    app.backend.apply_chord(("c", members), app.tasks["echo"].s())
    app.backend.mark_as_done("good", 1, Context(id="good", group="c", chord={"task": "echo"}))
    for each in "gc":
        assert objects(app, f"show {each}")[0]["waiting_for"] == ["busy"]
        assert "busy" in run(app, f"show {each}")
    assert "database_track_sent" in run(app, "show nothing", status=1)
    assert findings(app)["chords"]["message"] == "1 still open"


def test_stats(filled, kind):
    [stats] = objects(filled, "stats")
    assert stats["states"] == {"SUCCESS": 2, "FAILURE": 1, "Half-Way": 1}
    assert stats["failure_rate"] == pytest.approx(1 / 3)
    assert utcnow() - datetime.fromisoformat(stats["oldest"][:-1]) > timedelta(hours=4)
    assert stats["oldest"].endswith("Z")
    assert stats["failures"] == [{"name": "div", "error": "KeyError", "tasks": 1}]
    add, div = stats["names"]
    assert (add["name"], add["tasks"], div["failure_rate"], div["mean_seconds"]) == (
        "add",
        2,
        1,
        None,
    )
    if kind != "generic":
        assert 2 <= add["mean_seconds"] < 60
    if kind in ("postgresql", "mariadb"):
        assert stats["bytes"] > 0
    assert "33.3%" in run(filled, "stats")


@pytest.mark.on("sqlite")
def test_stored_text_sends_no_control_codes(make_app):
    app = make_app(result_extended=True)
    request = Context(task=CONTROL, hostname=CONTROL, args=[CONTROL])
    app.backend.store_result(CONTROL, CONTROL, CONTROL, CONTROL, request)
    for line in (["list"], ["stats"], ["show", CONTROL], ["list", "--json"]):
        text = run(app, line)
        assert "[2J" in text
        assert text.replace("\n", "").isprintable()


def test_cleanup(filled, database):
    assert objects(filled, "cleanup")[0]["tasks"] == 0
    assert run(filled, "cleanup --older-than 2h --dry-run").startswith("Would delete 1 tasks")
    assert "old" in database.ids()
    assert run(filled, "cleanup --older-than 2h").startswith("Deleted 1 tasks")
    assert database.ids() == {"good", "bad", "busy"}


@pytest.mark.on("sqlite")
def test_cleanup_shows_progress_on_a_terminal(backend, database):
    fill(database, backend, 3)
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "celery", "--result-backend", f"sqlresults+{database.url}"]
    command += ["sqlresults", "cleanup", "--older-than", "1d"]
    subprocess.run(command, stdout=theirs, stderr=theirs, check=True)
    assert b"100%" in os.read(ours, 9999)


def test_only_migrate_issues_ddl(make_app, database, statements):
    app = make_app(database_engine_callback=statements)
    for line in ("list", "show t", "stats", "cleanup"):
        [message] = run(app, line, status=1).splitlines()
        assert "celery sqlresults migrate" in message
    assert findings(app)["schema"]["level"] == "warning"
    assert findings(make_app(database_auto_migrate=False), status=1)["schema"]["level"] == "error"
    assert "usual" in run(app, "budget --concurrency 2")
    assert "CREATE TABLE celery_taskmeta" in run(app, "migrate --sql")
    assert (statements.starting(*DDL), database.tables()) == ([], set())
    assert run(app, "migrate").endswith("up to date.\n")
    assert {each["level"] for each in findings(app).values()} == {"ok"}


@pytest.mark.on("postgresql", "mariadb")
def test_check_finds_pending_changes_scarce_ids_and_missing_cleanup(app, database, kind):
    load(database)
    assert app.backend
    age(database, 72)
    name = "task_id_sequence" if kind == "mariadb" else "'task_id_sequence'"
    database.sql(f"SELECT setval({name}, 2000000000)")
    found = findings(app)
    assert [found[each]["level"] for each in ("heavy", "ids", "expiry")] == ["warning"] * 3
    assert ("93%" in found["ids"]["message"], "migrate" in found["ids"]["fix"]) == (True, True)
    database.sql(f"SELECT setval({name}, 2147483647)")
    assert findings(app, status=1)["ids"]["level"] == "error"
    assert "blocks its" in run(app, "migrate")
    assert findings(app)["ids"]["level"] == "ok"


@pytest.mark.on("postgresql", "mariadb")
def test_check_names_missing_rights(app, limited_url, database):  # noqa: F811
    load(database)
    reader = app_for(limited_url("SELECT"), database_short_lived_sessions=True)
    assert "may not" in findings(reader, status=1)["schema"]["message"]
    migrate(app)
    fix = findings(app_for(limited_url("SELECT, INSERT, UPDATE")), status=1)["rights"]["fix"]
    assert (fix.count("DELETE on"), "INSERT" in fix) == (4, False)


def test_check_notices_a_pooler_and_budget_reads_the_real_limit(private):
    server = private(Postgres, max_connections=53)
    app = app_for(private(PgBouncer, server).url)
    migrate(app)
    assert findings(app)["notifications"]["level"] == "warning"
    [needs] = objects(app_for(server.url), "budget --hosts 4 --concurrency 8 --clients 3")
    assert (needs["usual"], needs["worst"], needs["usual_during_deploy"]) == (38, 234, 76)
    assert (needs["limit"], needs["in_use"] > 0) == (50, True)
    assert "does not fit during a rolling deploy" in needs["verdict"]


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("sqlresults+mysql+pymysql://u:hunter2@127.0.0.1:{port}/d", "Can't connect"),
        ("sqlresults+sqlite:////no/such/folder/results.db", "folder /no/such/folder does not"),
        ("sqlresults+mysql+pymysql://u:hunter2@127.0.0.1:{port}", "names no database"),
        ("postgresql://u:hunter2@127.0.0.1:{port}/d", "sqlresults+postgresql://"),
        ("cache+memory://", "not a database"),
    ],
)
def test_expected_failure_is_one_line(url, words):
    done = celery("--result-backend", url.format(port=free_port()), "sqlresults", "list")
    [line] = (done.stdout + done.stderr).splitlines()
    assert (done.returncode, words in line, "hunter2" in line) == (1, True, False)


@pytest.mark.parametrize(
    ("typed", "seconds"), [("90s", 90), (" 2H ", 7200), ("1.5 days", 129600), ("1h30m", 5400)]
)
def test_durations(typed, seconds):
    assert duration(None, None, typed).total_seconds() == seconds


@pytest.mark.parametrize("typed", ["7", "0d", "-1d", "1M", "1mo", "1,5h", "", "9" * 30 + "d"])
def test_unclear_durations_are_refused(typed):
    with pytest.raises(click.BadParameter):
        duration(None, None, typed)


@pytest.mark.parametrize(
    "typed",
    [
        "2026-03-01",
        "2026-03-01 00:00",
        "2026-03-01t09:00+09:00",
        "2026-03-01 00:00:00 UTC",
        "2026/03/01",
        "2026/3/1 0:00",
        "2026.03.01",
        "20260301",
        "1 Mar 2026",
        "March 1, 2026",
        "2026-02-28 19:00 -05:00",
    ],
)
def test_iso_times(typed):
    assert times.moment(typed) == datetime(2026, 3, 1)


@pytest.mark.parametrize("typed", ["01/02/2026", "2026", "2026-13-01", "", "7", "9" * 30 + "d"])
def test_unclear_times_are_refused(typed):
    with pytest.raises(ValueError, match="neither a time"):
        times.moment(typed)
