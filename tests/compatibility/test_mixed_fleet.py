"""Celery's own backend and ours on the same tables, as during a rollout."""

import json
import subprocess
import sys
from datetime import timedelta

import pytest
from celery import chord

from celery_sqlresults import migrate
from celery_sqlresults.models import utcnow
from tests.support.fleet import release_environment

PICKLE = {"result_serializer": "pickle", "result_accept_content": ["pickle", "json"]}
pytestmark = [pytest.mark.on("sqlite", "postgresql", "mariadb"), pytest.mark.slow]


def db_plus_url(database):
    return f"db+{database.engine.url.render_as_string(hide_password=False)}"


def db_plus(release, database, code, **conf):
    """Runs code with `app` and `backend` on that release's db+, and returns what it prints."""
    conf = {**conf, "result_backend": db_plus_url(database)}
    setup = (
        "import celery, json, sys; from tests.support.workload import make_app;"
        f"assert celery.__version__.startswith({release!r});"
        "app = make_app(json.loads(sys.argv[1])); app.set_current(); backend = app.backend\n"
    )
    command = [sys.executable, "-c", setup + code, json.dumps(conf)]
    return subprocess.check_output(command, env=release_environment(release), text=True).strip()


@pytest.mark.parametrize("creator", ["db+", "sqlresults"])
def test_celery_5_7_shares_the_tables(database, make_app, creator):
    conf = {"result_extended": True, "database_table_names": {"task": "shared"}}
    if creator == "db+":
        db_plus("5.7", database, "", **conf)
    app = make_app(**conf, result_compression="gzip")
    migrate(app)
    app.backend.mark_as_done("ours", [1])
    app.backend.mark_as_failure("failed", KeyError("boom"))
    app.backend.store_result("begun", None, "STARTED")
    app.GroupResult("our group", [app.AsyncResult("ours")]).save()
    printed = db_plus(
        "5.7",
        database,
        "backend.mark_as_done('theirs', 2); backend.mark_as_done('begun', 3)\n"
        "app.GroupResult('their group', [app.AsyncResult('theirs')]).save()\n"
        "print(backend.restore_group('our group').get(), repr(backend.get_result('failed')))",
        **conf,
    )
    assert printed == "[[1]] KeyError('boom')"
    app.backend.mark_as_done("after", 4)
    assert app.backend.restore_group("their group").get() == [2]
    assert (app.backend.get_result("begun"), app.backend.get_result("after")) == (3, 4)


def test_stale_content_type_and_time_do_not_mislead(database, make_app):
    conf = {"result_accept_content": ["json", "msgpack"], "timezone": "America/Los_Angeles"}
    make_app(**conf).backend.store_result("t", 5, "PROGRESS")
    conf["result_serializer"] = "msgpack"
    # 53 in msgpack is the very byte that 5 is in JSON.
    db_plus("5.7", database, "backend.mark_as_done('t', 53)", **conf)
    table = database.table()
    database.sql(table.update().values(date_written=utcnow() - timedelta(days=9)))
    backend = make_app(**conf, result_expires=60).backend
    assert backend.cleanup()["tasks"] == 0
    assert backend.get_result("t") == 53


@pytest.mark.parametrize("release", ["5.5", "5.6"])
def test_rollout_from_older_releases_with_pickle(database, make_app, release):
    conf = {**PICKLE, "result_extended": True}
    db_plus(release, database, "backend.store_result('handed over', None, 'STARTED')", **conf)
    app = make_app(**conf)
    app.backend.mark_as_done("handed over", {1})
    app.backend.mark_as_failure("failed", KeyError("boom"))
    app.backend.store_result("handed back", None, "STARTED")
    app.GroupResult("g", [app.AsyncResult("handed over")]).save()
    printed = db_plus(
        release,
        database,
        "backend.mark_as_done('handed back', {2})\n"
        "print(backend.restore_group('g').get(), repr(backend.get_result('failed')))",
        **conf,
    )
    assert printed == "[{1}] KeyError('boom')"
    assert app.backend.get_result("handed back") == {2}


@pytest.mark.on("postgresql")
def test_older_release_cannot_read_a_json_row(database, backend):
    backend.mark_as_done("t", 1)
    code = "try: backend.get_result('t')\nexcept Exception as error: print(type(error).__name__)"
    assert db_plus("5.6", database, code) == "UnpicklingError"


def test_chords_and_waits_cross_between_old_and_new_workers(database, make_fleet):
    fleet = make_fleet(database)
    tasks = fleet.tasks
    fleet.worker()
    fleet.worker("-Q", "old", release="5.7", result_backend=db_plus_url(database))
    assert tasks.echo.apply_async([7], queue="old").get(timeout=60) == 7

    begin = (
        "t = app.tasks; header = [t['echo'].s(n).set(queue=q) for n, q in enumerate({queues})]\n"
        "print(celery.chord(header, t['record'].s({label!r}).set(queue='celery'))().id)"
    )
    theirs = db_plus(
        "5.7", database, begin.format(queues=["old", "celery"], label="a"), **fleet.conf
    )
    header = [tasks.echo.s(0).set(queue="old"), tasks.echo.s(1)]
    ours = chord(header, tasks.record.s("b"))()
    assert fleet.app.AsyncResult(theirs).get(timeout=60) == ours.get(timeout=60) == [0, 1]
    assert fleet.noted("a") == fleet.noted("b") == [[0, 1]]
