import subprocess
import sys

import pytest
from celery import group

from tests.support.servers import MariaDB, Postgres

# In a process of its own, so that the child can exit the way a real one does, destructors and all.
SCENARIO = """
import gc, multiprocessing, os, sys, threading, billiard, celery, sqlalchemy as sa
url, who_am_i = sys.argv[1:]
app = celery.Celery(backend="sqlresults+" + url)
app.conf.result_backend_always_retry = False
backend, local = app.backend, threading.local()
holding, release = threading.Event(), threading.Event()

def identity(session):
    return session.scalar(sa.text(who_am_i))

def hold():
    local.session = backend.ResultSession()
    identity(local.session)
    pool_lock = threading.Lock()  # SQLite's pool is tidied before a fork, under its own
    if not url.startswith("sqlite"):
        local.session.add(backend.task_cls("held"))
        local.session.flush()
        pool_lock = backend.services.database.engine.pool._lock
    with pool_lock, backend.services.process._lock:
        holding.set()
        release.wait()
    local.session.commit()

def in_child(name):
    backend.mark_as_done(name, 1)
    assert app.AsyncResult(name).get(timeout=60) == 1
    with backend.ResultSession() as session:
        assert url.startswith("sqlite") or identity(session) != parents
    gc.collect()

thread = threading.Thread(target=hold)
with backend.ResultSession() as session:
    parents = identity(session)
    thread.start()
    holding.wait()

for library in (multiprocessing.get_context("fork"), billiard):
    child = library.Process(target=in_child, args=[library.Process.__module__])
    child.start()
    child.join()
    assert child.exitcode == 0
if not (pid := os.fork()):
    in_child("os")
    assert backend.session_manager.forked
    sys.exit(0)
assert os.waitpid(pid, 0)[1] == 0

release.set()
thread.join()
sessions = [backend.ResultSession() for _ in range(2)]
assert parents in map(identity, sessions), "the parent lost its connection"
assert url.startswith("sqlite") or backend.task_result_exists("held"), "its transaction was undone"
print(backend.get_result("os"))
"""


def run_scenario(url):
    who_am_i = {"s": "SELECT 1", "p": "SELECT pg_backend_pid()", "m": "SELECT CONNECTION_ID()"}
    command = [sys.executable, "-c", SCENARIO, url, who_am_i[url[0]]]
    assert subprocess.check_output(command, text=True, timeout=120) == "1\n"


def test_forked_children_leave_the_parents_connections_alone(database):
    run_scenario(database.url)


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2", "pymysql", "mysqldb"])
def test_forks_are_safe_over_tls(private, driver):
    pytest.importorskip("MySQLdb" if driver == "mysqldb" else driver)
    if "psycopg" in driver:
        server = private(Postgres, tls=True)
        query = f"sslmode=verify-full&sslrootcert={server.certificate}"
    else:
        server = private(MariaDB, tls=True)
        server.sql("SET GLOBAL require_secure_transport = ON")
        query = f"ssl_ca={server.certificate}"
    run_scenario(f"{server.url.replace(':', f'+{driver}:', 1)}?{query}")


@pytest.mark.on("sqlite", "postgresql", "mariadb")
def test_a_new_child_for_every_task(database, make_fleet):
    fleet = make_fleet(database, worker_max_tasks_per_child=1)
    fleet.worker(concurrency=4)
    assert group(fleet.tasks.echo.s(n) for n in range(8))().get(timeout=120) == list(range(8))
    assert "WARNING/ForkPool" not in fleet.log()


@pytest.mark.on("sqlite")
@pytest.mark.parametrize("journal", ["DELETE", "WAL"])
def test_sqlite_takes_many_processes(database, make_fleet, journal):
    database.sql(f"PRAGMA journal_mode = {journal}")
    fleet = make_fleet(database, task_track_started=True)
    fleet.worker(concurrency=8)
    assert group(fleet.tasks.echo.s(n) for n in range(200))().get(timeout=120) == list(range(200))
    assert "locked" not in fleet.log()
