import logging
import shelve
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from importlib import import_module

import pytest
import sqlalchemy as sa
from celery.app.task import Context
from celery.beat import Service

from celery_sqlresults import check
from celery_sqlresults.models import utcnow
from tests.conftest import app_for
from tests.fixtures.load import load
from tests.support.servers import wait_until

pytestmark = pytest.mark.core

HOUR = 3600


def ago(hours):
    return utcnow().replace(microsecond=0) - timedelta(hours=hours)


def age(database, hours, *ids, table="celery_taskmeta", ours=True):
    table = database.table(table)
    key = table.c.get("task_id", table.c.get("taskset_id"))
    dates = {"date_done": ago(hours), "date_written": ago(hours) if ours else None}
    database.sql(table.update().where(key.in_(ids) if ids else sa.true()).values(dates))


def fill(database, backend, count):
    ids = [f"t{n}" for n in range(count)]
    for task_id in ids:
        backend.mark_as_done(task_id, 1)
    age(database, 48, *ids)


@pytest.mark.parametrize("expires", [HOUR, timedelta(hours=1), "3600"])
def test_cleanup_removes_what_expired_and_says_so(make_app, database, expires, caplog):
    app = make_app(result_expires=expires)
    app.backend.mark_as_done("old", 1)
    app.backend.store_result("killed", None, "STARTED")
    app.GroupResult("old", []).save()
    age(database, 2)
    age(database, 2, table="celery_tasksetmeta")
    app.backend.mark_as_done("new", 1)
    app.GroupResult("new", []).save()
    with caplog.at_level(logging.INFO):
        assert app.backend.cleanup() == {"tasks": 2, "groups": 1, "chords": 0}
    assert "2 tasks, 1 groups" in caplog.text
    assert database.ids() == {"new"}
    assert app.backend.restore_group("new") is not None


@pytest.mark.parametrize(
    ("expires", "failure_expires", "kept"),
    [
        (None, None, {"ok", "failed", "revoked"}),
        (0, None, {"ok", "failed", "revoked"}),
        (HOUR, None, set()),
        (HOUR, 0, {"failed"}),
        (HOUR, 9 * HOUR, {"failed"}),
        (9 * HOUR, HOUR, {"ok", "revoked"}),
        (None, HOUR, {"ok", "revoked"}),
    ],
)
def test_each_expiry_setting_acts_on_its_own(make_app, database, expires, failure_expires, kept):
    backend = make_app(result_expires=expires, result_failure_expires=failure_expires).backend
    backend.mark_as_done("ok", 1)
    backend.mark_as_failure("failed", KeyError())
    backend.mark_as_revoked("revoked")
    age(database, 2)
    backend.cleanup()
    assert database.ids() == kept


@pytest.mark.parametrize(
    ("expires", "chord_expires", "hours", "removed"),
    [
        (60, None, 2, 0),
        (60, None, 200, 1),
        (None, HOUR, 2, 1),
        (60, 0, 200, 0),
        (None, None, 200, 0),
    ],
)
def test_open_chord_expires_by_its_own_setting(
    make_app, database, expires, chord_expires, hours, removed
):
    app = make_app(result_expires=expires, result_chord_expires=chord_expires)
    for chord_id in ("stuck", "active"):
        app.backend.apply_chord((chord_id, [app.AsyncResult("m")]), app.tasks["echo"].s())
    chords, members = map(database.table, ("celery_taskmeta_chords", "celery_taskmeta_members"))
    database.sql(chords.update().values(date_created=ago(hours)))
    database.sql(members.update().where(members.c.chord_id == "active").values(date_done=ago(0)))
    assert app.backend.cleanup()["chords"] == removed
    assert len({row.chord_id for row in database.sql(members.select())}) == 2 - removed


@pytest.mark.parametrize("indexed", [True, False])
def test_interrupted_cleanup_keeps_its_batches(make_app, database, indexed):
    if not indexed:
        load(database, "5.3")
        database.sql("DELETE FROM celery_taskmeta")
        database.sql("DELETE FROM celery_tasksetmeta")
    backend = make_app(database_cleanup_batch_size=10).backend
    fill(database, backend, 35)

    def interrupt(deleted):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        backend.services.expiry().run(interrupt)
    assert len(database.ids()) == 25
    batches = []
    backend.services.expiry().run(batches.append)
    assert list(filter(None, batches)) == [10, 10, 5]


def test_two_cleanups_at_once_remove_each_row_once(make_app, database):
    app = make_app(database_cleanup_batch_size=7)
    fill(database, app.backend, 100)
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda _: app.backend.cleanup()["tasks"], range(2)))
    assert (sum(runs), database.ids()) == (100, set())


@pytest.mark.on("postgresql", "mariadb", "generic", but=("citus",))  # it blocks on another node
def test_row_refreshed_during_cleanup_stays(backend, database, kind):
    fill(database, backend, 3)
    table = database.table()
    blocked = "pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()"
    if kind == "mariadb":
        blocked = "information_schema.processlist WHERE info LIKE 'DELETE%' AND db = DATABASE()"
    with ThreadPoolExecutor(1) as pool:
        with database.transaction() as writer:
            writer.execute(table.update().where(table.c.task_id == "t1").values(date_done=ago(0)))
            cleanup = pool.submit(backend.cleanup)
            wait_until(lambda: database.sql(f"SELECT 1 FROM {blocked}"), "cleanup to reach the row")
        assert cleanup.result()["tasks"] == 2
    assert database.ids() == {"t1"}


def test_row_from_db_plus_is_allowed_any_zone(make_app, database):
    backend = make_app(result_expires=HOUR).backend
    for task_id, hours in {"far west": 12.5, "expired anywhere": 16}.items():
        backend.mark_as_done(task_id, 1)
        age(database, hours, task_id, ours=False)
    backend.cleanup()
    assert database.ids() == {"far west"}


def test_undated_rows_count_from_adoption(make_app, database):
    load(database)
    database.sql("UPDATE celery_taskmeta SET date_done = NULL")
    three_hours, one_hour = (make_app(result_expires=hours * HOUR).backend for hours in (3, 1))
    database.sql(database.table("celery_taskmeta_adoption").update().values(date_adopted=ago(2)))
    one_hour.store_result("since adoption", None, "STARTED")
    database.sql("UPDATE celery_taskmeta SET date_done = NULL")  # as db+ does to a running task
    assert three_hours.cleanup()["tasks"] == 0
    assert three_hours.get_task_meta("value")["date_done"] is None
    assert one_hour.cleanup()["tasks"] == 7
    assert database.ids() == {"since adoption"}


@pytest.mark.on("sqlite", "postgresql", "mariadb")
def test_beat_has_a_worker_clean_up(database, make_fleet, tmp_path):
    schedule = {"celery.backend_cleanup": {"task": "celery.backend_cleanup", "schedule": 1}}
    fleet = make_fleet(database, beat_schedule=schedule)
    fill(database, fleet.app.backend, 3)
    fleet.app.backend.mark_as_done("new", 1)
    fleet.start("beat", "--schedule", str(tmp_path / "schedule"))
    fleet.worker()
    wait_until(lambda: "Expired 3 tasks" in fleet.log(), "the cleanup")
    assert database.ids() & {"t0", "t1", "t2", "new"} == {"new"}


@pytest.mark.on("sqlite", "postgresql", "mariadb", but=("citus",))
@pytest.mark.parametrize("indexed", [True, False])
def test_tasks_own_expiry_comes_before_the_apps(make_app, database, indexed):
    if not indexed:
        load(database, "5.7")
    app = make_app(result_expires="1d", result_failure_expires="2d")
    own = {"hour": HOUR, "week": timedelta(weeks=1), "month": "30d", "kept": None, "typo": "soon"}
    for name, lifetime in own.items():
        app.task(name=name, result_expires=lifetime, shared=False, lazy=False)(ago)
    names = {*own, "add"}
    for name in names:
        app.backend.mark_as_done(name, 1, Context(task=name))
        app.backend.mark_as_failure(f"{name} failed", KeyError(), request=Context(task=name))
    app.backend.store_result("replaced", None, "STARTED", request=Context(task="hour"))
    app.backend.mark_as_done("replaced", 1, Context(task="add", replaced_task_nesting=1))
    unaware = make_app(result_expires="1d", result_failure_expires="2d").backend
    left = database.ids() & {*names, "replaced", *(f"{name} failed" for name in names)}
    for hours, gone in [
        (0.5, set()),
        (2, {"hour", "hour failed"}),
        (25, {"add", "replaced"}),
        (49, {"add failed"}),
        (24 * 8, {"week", "week failed"}),
        (24 * 999, {"month", "month failed"}),
    ]:
        age(database, hours, *left)
        assert unaware.cleanup()["tasks"] >= len(gone)
        assert left - database.ids() == gone
        left -= gone
    assert left == {"kept", "kept failed", "typo", "typo failed"}
    [finding] = [each for each in check(app) if each["check"] == "settings"]
    assert "result_expires of typo is 'soon'" in finding["message"]


@pytest.mark.parametrize(("expires", "scheduled"), [("", True), ("1d", True), (None, False)])
def test_beat_schedules_cleanup_unless_expiry_is_off(expires, scheduled, tmp_path):
    import_module("celery_sqlresults.cli")  # as the celery command does
    app = app_for("sqlite://", result_expires=expires)
    service = Service(app, schedule_filename=str(tmp_path / "schedule"))
    service.stop()  # so that it starts up and goes no further
    service.start()
    with shelve.open(service.schedule_filename) as saved:
        assert ("celery.backend_cleanup" in saved["entries"]) is scheduled
