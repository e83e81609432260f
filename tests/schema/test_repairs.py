"""The catalog is believed, whatever the version table says."""

import logging
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import sqlalchemy as sa

from celery_sqlresults import SchemaError, migrate, migration_sql
from celery_sqlresults.models import OPTIONAL_COLUMNS
from tests.conftest import app_for
from tests.fixtures.load import load
from tests.schema.test_schema import BACK_TO_SECOND_REVISIONS, DDL, apply_script, shape
from tests.support.databases import Database
from tests.support.servers import Postgres, wait_until

pytestmark = pytest.mark.usefixtures("not_distributed")

REAL = ("sqlite", "postgresql", "mariadb")
DAMAGE = {
    "celery_taskmeta": "DROP TABLE celery_taskmeta",
    "celery_tasksetmeta": "DROP TABLE celery_tasksetmeta",
    "celery_taskmeta_members": "DROP TABLE celery_taskmeta_members",
    "traceback": "ALTER TABLE celery_taskmeta DROP COLUMN traceback",
    "checksum": "ALTER TABLE celery_taskmeta DROP COLUMN checksum",
    "task_id_sequence": "DROP SEQUENCE task_id_sequence",
}


def damages(database):
    return {k: v for k, v in DAMAGE.items() if database.has_sequences or "SEQUENCE" not in v}


def columns(database):
    return {table: set(found[0]) for table, found in shape(database).items()}


def use(app, name):
    app.backend.mark_as_done(name, 1)
    app.GroupResult(name, [app.AsyncResult(name)]).save()
    app.backend.cleanup()
    assert app.backend.restore_group(name).get(timeout=30) == [1]


@pytest.mark.on(*REAL)
def test_what_is_dropped_is_repaired_on_the_next_use(app, database):
    use(app, "first")
    whole = columns(database)
    for name, statement in damages(database).items():
        database.sql(statement)
        use(app, name)
        assert columns(database) == whole
    assert migration_sql(app) == ""


@pytest.mark.on(*REAL)
def test_without_auto_migrate_what_is_dropped_is_named_and_migrate_repairs_it(make_app, database):
    app = make_app(database_auto_migrate=False, result_backend_always_retry=False)
    migrate(app)
    use(app, "first")
    for number, (name, statement) in enumerate(damages(database).items()):
        database.sql(statement)
        with pytest.raises(SchemaError, match=rf"lacks {name}|lacks the sequence {name}"):
            use(app, name)
        if number % 2:
            migrate(app)
        else:
            apply_script(database, migration_sql(app))
        use(app, name)
    assert migration_sql(app) == ""


@pytest.mark.on(*REAL)
def test_database_that_is_reset_is_set_up_again(app, database, kind):
    use(app, "before")
    if kind == "sqlite":
        Path(database.engine.url.database).unlink()
    else:
        name, force = database.engine.url.database, " WITH (FORCE)" * (kind == "postgresql")
        other = "postgres" if kind == "postgresql" else "information_schema"
        server = Database(kind, database.url.replace(name, other))
        server.sql(f"DROP DATABASE {name}{force}")
        server.sql(f"CREATE DATABASE {name}")
    use(app, "after")
    assert database.ids() == {"after"}


@pytest.mark.on("sqlite")
def test_session_of_a_new_app_finds_a_dropped_table_made_again(backend, make_app, database):
    database.sql("DROP TABLE celery_taskmeta")
    later = make_app().backend
    with later.ResultSession() as session:
        assert session.query(later.task_cls).count() == 0


@pytest.mark.on(*REAL)
def test_tables_that_celery_made_again_are_adopted_again(app, database, kind):
    use(app, "before")
    for name in ("celery_taskmeta", "celery_tasksetmeta"):
        database.sql(f"DROP TABLE {name}")
    for name in ("task_id_sequence", "taskset_id_sequence") * database.has_sequences:
        database.sql(f"DROP SEQUENCE {name}")
    load(database, "5.7")
    use(app, "after")
    assert app.backend.services.store.layout.heavy_pending
    migrate(app)
    assert migration_sql(app) == ""


@pytest.mark.on("postgresql")
def test_migrate_builds_an_index_that_was_dropped(backend, app, database):
    database.sql("DROP INDEX celery_taskmeta_status_idx")
    assert "CREATE INDEX CONCURRENTLY celery_taskmeta_status_idx" in migration_sql(app)
    migrate(app)
    assert migration_sql(app) == ""


def restore_rows(database, count=3000):
    """As logical replication would: rows with their ids, and the sequence left as it was."""
    rows = [{"id": n, "task_id": f"old{n}", "status": "SUCCESS"} for n in range(1, count + 1)]
    database.sql(database.table().insert().values(rows))


@pytest.mark.on("postgresql", "mariadb", "generic")
def test_sequence_behind_the_table_loses_nothing(backend, database):
    restore_rows(database)
    for n in range(20):
        backend.mark_as_done(f"new{n}", n)
    assert [backend.get_result(f"new{n}") for n in range(20)] == list(range(20))
    assert len(database.ids()) == 3020


@pytest.mark.on("postgresql")
@pytest.mark.parametrize(
    ("key", "right"),
    [
        ("INTEGER NOT NULL", "USAGE"),
        ("INTEGER DEFAULT nextval('other')", "USAGE"),
        ("SERIAL", "UPDATE"),
        ("INTEGER GENERATED BY DEFAULT AS IDENTITY", None),
    ],
)
def test_any_role_that_can_insert_catches_up(app, database, limited_url, key, right):
    def edit(ddl):
        is_unused = "SEQUENCE" in ddl and "NOT NULL" not in key
        return None if is_unused else ddl.replace(" id INTEGER NOT NULL", f" id {key}")

    database.sql("CREATE SEQUENCE other")
    load(database, edit=edit)
    assert app.backend
    database.sql("DELETE FROM celery_taskmeta")
    restore_rows(database)
    app_for(limited_url(on_sequences=right)).backend.mark_as_done("new", 1)
    assert len(database.ids()) == 3001


@pytest.mark.on("postgresql", "mariadb", but=("mysql",))
def test_migrate_moves_a_sequence_that_is_behind(backend, app, database):
    restore_rows(database)
    schema = backend.services.schema
    with database.engine.connect() as connection:
        assert schema.ids_behind(connection, schema.names.task) == 3000
        migrate(app)
        assert schema.ids_behind(connection, schema.names.task) == 0


@pytest.mark.on(*REAL)
def test_table_of_django_celery_results_is_refused_with_nothing_changed(make_app, database):
    database.sql(
        "CREATE TABLE django_celery_results_taskresult (id integer PRIMARY KEY, "
        "task_id varchar(190) NOT NULL UNIQUE, status varchar(50) NOT NULL, result text, "
        "content_type varchar(128) NOT NULL, content_encoding varchar(64) NOT NULL, "
        "date_done timestamp, traceback text, meta text)"
    )
    before = shape(database)
    app = make_app(database_table_names={"task": "django_celery_results_taskresult"})
    for attempt in (lambda app: app.backend, migrate, migration_sql):
        with pytest.raises(SchemaError, match=r"not a table of Celery results.*django"):
            attempt(app)
    assert (shape(database), len(database.tables())) == (before, 1)


@pytest.mark.on("postgresql", "mariadb")
@pytest.mark.parametrize("auto_migrate", [False, True])
def test_later_columns_are_done_without(backend, database, limited_url, statements, auto_migrate):
    for name in OPTIONAL_COLUMNS:
        database.sql(f"ALTER TABLE celery_taskmeta DROP COLUMN {name}")
    database.sql(BACK_TO_SECOND_REVISIONS)
    conf = {"database_auto_migrate": auto_migrate, "database_engine_callback": statements}
    app = app_for(limited_url(), result_extended=True, **conf)
    use(app, "t")
    assert app.backend.services.store.layout.lacks("task") == OPTIONAL_COLUMNS
    assert not app.backend.services.store.layout.heavy_pending
    assert auto_migrate or not statements.starting(*DDL)


def test_adoption_displaces_autovacuum_without_holding_up_writers(private):
    server = private(Postgres, autovacuum_naptime=1, deadlock_timeout="400ms", fsync="off")
    database = Database("postgresql", server.url)
    load(database)
    database.sql(
        "ALTER TABLE celery_taskmeta SET (autovacuum_vacuum_cost_delay = 100, "
        "autovacuum_vacuum_cost_limit = 1)"
    )
    restore = (
        "INSERT INTO celery_taskmeta (id, task_id) SELECT -n, n FROM generate_series(1, 9999) n"
    )
    database.sql(restore)
    vacuuming = "SELECT 1 FROM pg_stat_progress_vacuum WHERE relid = 'celery_taskmeta'::regclass"
    wait_until(lambda: database.sql(vacuuming), "autovacuum")
    queued, done = [], threading.Event()

    def watch():
        waiting = "SELECT mode FROM pg_locks WHERE NOT granted"
        with database.engine.connect() as connection:
            while not done.is_set():
                queued.extend(connection.scalars(sa.text(waiting)))
                time.sleep(0.02)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        assert not app_for(server.url).backend.services.store.layout.absent
    finally:
        done.set()
        watcher.join()
    assert set(queued) == {"ShareUpdateExclusiveLock"}  # which no writer waits behind
    assert "canceling autovacuum task" in server.log()


@pytest.mark.slow
@pytest.mark.on("sqlite")
def test_migrations_speak_only_when_they_change_something(database):
    code = (
        f"import sys, logging, celery; logging.basicConfig(level={logging.INFO});"
        "celery.Celery(backend='sqlresults+' + sys.argv[1]).backend.get_state('t')"
    )
    command = [sys.executable, "-c", code, database.url]
    first, second = (subprocess.run(command, capture_output=True, text=True) for _ in range(2))
    assert [line.split(":")[1] for line in first.stderr.splitlines()] == [
        "celery_sqlresults.schema.migrator"
    ]
    assert (second.returncode, second.stderr) == (0, "")
