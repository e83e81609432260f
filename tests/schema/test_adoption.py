import re

import pytest
import sqlalchemy as sa
from celery.app.task import Context
from celery.exceptions import BackendStoreError

from celery_sqlresults import TaskExtended, ValueTooLargeError, migrate, migration_sql
from celery_sqlresults.db.dialects import pgnames
from tests.conftest import app_for
from tests.fixtures.load import load
from tests.fixtures.make import RELEASES, VARIANTS, read_back
from tests.schema.test_schema import apply_script
from tests.support.servers import wait_until

pytestmark = pytest.mark.usefixtures("not_distributed")

REAL = ("sqlite", "postgresql", "mariadb")
# Between them these have each setting on and off. How the settings combine does not depend on
# the database, so the other variants run on SQLite alone.
OPPOSITE_VARIANTS = ("plain", "renamed-extended-pickle")


@pytest.mark.core
@pytest.mark.on(*REAL)
@pytest.mark.parametrize("variant", OPPOSITE_VARIANTS)
@pytest.mark.parametrize(
    "release",
    [pytest.param(each, marks=[pytest.mark.oldest] * (each == "5.5")) for each in RELEASES],
)
def test_celerys_tables_read_as_before(database, make_app, release, variant):
    assert_read_as_before(database, make_app, release, variant)


@pytest.mark.on("sqlite")
@pytest.mark.parametrize("variant", [each for each in VARIANTS if each not in OPPOSITE_VARIANTS])
@pytest.mark.parametrize("release", RELEASES)
def test_other_variants_read_as_before(database, make_app, release, variant):
    assert_read_as_before(database, make_app, release, variant)


def assert_read_as_before(database, make_app, release, variant):
    before = load(database, release, variant)
    app = make_app(**VARIANTS[variant])
    assert read_back(app) == before
    assert app.backend.services.store.layout.heavy_pending
    app.backend.mark_as_done("new", 1)
    migrate(app)
    app.backend.mark_as_done("newer", 2)
    assert read_back(app) == before
    assert not app.backend.services.store.layout.heavy_pending
    app.backend.mark_as_done("started", 3)
    assert [app.backend.get_result(each) for each in ("new", "newer", "started")] == [1, 2, 3]


def test_pickled_tables_open_without_accepting_pickle(database, make_app):
    before = load(database, "5.6", "renamed-extended-pickle")
    conf = VARIANTS["renamed-extended-pickle"]
    assert read_back(make_app(**conf | {"result_accept_content": ["json"]})) == before


@pytest.mark.on("postgresql", "mariadb", but=("mysql",))  # which has one kind
@pytest.mark.parametrize("leftover_sequence", [False, True])
@pytest.mark.parametrize("key", ["serial", "by default", "always"])
def test_every_kind_of_key_is_adopted(database, make_app, kind, key, leftover_sequence):
    column = "SERIAL" if key == "serial" else f"INTEGER GENERATED {key} AS IDENTITY"
    column = "INTEGER AUTO_INCREMENT" if kind == "mariadb" else column

    def edit(ddl):
        ddl = ddl.replace(" id INTEGER NOT NULL", f" id {column}, mine INTEGER DEFAULT 7")
        return None if "SEQUENCE" in ddl else ddl

    load(database, edit=edit)
    if leftover_sequence:
        database.sql("CREATE SEQUENCE task_id_sequence")
    app = make_app()
    app.backend.mark_as_done("adopted", 1)
    assert database.scalar("SELECT id FROM celery_taskmeta WHERE task_id = 'adopted'") == 8
    migrate(app)
    if kind == "mariadb":
        database.sql("ALTER TABLE celery_taskmeta AUTO_INCREMENT = 2147483648")
    else:
        database.sql("SELECT setval(pg_get_serial_sequence('celery_taskmeta', 'id'), 2147483647)")
    app.backend.mark_as_done("migrated", 2)
    assert database.sql("SELECT max(id), min(mine), count(mine) FROM celery_taskmeta") == [
        (2**31, 7, 9)
    ]


def test_table_without_its_unique_index_gets_one(database, app):
    load(database, edit=lambda ddl: re.sub(r", UNIQUE \(\w+\)", "", ddl))
    app.backend.mark_as_done("started", 1)
    migrate(app)
    app.backend.mark_as_done("progress", 2)
    assert database.scalar("SELECT count(*) FROM celery_taskmeta") == 7


def test_start_up_builds_no_index_and_rewrites_nothing(database, make_app, statements):
    load(database, "5.3")
    assert make_app(database_engine_callback=statements).backend
    changes = statements.starting("ALTER", "CREATE INDEX", "CREATE UNIQUE INDEX")
    touching = [each for each in changes if "meta " in each]
    assert touching
    assert all("ADD COLUMN" in each for each in touching)
    assert len(database.table().c) == len(TaskExtended.__table__.c)


@pytest.mark.on("mariadb")
def test_start_up_alters_each_table_once(database, make_app, statements):
    """Each ALTER can deadlock a db+ store, which fails at its fourth deadlock."""
    load(database, "5.7")
    assert make_app(database_engine_callback=statements).backend
    altered = [
        re.search(r"ALTER TABLE (\w+)", each) for each in statements.starting("ALTER", "SET")
    ]
    assert [each[1] for each in altered if each] == ["celery_taskmeta", "celery_tasksetmeta"]
    assert len(database.table().c) == len(TaskExtended.__table__.c)


@pytest.mark.on("postgresql", "mariadb")
def test_backend_works_while_a_long_transaction_holds_the_table(database, make_app):
    before = load(database, "5.5", "extended")
    app = make_app(result_extended=True, result_expires=3e8)
    with database.transaction() as holder:
        holder.execute(sa.text("UPDATE celery_taskmeta SET retries = 1 WHERE task_id = 'none'"))
        app.backend.mark_as_done("meanwhile", 5, Context(task="add"))
        assert "content_type" not in database.table().c
        assert is_in_rollout(database)
        assert (app.AsyncResult("meanwhile").get(), read_back(app)) == (5, before)
        assert app.backend.cleanup()["tasks"] == 0
        with app.backend.ResultSession() as session:
            assert len([row.to_dict() for row in session.query(app.backend.task_cls)]) == 8
    wait_until(lambda: not app.backend.services.store.layout.absent, "the columns")
    app.backend.mark_as_done("later", 6)
    assert database.scalar("SELECT max(content_type) FROM celery_taskmeta") == "application/json"


@pytest.mark.on("postgresql")
def test_start_up_does_not_wait_behind_others_that_find_the_table_busy(database, app):
    load(database)
    with database.transaction() as holder:
        holder.execute(sa.text("SELECT count(*) FROM celery_taskmeta"))
        assert app.backend
        holder.execute(sa.select(sa.func.pg_advisory_xact_lock(pgnames.lock_key("None"))))
        later = app_for(database.url, database_short_lived_sessions=True)
        assert later.backend.get_state("value") == "SUCCESS"


@pytest.mark.on(*REAL)
def test_interrupted_migration_can_be_run_again(database, make_app, kind):
    before = load(database, "5.3")

    class Interrupt(BaseException):
        pass

    def interrupt_each_new_change(engine):
        @sa.event.listens_for(engine, "after_cursor_execute")
        def after(_connection, _cursor, statement, *_):
            if re.match(r"\s*(CREATE|ALTER|INSERT|UPDATE)", statement) and statement not in cut:
                cut.add(statement)
                raise Interrupt

    cut = set()
    app = make_app(database_engine_callback=interrupt_each_new_change)
    for _ in range(100):
        try:
            migrate(app)
            break
        except Interrupt:
            continue
    assert len(cut) > 20
    assert (migration_sql(app), read_back(make_app())) == ("", before)


@pytest.mark.on("mariadb")
def test_table_that_cannot_be_altered_in_an_instant_waits_for_migrate(database, app):
    load(database, edit=lambda ddl: ddl + " ROW_FORMAT=COMPRESSED" * ("TABLE" in ddl))
    database.sql(database.table().insert().values([{"id": 100 + n} for n in range(1000)]))
    app.backend.mark_as_done("t", 1)
    assert "content_type" not in database.table().c
    migrate(app)
    assert ("content_type" in database.table().c, app.backend.get_result("t")) == (True, 1)


@pytest.mark.on("mariadb")
def test_index_build_gives_way_to_an_open_transaction(database, app, monkeypatch):
    monkeypatch.setattr("celery_sqlresults.operations.migration._MAX_STUCK_SECONDS", 0)
    load(database)
    assert app.backend
    with database.transaction() as holder:
        holder.execute(sa.text("SELECT count(*) FROM celery_taskmeta"))
        with pytest.raises(sa.exc.OperationalError, match="1205"):
            migrate(app)


@pytest.mark.on("postgresql")
def test_half_built_index_is_rebuilt(database, app):
    load(database, "5.3")
    with pytest.raises(sa.exc.IntegrityError):  # which leaves it behind, invalid
        database.sql("UPDATE celery_taskmeta SET date_done = '2020-01-01'")
        database.sql(
            "CREATE UNIQUE INDEX CONCURRENTLY celery_taskmeta_date_done_idx "
            "ON celery_taskmeta (date_done)"
        )
    schema = app.backend.services.schema
    assert not schema.has_index(schema.names.task, "date_done")
    assert "CREATE INDEX CONCURRENTLY celery_taskmeta_status_idx" in migration_sql(app)
    migrate(app)
    assert database.scalar("SELECT count(*) FROM pg_index WHERE NOT indisvalid") == 0


@pytest.mark.on("mariadb")
@pytest.mark.parametrize("sql_mode", ["", "STRICT_TRANS_TABLES"])
def test_value_too_big_for_the_old_column_names_the_migration(database, make_app, sql_mode):
    load(database, edit=lambda ddl: ddl + " CHARSET latin1" * ("TABLE" in ddl))
    options = {"connect_args": {"sql_mode": sql_mode}}
    app = make_app(database_engine_options=options)
    with pytest.raises(ValueTooLargeError, match="sqlresults migrate"):
        app.backend.mark_as_done("big", "x" * 100_000)
    app.backend.mark_as_failure("emoji", KeyError(), "\U0001f600")
    assert "sqlresults migrate" in str(app.backend.get_result("big"))
    assert "sqlresults migrate" in app.backend.get_traceback("emoji")
    migrate(app)
    app.backend.store_result("big", "x" * 100_000, "SUCCESS", "\U0001f600")
    assert len(app.backend.get_result("big")) == 100_000


@pytest.mark.on("postgresql", "mariadb")
def test_name_too_long_for_the_old_column_does_not_cost_the_result(database, make_app, caplog):
    load(database)
    app = make_app(result_extended=True)
    app.backend.mark_as_done("t", 1, Context(task="n" * 200))
    assert (app.AsyncResult("t").get(), app.AsyncResult("t").name) == (1, None)
    assert "sqlresults migrate" in caplog.text


@pytest.mark.on("mariadb")
def test_old_collation_never_mixes_up_two_ids(database, app):
    load(database, edit=lambda ddl: ddl + " COLLATE utf8mb4_general_ci" * ("TABLE" in ddl))
    backend = app.backend
    backend.store_result("abc", 1, "success")  # a custom state, and not SUCCESS
    for twin in ("ABC", "abc "):
        with pytest.raises(BackendStoreError, match="sqlresults migrate"):
            backend.mark_as_done(twin, 2)
        backend.forget(twin)
        assert (
            backend.get_state(twin) == backend.get_task_metas([twin])[twin]["status"] == "PENDING"
        )
        assert not backend.task_result_exists(twin)
    backend.mark_as_done("abc", 3)
    migrate(app)
    backend.mark_as_done("ABC", 4)
    assert (backend.get_result("abc"), backend.get_result("ABC")) == (3, 4)


@pytest.mark.on("postgresql", "mariadb")
def test_state_updates_use_no_ids_and_running_out_names_the_migration(database, app, kind):
    load(database)
    backend = app.backend
    for state in ("STARTED", "PROGRESS", "PROGRESS", "SUCCESS", "SUCCESS"):
        backend.store_result("t", None, state)
    backend.mark_as_done("next", None)
    assert database.scalar("SELECT max(id) FROM celery_taskmeta") == 9
    database.set_last_id(2147483647)
    with pytest.raises(BackendStoreError, match="sqlresults migrate"):
        backend.mark_as_done("over", 1)
    migrate(app)
    backend.mark_as_done("over", 1)
    assert backend.get_result("over") == 1


@pytest.mark.on("postgresql")
def test_running_process_outlives_a_heavy_migration(database, make_app):
    load(database)
    backend = make_app(result_extended=True, result_backend_always_retry=False).backend
    for _ in range(10):  # enough for psycopg to prepare the statement
        assert backend.get_state("value") == "SUCCESS"
    migrate(app_for(database.url))
    assert backend.get_state("value") == "SUCCESS"


@pytest.mark.on("sqlite")
def test_running_process_notices_a_migration_made_elsewhere(database, app, monkeypatch):
    load(database)
    store = app.backend.services.store
    apply_script(database, migration_sql(app))
    assert store.layout.heavy_pending
    monkeypatch.setattr("celery_sqlresults.schema.state._REFRESH_SECONDS", 0.1)
    wait_until(lambda: not store.layout.heavy_pending, "the process to notice")


def is_in_rollout(database):
    return bool(database.sql("SELECT 1 FROM celery_taskmeta_adoption WHERE kind = 'rollout'"))


@pytest.mark.on(*REAL)
@pytest.mark.parametrize("adopting", [False, True])
@pytest.mark.parametrize("way", ["start-up", "migrate", "printed"])
def test_only_tables_that_celery_made_begin_a_rollout(database, app, way, adopting):
    if adopting:
        load(database)
    if way == "migrate":
        migrate(app)
    elif way == "printed":
        apply_script(database, migration_sql(app))
    assert app.backend
    assert is_in_rollout(database) is adopting
    database.sql("DELETE FROM celery_taskmeta_adoption WHERE kind = 'rollout'")
    database.sql("DROP TABLE celery_taskmeta_members")  # so that every light revision runs again
    migrate(app)
    assert not is_in_rollout(database)


@pytest.mark.on("sqlite", "postgresql", "mariadb")
def test_layout_knows_indexes_and_id_widths(database, app, kind):
    load(database, "5.3")
    schema = app.backend.services.schema
    task = schema.names.task
    assert schema.accept_as_found().narrow_ids == (set() if kind == "sqlite" else {"task", "group"})
    assert not schema.has_index(task, "status")
    database.sql("CREATE INDEX mine ON celery_taskmeta (status, date_done)")
    assert schema.has_index(task, "status", "date_done")
    assert not schema.has_index(task, "date_done")
    migrate(app)
    assert schema.has_index(task, "date_done")
    assert not schema.accept_as_found().narrow_ids
