"""Importing what django-celery-results and Celery's Redis backend really wrote."""

import json
import os
import subprocess
import sys
import uuid
from datetime import datetime, timedelta

import pytest
import redis
import sqlalchemy as sa
from celery import Celery
from celery.exceptions import ImproperlyConfigured

from celery_sqlresults import import_results, retry
from celery_sqlresults.models import utcnow
from tests.fixtures.load import load
from tests.support.databases import REDIS, Database, is_listening, require
from tests.support.fleet import ROOT, celery, release_environment
from tests.support.servers import free_port

from .peers import VALUES

DJANGO = "django-celery-results"
ANY = {"result_accept_content": ["json", "msgpack", "pickle"], "result_extended": True}
SERIALIZERS = [{"tag": name, "result_serializer": name, **ANY} for name in VALUES]
# 5 tasks from each serializer, and one more whose result, a set, JSON cannot hold.
COUNTS = {"tasks": 15, "groups": 3, "unconverted": {"result_serializer cannot store them": 1}}


def run_peer(*arguments, env=None):
    command = [sys.executable, "-m", "tests.compatibility.peers", *map(json.dumps, arguments)]
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def fill_django(database, confs=SERIALIZERS, **settings):
    url = sa.make_url(database.url)
    engine = {"sqlite": "sqlite3", "mariadb": "mysql"}.get(database.kind, "postgresql")
    where = {"NAME": url.database, "USER": url.username, "PASSWORD": url.password or ""}
    where |= {"HOST": url.host, "PORT": url.port or "", "ENGINE": f"django.db.backends.{engine}"}
    settings = {
        "DATABASES": {"default": where},
        "TIME_ZONE": "Asia/Tokyo",
        "USE_TZ": True,
    } | settings
    confs = [{"result_backend": "django-db", **conf} for conf in confs]
    run_peer(confs, settings, env=os.environ | {"TZ": "Asia/Tokyo"})  # as a settings module would


@pytest.fixture(scope="module")
def django_file(tmp_path_factory):
    database = Database("sqlite", f"sqlite:///{tmp_path_factory.mktemp('django') / 'db.sqlite3'}")
    fill_django(database)
    return database


@pytest.fixture
def keys():
    """A Redis client, and a prefix of the test's own, with characters that a glob would misread."""
    require(is_listening(REDIS), "Redis")
    unique = uuid.uuid4().hex
    with redis.Redis.from_url(REDIS) as client:
        client.prefix = f"{unique}[a]*:"
        client.conf = {"result_backend_transport_options": {"global_keyprefix": client.prefix}}
        yield client
        for key in client.scan_iter(f"{unique}*", 1000):
            client.delete(key)


@pytest.fixture
def source(keys):
    return Celery(backend=REDIS, set_as_current=False, changes=dict(keys.conf)).backend


def counts(report):
    return {name: report[name] for name in COUNTS}


def assert_whole(app):
    backend = app.backend
    for tag, value in (VALUES | {"pickle": [1, "a"]}).items():
        meta = backend.get_task_meta(f"{tag} done")
        details = [meta[key] for key in ("status", "result", "name", "args", "kwargs", "worker")]
        assert details == ["SUCCESS", value, "charge", [5], {"customer_id": 42}, "w@host"]
        assert timedelta(0) < utcnow() - meta["date_done"] < timedelta(minutes=20)
        assert [child.id for child in app.AsyncResult(f"{tag} done").children] == ["child"]
        failed, running = app.AsyncResult(f"{tag} failed"), app.AsyncResult(f"{tag} running")
        assert repr(failed.result) == "KeyError('no amount')"
        assert "in charge" in failed.traceback
        assert (running.state, running.info, running.date_done) == ("PROGRESS", {"step": 1}, None)
        group = backend.restore_group(f"{tag} group")
        assert (group[0].id, group[1][0].id) == (f"{tag} done", f"{tag} failed")
    found = backend.search(error="KeyError", arg="customer_id=42")
    assert {meta["task_id"] for meta in found} >= {f"{tag} failed" for tag in VALUES}


@pytest.mark.on("postgresql", "mariadb")
def test_django_in_the_same_database(database, make_app):
    fill_django(database)
    everything = "SELECT * FROM django_celery_results_taskresult ORDER BY id"
    before = database.sql(everything)
    assert counts(import_results(make_app(), DJANGO)) == COUNTS
    assert_whole(app := make_app(result_extended=True))
    meta = app.backend.get_task_meta("json done")
    assert meta["date_created"] <= meta["date_done"] >= meta["date_started"]
    again = import_results(app, DJANGO)
    assert (again["tasks"], again["groups"], again["kept"]) == (0, 0, 18)
    assert database.sql(everything) == before


@pytest.mark.on("sqlite", "postgresql", "mariadb", "generic", but=("citus",))
def test_django_in_another_database_into_adopted_tables(database, make_app, django_file):
    load(database, "5.6", "extended")
    app = make_app(result_extended=True, result_compression="gzip")
    assert counts(import_results(app, DJANGO, source_url=django_file.url)) == COUNTS
    assert_whole(app)
    app.backend.mark_as_done("later", 1)
    assert app.backend.get_result("later") == 1


@pytest.mark.on("sqlite")
def test_djangos_description_of_arguments_is_never_sent_as_them(make_app, django_file):
    app = make_app(result_extended=True)
    import_results(app, DJANGO, source_url=django_file.url)
    assert app.backend.get_task_meta("json long")["args"] is None
    report = retry(app, ["json masked"])
    assert (report["sent"], list(report["skipped"].values())) == (0, [1])


@pytest.mark.on("sqlite")
def test_django_without_use_tz_wrote_local_time(database, make_app):
    fill_django(database, SERIALIZERS[:1], USE_TZ=False)
    import_results(app := make_app(), DJANGO, source_timezone="Asia/Tokyo")
    assert abs(utcnow() - app.AsyncResult("json done").date_done) < timedelta(minutes=20)


@pytest.mark.on("postgresql")
def test_redis_with_each_serializer_and_compression(make_app, keys):
    confs = [{"result_backend": REDIS, **keys.conf, **conf} for conf in SERIALIZERS]
    confs[0]["result_compression"] = confs[1]["result_compression"] = "gzip"
    run_peer(confs, env=release_environment("5.7"))
    assert b"compressed" in keys.get(f"{keys.prefix}celery-task-meta-json done")
    ours = [key for key in keys.scan_iter(count=1000) if key.startswith(keys.prefix.encode())]
    before = list(map(keys.dump, ours))
    app = make_app(result_extended=True, **keys.conf)
    assert counts(import_results(app, REDIS)) == COUNTS
    assert_whole(app)
    meta = app.backend.get_task_meta("json done")
    assert (meta["queue"], meta["retries"], meta["parent_id"]) == ("celery", 0, "parent")
    assert retry(app, ["json failed"])["sent"] == 1
    assert import_results(app, REDIS)["kept"] == 18
    assert app.AsyncResult("json failed").state == "PENDING"
    assert list(map(keys.dump, ours)) == before


def test_only_an_older_row_is_replaced(make_app, keys, source):
    app = make_app(**keys.conf)
    app.backend.mark_as_failure("older here", KeyError())
    app.backend.mark_as_done("succeeded here", "here")
    app.backend.store_result("undated there", "here", "PROGRESS")
    source.store_result("undated there", "there", "PROGRESS")
    source.store_result("finishes later", None, "STARTED")
    for name in ("older here", "succeeded here", "newer here"):
        source.mark_as_done(name, "there")
    app.backend.store_result("newer here", "here", "PROGRESS")
    report = import_results(app, REDIS)
    assert (report["tasks"], report["kept"]) == (2, 3)
    source.mark_as_done("finishes later", "there")
    assert import_results(app, REDIS)["tasks"] == 1
    here, there = (
        ["succeeded here", "undated there", "newer here"],
        ["older here", "finishes later"],
    )
    metas = app.backend.get_task_metas(here + there)
    assert [meta["result"] for meta in metas.values()] == ["here"] * 3 + ["there"] * 2


@pytest.mark.on("postgresql")
def test_many_rows_take_few_statements(make_app, database, keys, source, statements):
    source.mark_as_done("first", 1)
    payload = keys.get(source.get_key_for_task("first"))
    keys.mset({source.get_key_for_task(str(n)): payload for n in range(2000)})
    app = make_app(**keys.conf, database_engine_callback=statements)
    app.backend.mark_as_done("takes the first id", 1)
    database.sql("ALTER SEQUENCE task_id_sequence RESTART")
    statements.clear()
    assert import_results(app, REDIS)["tasks"] == 2001 == len(database.ids()) - 1
    assert len(statements.starting("INSERT")) <= 5 + keys.dbsize() // 100


@pytest.mark.on("mariadb")
def test_bad_rows_are_counted_and_spoil_no_others(make_app, database, keys, source):
    load(database)  # whose values end at 64 KB, and whose ids ignore case
    for name, value in {"good": 1, "GOOD": 1, "large": "x" * 70_000, "x" * 156: 1}.items():
        source.mark_as_done(name, value)
    for name, payload in {
        "cut": b'{"status',
        "odd": b"{}",
        "code": b"\x80\x02cos\nabort\n)R.",
    }.items():
        keys.set(source.get_key_for_task(name), payload)
    report = import_results(make_app(**keys.conf), REDIS)
    assert (report["tasks"], sorted(report["unconverted"].values())) == (1, [2, 2, 2])
    assert "os.abort" in report["examples"]["code"]


@pytest.mark.on("sqlite")
def test_command_says_what_it_did(database, keys, source):
    source.mark_as_done("old", 1)
    meta = source.decode(keys.get(key := source.get_key_for_task("old")))
    keys.set(key, source.encode(meta | {"date_done": "2020-01-02T12:00:00+09:00"}))
    keys.set(source.get_key_for_task("bad\x1b[2J"), b"?")
    command = ["--result-backend", f"sqlresults+{database.url}", "sqlresults", "import", "--from"]
    done = celery(*command, REDIS, "--key-prefix", keys.prefix)
    assert done.returncode == 0, done.stderr
    for words in ("Copied 1 tasks", "Could not convert 1", "next cleanup", r"bad\x1b[2J"):
        assert words in done.stdout
    assert database.scalar(sa.select(database.table().c.date_done)) == datetime(2020, 1, 2, 3)
    done = celery(*command, f"redis://:hunter2@127.0.0.1:{free_port()}/0")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "source cannot be read" in done.stderr and "hunter2" not in done.stderr


@pytest.mark.on("sqlite")
@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("postgresql://u:hunter2@127.0.0.1/d", {}, "must be django-celery-results or"),
        ("redis://:hunter2/x@127.0.0.1/0", {}, "%2F"),
        ("redis://:hunter2@127.0.0.1/zero", {}, "cannot be parsed"),
        ("redis://127.0.0.1", {"source_url": "sqlite://"}, "only for django"),
        ("Django_Celery_Results", {"source_url": "sqlite://"}, "has no table"),
        (DJANGO, {"source_url": "sqlite:///missing.db"}, "missing.db does not exist"),
        (DJANGO, {"source_url": "hunter2"}, "source's URL cannot be parsed"),
        (DJANGO, {"source_timezone": "Tokyo"}, "not a time zone"),
    ],
)
def test_wrong_source_is_named_and_changes_nothing(app, tmp_path, name, options, cause):
    with pytest.raises((ValueError, ImproperlyConfigured), match=cause) as raised:
        import_results(app, name, **options)
    assert "hunter2" not in str(raised.value)
    assert not list(tmp_path.iterdir())
