import os
import pty
import re
import subprocess
import sys
import uuid
from datetime import datetime, timedelta
from types import SimpleNamespace

import click
import pytest
from celery import Celery
from celery.app.task import Context
from celery.exceptions import ImproperlyConfigured

from celery_sqlresults import check, migrate, open_chords, show
from celery_sqlresults.cli.upkeep import duration
from celery_sqlresults.models import utcnow
from celery_sqlresults.results import search, times
from tests.cli.running import findings, listed, objects, run
from tests.conftest import app_for
from tests.fixtures.load import load
from tests.results.test_expiry import age, fill
from tests.schema.conftest import limited_url  # noqa: F401
from tests.schema.test_schema import DDL
from tests.support.fleet import celery
from tests.support.servers import PgBouncer, Postgres, free_port

CONTROL = "\x1b[2J\x9b\u202e\r"


@pytest.fixture
def filled(make_app, database):
    app = make_app(result_extended=True)

    def request(name, **fields):
        return Context(
            task=name, args=[1], hostname="w@h", delivery_info={"routing_key": "q"}, **fields
        )

    parent = request("add", _sqlresults_started=(0, utcnow() - timedelta(seconds=2)))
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
    day = filled.AsyncResult("bad").date_done
    expected = {
        "": ["busy", "bad", "good", "old"],
        "--state success": ["good", "old"],
        "--state HALF-WAY": ["busy"],
        "--name div --limit 1": ["busy"],
        "--worker w@h --queue q --since 2h": ["busy", "bad", "good"],
        "--until 2h": ["old"],
        "--until 2001-01-01": [],
        "--name x';--%": [],
        "--state failed": ["bad"],
        "--state FAILURE,REVOKED": ["bad"],
        "--state half-way,Succeeded --state failure": ["busy", "bad", "good", "old"],
        "--name d*": ["busy", "bad"],
        "--name *d* --worker *@h": ["busy", "bad", "good", "old"],
        "--name D*": [],
        "--name _*": [],
        "--since yesterday --until today": ["busy", "bad", "good", "old"],
        f"--since {day:%Y/%m/%d} --until {day:%F} --state failed": ["bad"],
    }
    assert {line: listed(filled, line) for line in expected} == expected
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
    assert objects(app, "show g")[0]["members"] == show(app, "g")[0]["members"] == ["good", "busy"]
    assert {"good", "busy"} <= set(run(app, "show g").split())
    assert [(each["id"], each["waiting"], each["body"]) for each in open_chords(app)] == [
        ("c", 1, "echo")
    ]
    assert run(app, "chords").split()[-2:] == ["1", "echo"]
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
    assert "UTC, 1 day ago" in run(filled, "cleanup")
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
    database.start_without_tables()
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


@pytest.mark.on("postgresql", "mariadb", but=("citus", "mysql"))
def test_check_finds_pending_changes_scarce_ids_and_missing_cleanup(app, database):
    load(database)
    assert app.backend
    age(database, 72)
    database.set_last_id(2000000000)
    found = findings(app)
    assert [found[each]["level"] for each in ("heavy", "ids", "expiry")] == ["warning"] * 3
    assert ("93%" in found["ids"]["message"], "migrate" in found["ids"]["fix"]) == (True, True)
    database.set_last_id(2147483647)
    assert findings(app, status=1)["ids"]["level"] == "error"
    assert re.search("heavy_0002: .*(Locks|blocks)", run(app, "migrate"))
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
        ("u:hunter2@127.0.0.1/d", "must start with sqlresults+"),
        ("cache+memory://", "not a database"),
    ],
)
def test_expected_failure_is_one_line(url, words):
    url = url.format(port=free_port())
    if "connect" in words:  # in a process of its own, where a log line would show
        done = celery("--result-backend", url, "sqlresults", "list")
        assert done.returncode == 1
        text = done.stdout + done.stderr
    else:
        text = run(app_for("", result_backend=url), "list", status=1)
    [line] = text.splitlines()
    assert (words in line, "hunter2" in line) == (True, False)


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
        "01-Mar-2026 00:00:00",
        "March 1, 2026, 1:00 +01:00",
        "2026-02-28 19:00 -05:00",
    ],
)
def test_iso_times(typed):
    assert times.moment(typed) == datetime(2026, 3, 1)


@pytest.mark.parametrize("typed", ["01/02/2026", "2026", "2026-13-01", "", "7", "9" * 30 + "d"])
def test_unclear_times_are_refused(typed):
    with pytest.raises(ValueError, match="neither a time"):
        times.moment(typed)


@pytest.mark.on("sqlite")
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--state nonsense", "The states in use are FAILURE, Half-Way, SUCCESS"),
        ("--name ad", "No task matches name 'ad'. Give the whole of it, or use *"),
        ("--state failed --name add --queue q", "state 'failed', but none of those matches name"),
        ("--limit 3", "There are more than these 3"),
    ],
)
def test_list_says_what_it_does_not_show(filled, line, words):
    assert words in run(filled, f"list {line}")
    assert "more" not in run(filled, "list --limit 4")


@pytest.mark.on("sqlite")
def test_list_fits_80_columns_and_show_takes_its_short_ids(make_app):
    app, ids = make_app(result_extended=True), [str(uuid.UUID(int=n << 88)) for n in (1, 2)]
    request = Context(task="shop.billing.tasks.charge_card", hostname="celery@worker-1.internal")
    app.backend.mark_as_done(ids[0], "x" * 66_000, request)
    app.backend.mark_as_failure(ids[1], KeyError("customer_id"), "\n" * 999 + "last", request)
    lines = run(app, "list", COLUMNS="80").splitlines()
    assert max(map(len, lines)) == 80
    assert "charge_card  KeyError('customer_id')" in lines[1]
    failed, done = (run(app, ["show", line.split()[0]]) for line in lines[1:])
    assert (ids[1] in failed, "last" in failed, len(failed.splitlines()) < 80) == (True,) * 3
    assert (ids[0] in done, "--full" in done, len(done) < 2000) == (True,) * 3
    assert "x" * 66_000 in run(app, f"show --full {ids[0]}")
    assert "Several ids" in run(app, "show 0000", status=1)
    assert ids[0] in run(app, "list")


@pytest.mark.on("sqlite")
def test_cleanup_without_the_app_needs_an_age(backend, database):
    fill(database, backend, 3)
    age(database, 24 * 5)
    refusal = celery("--result-backend", f"sqlresults+{database.url}", "sqlresults", "cleanup")
    assert (refusal.returncode, "--older-than" in refusal.stderr) == (1, True)
    assert len(database.ids()) == 3
    guessing = Celery("default", backend=f"sqlresults+{database.url}", set_as_current=False)
    [expiry] = [each for each in check(guessing) if each["check"] == "expiry"]
    assert ("not checked" in expiry["message"], expiry["fix"]) == (True, None)


@pytest.mark.on("sqlite")
def test_reading_creates_no_sqlite_file(app, tmp_path):
    for line in ("list", "show t", "stats", "chords", "cleanup"):
        assert "does not exist" in run(app, line, status=1)
    for line in ("check", "budget --concurrency 1", "--version"):
        run(app, line)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.on("sqlite", "postgresql", "mariadb", but=("citus",))
@pytest.mark.parametrize("release", ["5.3", "5.7"])
def test_tables_of_db_plus_are_read_as_they_are(make_app, database, statements, release):
    load(database, release)
    app, tables = make_app(database_engine_callback=statements), database.tables()
    assert set(listed(app, "")) == database.ids()
    [failed] = objects(app, "list --state failed")
    assert listed(app, f"--error {failed['result']['exc_type']} --state failed") == [
        failed["task_id"]
    ]
    assert objects(app, "show val")[0]["status"] == "SUCCESS"
    group = database.scalar("SELECT min(taskset_id) FROM celery_tasksetmeta")
    assert objects(app, f"show {group}")[0]["members"]
    assert objects(app, "stats")[0]["tasks"] == len(database.ids())
    assert run(app, "chords") == "No chord is open.\n"
    assert "migrate" in run(app, "cleanup", status=1)
    assert statements.starting("INSERT", "UPDATE", "DELETE") == []
    found = findings(app)
    assert "The switch keeps their rows" in found["schema"]["message"]
    assert found["rights"]["level"] == "ok"
    if release == "5.3":
        assert 'result_serializer = "pickle"' in found["rollout"]["fix"]
        ready = make_app(result_serializer="pickle", result_accept_content=["json", "pickle"])
        assert "rollout" not in findings(ready)
    else:
        assert "rollout" not in found
    assert (statements.starting(*DDL), database.tables()) == ([], tables)


@pytest.mark.on("sqlite")
@pytest.mark.parametrize(
    ("namespace", "typed", "meant"),
    [
        (None, "database_table_name", "database_table_names"),
        (None, "result_expire", "result_expires"),
        (None, "track_sent", "database_track_sent"),
        (None, "CELERY_RESULT_EXPIRES", "CELERY_TASK_RESULT_EXPIRES"),
        ("CELERY", "CELERY_RESULT_EXTENDEDD", "CELERY_RESULT_EXTENDED"),
        ("CELERY", "CELERY_TASK_RESULT_EXPIRES", None),
        ("CELERY", "DATABASE_TABLE_NAME", None),
        (None, "database_track_sent", None),
        (None, "my_own_setting", None),
    ],
)
def test_check_suggests_the_setting_meant(database, namespace, typed, meant):
    app = Celery("proj", backend=f"sqlresults+{database.url}", set_as_current=False)
    app.config_from_object(SimpleNamespace(**{typed: 1}), namespace=namespace)
    [fix] = [each["fix"] for each in check(app) if each["check"] == "settings"]
    assert fix == (meant and f"Did you mean {meant}?")


@pytest.mark.on("postgresql")
def test_check_says_that_the_server_is_read_only(app, database):
    migrate(app)
    reader = app_for(f"{database.url}?options=-c%20default_transaction_read_only=on")
    [trouble] = [each for each in objects(reader, "check", 1) if each["level"] != "ok"]
    assert trouble["message"] == "the server is read-only"


@pytest.mark.on("postgresql")
def test_check_notices_a_sequence_that_is_behind(backend, app, database):
    backend.mark_as_done("restored", 1)
    database.sql("UPDATE celery_taskmeta SET id = 5000")
    assert "behind its rows" in findings(app)["ids"]["message"]
