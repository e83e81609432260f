"""SQL Server and Oracle cannot be run here, so what they would be sent is compiled and examined."""

import re
from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from celery.app.task import Context
from celery.backends.database import models as celerys
from sqlalchemy.dialects import mssql, oracle

from celery_sqlresults import operations
from celery_sqlresults.config.names import Names
from celery_sqlresults.db.dialects import ErrorKind, dialect_for
from celery_sqlresults.schema.migrator import Migrator
from tests.conftest import app_for, database_of

both = pytest.mark.parametrize(
    "dialect", [mssql.dialect(), oracle.dialect()], ids=["mssql", "oracle"]
)
# Neither has a boolean, LIMIT or a row value, and neither can compare a large object.
UNKNOWN_TO_BOTH = r"\b(true|false)\b|\bLIMIT\b|\bIS [01]\b|\bFILTER\b|\bON CONFLICT\b|::"
LARGE = r"\.(result|traceback|args|kwargs|children|stamps|body|header)"
UNKNOWN = {
    "mssql": rf"{UNKNOWN_TO_BOTH}|\|\||\b(length|substr|octet_length)\(|\) IN \(",
    "oracle": rf"{UNKNOWN_TO_BOTH}|{LARGE} (=|!=|<|>|IN) |FETCH FIRST.*FOR UPDATE|\boctet_length\(",
}


@pytest.fixture(scope="module")
def sent(tmp_path_factory):
    """Each statement of a working day in the portable SQL, with the names of its parameters."""
    seen, is_ready = [], []

    def collect(engine):
        @sa.event.listens_for(engine, "before_execute")
        def note(_connection, statement, many, one, _options):
            statement = getattr(statement, "statement", statement)  # if it came compiled
            if is_ready and (statement.is_select or statement.is_dml):
                seen.append((statement, list(many[0] if many else one)))

    with database_of("generic", tmp_path_factory.mktemp("portable")) as database:
        app = app_for(database.url, database_engine_callback=collect, result_extended=True)
        backend, echo = app.backend, app.tasks["echo"]
        backend.mark_as_done("first", 0)
        is_ready.append(True)
        backend.mark_as_started("t")
        backend.mark_as_failure("t", KeyError(), "trace", Context(task="echo", kwargs={"a": 1}))
        assert backend.get_state("t") == "FAILURE"
        assert len(backend.get_task_metas(["t", "first"])) == 2
        app.GroupResult("g", [app.AsyncResult("t")]).save()
        backend.restore_group("g").delete()
        header = app.GroupResult("c", [app.AsyncResult("m0"), app.AsyncResult("m1")])
        backend.apply_chord((header.id, header.results), body := echo.s().set(task_id="body"))
        backend.set_chord_size(header.id, 2)
        for index, member in enumerate(header.results):
            request = Context(id=member.id, group=header.id, group_index=index, chord=body)
            backend.mark_as_done(member.id, index, request)
        assert len(list(backend.search(state="FAILURE", name="ech*", limit=5))) == 1
        services = operations.services_for(app)
        assert operations.page(services, operations.Filters.read()).tasks
        assert operations.failures(services)
        operations.open_chords(services)
        backend.forget("t")
        backend.cleanup()
    return seen


def compiled(sent, dialect):
    for statement, names in sent:
        keys = names if statement.is_insert else None
        yield " ".join(str(statement.compile(dialect=dialect, column_keys=keys)).split())


@both
def test_statements_use_nothing_that_the_server_lacks(sent, dialect):
    statements = set(compiled(sent, dialect))
    assert len(statements) > 10
    assert [sql for sql in statements if re.search(UNKNOWN[dialect.name], sql)] == []


@both
def test_ids_come_from_the_sequences_that_celery_uses(sent, dialect):
    ours = list(compiled(sent, dialect))
    for model in (celerys.Task, celerys.TaskSet):
        table = model.__table__
        theirs = str(table.insert().inline().compile(dialect=dialect, column_keys=[]))
        next_id = re.search(r"VALUES \((.*?)[,)]", theirs)[1]
        inserts = [sql for sql in ours if sql.startswith(f"INSERT INTO {table.name} ")]
        assert "_id_sequence" in next_id
        assert inserts and all(f"VALUES ({next_id}," in sql for sql in inserts)


def test_no_insert_takes_a_column_for_an_identity(sent):
    """SQLAlchemy would send SET IDENTITY_INSERT, which SQL Server refuses for any other column."""
    tables = {statement.table for statement, _ in sent if statement.is_insert}
    assert len(tables) >= 4
    assert [table.name for table in tables if table.autoincrement_column is not None] == []


@both
def test_new_tables_have_celerys_columns(dialect):
    def columns(ddl, table):
        body = ddl.split(f"CREATE TABLE {table} (")[1].split("\n)")[0]
        return dict(re.findall(r"^\s+(\w+) (?:N(?=VAR|TEXT))?([A-Z]+)", body, re.MULTILINE))

    ddl = Migrator(dialect, Names()).sql()
    assert "IDENTITY" not in ddl
    for model in (celerys.TaskExtended, celerys.TaskSet):
        table = model.__table__
        theirs = columns(str(sa.schema.CreateTable(table).compile(dialect=dialect)), table.name)
        ours = columns(ddl, table.name)
        differences = {(kind, ours.get(name)) for name, kind in theirs.items()} - {
            (kind, kind) for kind in theirs.values()
        }
        assert "result" in theirs
        assert differences <= {("INTEGER", "NUMBER"), ("INTEGER", "BIGINT"), ("TEXT", "VARCHAR")}


@pytest.mark.parametrize(
    ("name", "error", "cause", "fault"),
    [
        ("mssql", sa.exc.DBAPIError, "40001", ErrorKind.UNAVAILABLE),  # a deadlock, from ODBC
        ("mssql", sa.exc.OperationalError, 1205, ErrorKind.CONTENDED),
        ("mssql", sa.exc.InterfaceError, "28000", ErrorKind.REFUSED),
        ("mssql", sa.exc.OperationalError, 2628, ErrorKind.TOO_LARGE),
        ("mssql", sa.exc.ProgrammingError, "42S02", ErrorKind.SCHEMA_CHANGED),
        ("mssql", sa.exc.IntegrityError, 2627, ErrorKind.PERMANENT),
        ("oracle", sa.exc.DatabaseError, SimpleNamespace(code=1089), ErrorKind.UNAVAILABLE),
        ("oracle", sa.exc.DatabaseError, SimpleNamespace(code=942), ErrorKind.SCHEMA_CHANGED),
        ("oracle", sa.exc.DatabaseError, SimpleNamespace(code=12899), ErrorKind.TOO_LARGE),
        (
            "mysql",
            sa.exc.ProgrammingError,
            "[42S02] (1146) (SQLExecDirectW)",
            ErrorKind.SCHEMA_CHANGED,
        ),
        ("other", sa.exc.InternalError, "unheard of", ErrorKind.UNAVAILABLE),
    ],
)
def test_errors_pass_unless_they_are_known_to_last(name, error, cause, fault):
    assert dialect_for(name).classify(error("INSERT", None, Exception(cause))) is fault
