import contextlib
import gc
import importlib.util
import sqlite3
import threading

import pytest
import sqlalchemy as sa
from celery.exceptions import TimeoutError

from celery_sqlresults.db import engines
from celery_sqlresults.db.dialects import ErrorKind, dialect_for
from tests.conftest import app_for
from tests.db.test_drivers import fault_of, lent
from tests.support.servers import wait_until

pytestmark = pytest.mark.oldest


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.db"


@pytest.fixture(params=["sqlite://", "sqlite+pysqlcipher://:secret@"], ids=["plain", "cipher"])
def url(request, path):
    if "cipher" not in request.param:
        return f"{request.param}/{path}"
    if not importlib.util.find_spec("sqlcipher3"):
        pytest.skip("sqlcipher3 is not installed")
    return f"{request.param}/{path}?kdf_iter=10"


def lazy_backend(url, **conf):
    return app_for(url, database_create_tables_at_setup=False, **conf).backend


def test_results_are_stored_and_encrypted_if_asked(url, path):
    backend = app_for(url).backend
    backend.mark_as_done("in the clear", 1)
    assert backend.get_result("in the clear") == 1
    assert (b"in the clear" in path.read_bytes()) == ("cipher" not in url)


def test_errors_are_known(url, path):
    backend = app_for(url).backend
    expected = {
        "SELECT 1 FROM nowhere": ErrorKind.SCHEMA_CHANGED,
        "SELECT absent FROM celery_taskmeta": ErrorKind.SCHEMA_CHANGED,
        "INSERT INTO celery_taskmeta (absent) VALUES (1)": ErrorKind.SCHEMA_CHANGED,
        "INSERT INTO celery_taskmeta (task_id) VALUES ('a'), ('a')": ErrorKind.PERMANENT,
        "SELECT zeroblob(2000000000)": ErrorKind.TOO_LARGE,
        "SELECT FROM FROM": ErrorKind.PERMANENT,
    }
    assert {statement: fault_of(backend, statement) for statement in expected} == expected
    assert fault_of(lazy_backend(url.replace("results.db", "no/folder.db"))) is ErrorKind.REFUSED
    path.with_name("text.db").write_text("not a database" * 100)
    text = lazy_backend(url.replace("results.db", "text.db"))
    assert fault_of(text, "SELECT * FROM sqlite_master") is ErrorKind.REFUSED


def test_full_disk_is_waited_out(url):
    failures = []

    def fill_up(engine):
        @sa.event.listens_for(engine, "checkout")
        def limit(connection, *_):
            if failures:
                connection.execute(f"PRAGMA max_page_count = {1 if len(failures) < 4 else 9999}")

        sa.event.listen(engine, "handle_error", lambda e: failures and failures.append(e))

    backend = app_for(url, database_engine_callback=fill_up).backend
    backend.get_state("t")
    failures.append(None)
    backend.mark_as_done("t", "x" * 100_000)
    assert [str(e.original_exception) for e in failures[1:]] == ["database or disk is full"] * 3
    assert len(backend.get_result("t")) == 100_000


@pytest.mark.parametrize("change", ["deleted", "replaced"])
def test_connection_to_a_lost_file_is_outdated(url, path, change):
    backend = app_for(url).backend
    with lent(backend) as (_, raw):
        assert not backend.services.database.dialect.is_outdated(raw)
        contents = path.read_bytes()
        path.unlink()
        if change == "replaced":
            path.write_bytes(contents)
        assert backend.services.database.dialect.is_outdated(raw)


@contextlib.contextmanager
def locked(path):
    with contextlib.closing(sqlite3.connect(path, check_same_thread=False)) as other:
        other.execute("BEGIN EXCLUSIVE")
        yield other


@pytest.mark.parametrize("rows", [("a",), [("a",), ("b",)]], ids=["one", "many"])
def test_lock_is_waited_for(path, rows):
    backend = app_for(f"sqlite:///{path}").backend
    with lent(backend) as (connection, _), locked(path) as other:
        release = threading.Timer(0.7, other.rollback)
        release.start()
        insert = "INSERT INTO celery_taskmeta (task_id) VALUES (?)"
        assert connection.exec_driver_sql(insert, rows).rowcount == len(rows)
        release.join()


def test_timeout_ends_the_wait_for_a_lock_and_frees_its_connection(path):
    app = app_for(f"sqlite:///{path}?timeout=1000")
    app.backend.mark_as_done("t", 1)
    with locked(path):
        with pytest.raises(TimeoutError):
            app.AsyncResult("t").get(timeout=0.1)
        wait_until(lambda: not app.backend.pool_stats()["busy"], "the statement to be cancelled")
    assert app.AsyncResult("t").get(timeout=60) == 1


@pytest.mark.parametrize("url", ["sqlite://", "sqlite:///:memory:"])
def test_each_engine_has_a_database_in_memory_for_as_long_as_it_lives(url):
    settings = lazy_backend(url).services.settings
    one, other = (engines.build(sa.make_url(url), settings, dialect_for("sqlite"))[0] for _ in "ab")
    with one.connect() as connection:
        connection.exec_driver_sql("CREATE TABLE mine (id INTEGER)")
    one.dispose()
    gc.collect()
    assert [sa.inspect(each).get_table_names() for each in (one, other)] == [["mine"], []]
