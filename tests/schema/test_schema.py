import subprocess
import sys
import uuid

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from celery import chord
from sqlalchemy.dialects import mssql, mysql, oracle

from celery_sqlresults import (
    SchemaError,
    SessionManager,
    TaskExtended,
    TaskSet,
    alembic_filter,
    migrate,
    migration_sql,
    session_cleanup,
)
from celery_sqlresults.config.names import Names
from celery_sqlresults.models import OwnTables
from celery_sqlresults.schema.migrator import Migrator
from celery_sqlresults.schema.revisions import HEAVY, LIGHT
from celery_sqlresults.schema.runner import revisions
from tests.conftest import app_for
from tests.fixtures.load import load
from tests.support.databases import empty_database
from tests.support.servers import wait_until

pytestmark = pytest.mark.usefixtures("not_distributed")

DDL = ("CREATE", "ALTER", "DROP")
BACK_TO_SECOND_REVISIONS = (
    "UPDATE celery_taskmeta_version SET version_num ="
    " CASE substr(version_num, 1, 5) WHEN 'light' THEN 'light_0002' ELSE 'heavy_0002' END"
)


def shape(database):
    inspector = sa.inspect(database.engine)
    return {
        table: (
            {
                column["name"]: (repr(column["type"]), column["nullable"], column["default"])
                for column in inspector.get_columns(table)
            },
            inspector.get_pk_constraint(table)["constrained_columns"],
            sorted((i["name"], i["column_names"]) for i in inspector.get_indexes(table)),
            [unique["column_names"] for unique in inspector.get_unique_constraints(table)],
        )
        for table in database.tables() - {Names().version}
    }


def apply_script(database, script):
    for statement in script.split(";\n"):
        code = [line for line in statement.splitlines() if line.strip() and line[:2] != "--"]
        if code:
            database.sql("\n".join(code).replace(":", r"\:"))


def test_migrations_build_what_the_models_declare(backend, database, kind, tmp_path):
    with empty_database(kind, tmp_path) as declared:
        for table in (TaskExtended.__table__, TaskSet.__table__, OwnTables(Names()).chords):
            table.metadata.create_all(declared.engine)
        if kind in ("postgresql", "generic"):  # on an expression, which the models do not declare
            declared.sql(
                "CREATE INDEX celery_taskmeta_errors_idx "
                "ON celery_taskmeta (status, lower(exc_type), date_done)"
            )
        assert shape(database) == shape(declared)
    assert len(shape(database)) == 5


def test_runtime_knows_every_revision():
    known = [*LIGHT, *HEAVY]
    assert [script.revision for script in revisions()[1]] == known


def test_no_revision_downgrades():
    for script in revisions()[1]:
        with pytest.raises(SchemaError, match=r"db\+"):
            script.module.downgrade()


def test_up_to_date_schema_costs_one_query_a_process(backend, make_app, statements):
    for _ in range(3):
        assert make_app(database_engine_callback=statements).backend
    assert len(statements) == 1
    assert not backend.services.store.layout.heavy_pending


def start_at_once(urls):
    """Each URL's process stores a result, all released at one instant on an empty database."""
    code = (
        "import sys, celery, celery_sqlresults.backend, celery_sqlresults.schema.migrator;"
        "print(flush=True); sys.stdin.read();"
        "celery.Celery(backend='sqlresults+' + sys.argv[1]).backend.mark_as_done(sys.argv[2], 1)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    processes = [
        subprocess.Popen([sys.executable, "-c", code, url, str(n)], **pipes)
        for n, url in enumerate(urls)
    ]
    [process.stdout.readline() for process in processes]
    [process.stdin.close() for process in processes]
    assert [process.wait() for process in processes] == [0] * len(urls)


@pytest.mark.worker  # not Celery's, but as costly to start
@pytest.mark.on("sqlite", "postgresql", "mariadb")
def test_many_processes_start_at_once_on_an_empty_database(database, app):
    start_at_once([database.url] * 6)
    assert len(database.ids()) == 6
    assert migration_sql(app) == ""


def test_apps_with_odd_table_names_each_have_their_own(make_app, database, kind):
    longest = 64 if kind == "mariadb" else 63
    names = ["Results", "my results", "select", "a\"b`c'd%s:e", "x" * longest, "x" * (longest - 1)]
    names += ["\u00e9" * 31]
    apps = [make_app(database_table_names={"task": n, "group": "G" + n[1:]}) for n in names]
    for name, app in zip(names, apps, strict=True):
        app.backend.mark_as_done("t", name)
        app.GroupResult("g", [app.AsyncResult("t")]).save()
        app.backend.apply_chord(("c", [app.AsyncResult("m")]), app.tasks["echo"].s())
        assert app.backend.cleanup() == {"tasks": 0, "groups": 0, "chords": 0}
    assert [app.backend.restore_group("g").get() for app in apps] == [[name] for name in names]
    assert set(names) <= database.tables()
    assert not any(table.startswith(("celery", "alembic")) for table in database.tables())


@pytest.mark.on("postgresql", "mariadb", "generic")
def test_missing_schemas_are_created(make_app, database, kind):
    schemas = {role: f"The {role} {uuid.uuid4().hex[:8]}" for role in ("task", "group")}
    try:
        app = make_app(database_table_schemas=schemas)
        app.backend.mark_as_done("t", 1)
        app.GroupResult("g", [app.AsyncResult("t")]).save()
        assert app.backend.restore_group("g").get() == [1]
        assert database.tables() == set()
        assert sa.inspect(database.engine).has_table("celery_tasksetmeta", schemas["group"])
    finally:
        for name in schemas.values() if kind == "mariadb" else ():
            database.sql(f"DROP DATABASE IF EXISTS `{name}`")


@pytest.mark.on("sqlite")
def test_schema_that_cannot_be_created_is_named(make_app):
    with pytest.raises(SchemaError, match="elsewhere"):
        make_app(database_table_schemas={"task": "elsewhere"}).backend  # noqa: B018


def test_someone_elses_table_is_left_alone(app, database):
    database.sql("CREATE TABLE celery_taskmeta (id integer, colour text)")
    with pytest.raises(SchemaError, match="not a table of Celery results"):
        app.backend  # noqa: B018
    assert database.table().c.keys() == ["id", "colour"]


def test_tables_can_wait_for_first_use(make_app, database):
    backend = make_app(database_create_tables_at_setup=False).backend
    assert database.tables() == set()
    assert backend.get_state("t") == "PENDING"
    assert "celery_taskmeta" in database.tables()


@pytest.mark.parametrize("adopting", [False, True])
def test_printed_sql_does_what_auto_migrate_may_not(make_app, database, statements, adopting):
    if adopting:
        load(database, "5.4")
    app = make_app(database_auto_migrate=False, database_engine_callback=statements)
    with pytest.raises(SchemaError, match="celery sqlresults migrate"):
        app.backend  # noqa: B018
    apply_script(database, migration_sql(app))
    app.backend.mark_as_done("t", 1)
    assert app.backend.get_result("t") == 1
    assert not app.backend.services.store.layout.heavy_pending
    assert not statements.starting(*DDL)
    assert migration_sql(app) == ""


@pytest.mark.on("sqlite", "postgresql", "mariadb")
def test_printed_sql_builds_each_index_once_on_an_empty_table(app, database):
    load(database)
    database.sql("DELETE FROM celery_taskmeta")
    apply_script(database, migration_sql(app))
    assert migration_sql(app) == ""


def test_schema_from_a_newer_release_is_used_as_it_is(backend, make_app, database, statements):
    database.sql("ALTER TABLE celery_taskmeta ADD COLUMN future integer")
    database.sql(
        "UPDATE celery_taskmeta_version SET version_num = replace(version_num, '_0', '_9')"
    )
    newer = make_app(database_engine_callback=statements)
    newer.backend.mark_as_done("t", 1)
    migrate(newer)
    assert newer.backend.get_result("t") == 1
    assert not statements.starting(*DDL)


@pytest.mark.on("postgresql", "mariadb")
def test_role_without_ddl_rights_runs_everything(app, limited_url, make_fleet, database):
    migrate(app)
    fleet = make_fleet(database, result_backend=f"sqlresults+{limited_url()}", result_expires=1e-6)
    fleet.worker()
    result = chord([fleet.tasks.echo.s(1)], fleet.tasks.echo.s())()
    assert result.get(timeout=60) == [1]
    result.parent.save()
    result.parent.delete()
    deleted = []

    def has_expired():  # MySQL may round a row's date up to the next second
        deleted.append(fleet.app.backend.cleanup()["tasks"])
        return not database.ids()

    wait_until(has_expired, "both rows to expire")
    assert sum(deleted) == 2


@pytest.mark.on("postgresql", "mariadb")
def test_role_without_ddl_rights_is_told_to_migrate(database, limited_url):
    load(database)
    with pytest.raises(SchemaError, match=r"denied.*celery sqlresults migrate"):
        app_for(limited_url()).backend  # noqa: B018


def test_filter_hides_our_tables_from_an_apps_autogenerate(make_app, database):
    app = make_app(database_table_names={"task": "mine"})
    migrate(app)
    database.sql("CREATE TABLE obsolete (id integer)")

    def dropped(**options):
        with database.engine.connect() as connection:
            changes = compare_metadata(
                MigrationContext.configure(connection, opts=options), sa.MetaData()
            )
        return {change[1].name for change in changes}

    assert "mine" in dropped()
    assert dropped(include_object=alembic_filter(app)) == {"obsolete"}


def test_filter_keeps_an_apps_table_of_the_same_name_in_another_schema():
    app = app_for("sqlite://", database_table_schemas={"task": "celery"})
    model = sa.Table("celery_taskmeta", sa.MetaData())
    assert alembic_filter(app)(model, model.name, "table", False, None)


def test_session_manager_stands_alone(database):
    manager = SessionManager()
    session = manager.session_factory(database.url)
    with session_cleanup(session):
        assert session.query(TaskExtended).count() == 0
    assert manager.prepared
    assert manager.get_engine(database.url) is SessionManager().get_engine(database.url)


def test_session_manager_prepares_an_engine_of_the_callers(database):
    SessionManager().prepare_models(sa.create_engine(database.engine.url, poolclass=sa.NullPool))
    assert Names().chords in database.tables()


@pytest.mark.parametrize(
    ("dialect", "expected"),
    [
        (mssql, ["CREATE SEQUENCE task_id_sequence", "traceback NVARCHAR(max)", "BIN2"]),
        (oracle, ["CREATE SEQUENCE task_id_sequence", "id NUMBER(19)", "result BLOB"]),
        (mysql, ["BIGINT NOT NULL AUTO_INCREMENT", "COLLATE utf8mb4_0900_bin", "LONGBLOB"]),
    ],
)
def test_ddl_compiles_for_databases_that_are_not_run(dialect, expected):
    sql = Migrator(dialect.dialect(), Names()).sql()
    assert [words for words in expected if words not in sql] == []
    assert ("SEQUENCE" in sql) is (dialect is not mysql)


@pytest.mark.on("postgresql")
def test_migrate_replaces_a_connection_that_died_while_idle(app, backend, database):
    backend.mark_as_done("t", 1)
    for pid in database.connections():
        database.sql("SELECT pg_terminate_backend(:pid, 30000)", pid=pid)
    migrate(app)
    assert backend.get_result("t") == 1
