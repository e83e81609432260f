import gc
import itertools
import random
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from celery import group
from celery.exceptions import ImproperlyConfigured, SoftTimeLimitExceeded

from tests.conftest import app_for
from tests.support.servers import PgBouncer, Postgres, wait_until

SERVERS = ("postgresql", "mariadb", "generic")
ONE = sa.text("SELECT 1")


def hold(backend):
    session = backend.ResultSession()
    session.execute(ONE)
    return session


def test_threads_share_one_capped_pool(make_app):
    opened, peak = [], []

    def on_engine(engine):
        opened.append(engine)
        sa.event.listen(engine, "checkout", lambda *_: peak.append(engine.pool.checkedout()))

    app = make_app(database_engine_callback=on_engine)
    with ThreadPoolExecutor(30) as pool:
        list(pool.map(lambda n: app.backend.mark_as_done(f"t{n}", n), range(120)))
    stats = app.backend.pool_stats()
    assert (len(opened), stats["busy"], stats["timeouts"]) == (1, 0, 0)
    assert max(peak) <= 5


@pytest.mark.on("postgresql", "mariadb")
def test_overflow_closes_and_the_newest_connection_is_reused(backend, database):
    sessions = [hold(backend) for _ in range(5)]
    assert backend.pool_stats().items() >= {"size": 2, "open": 5, "busy": 5, "idle": 0}.items()
    assert len(database.connections()) == 5
    drivers = [session.connection().connection.dbapi_connection for session in sessions]
    [session.close() for session in sessions]
    wait_until(lambda: len(database.connections()) == 2, "the overflow to close")
    with hold(backend) as session:
        assert session.connection().connection.dbapi_connection is drivers[-1]


def test_checkout_timeout_names_the_holders_and_the_setting(make_app):
    options = {"pool_size": 1, "max_overflow": 0, "pool_timeout": 0.1}
    backend = make_app(database_engine_options=options, result_backend_max_retries=0).backend
    message = r"thread 'MainThread' for \d+\.\d s.*pool_size \(1\).*database_engine_options"
    with hold(backend), pytest.raises(sa.exc.TimeoutError, match=message):
        backend.get_state("t")
    stats = backend.pool_stats()
    assert (stats["timeouts"], stats["waiting"], stats["wait_seconds"] >= 0.1) == (1, 0, True)


@pytest.mark.on(*SERVERS)
@pytest.mark.parametrize(
    "conf",
    [
        {"database_pool_idle_timeout": 0.2},
        {"database_short_lived_sessions": True},
        {"database_pool_idle_timeout": 0.2, "database_engine_options": {"poolclass": sa.QueuePool}},
    ],
)
def test_idle_connections_are_closed(make_app, database, conf):
    backend = make_app(**conf).backend
    backend.mark_as_done("t", 1)
    wait_until(
        lambda: not backend.pool_stats()["open"] and not database.connections(), "the reaper"
    )
    wait_until(lambda: backend.services.database.reaper._thread._run is None, "the reaper to end")
    assert backend.get_result("t") == 1


@pytest.mark.on(*SERVERS)
def test_connection_of_an_ended_thread_is_taken_back(make_app):
    backend, leaked = make_app(database_pool_reaping_frequency=0.05).backend, []

    def leak():
        leaked.append(hold(backend))
        leaked[0].add(backend.task_cls("uncommitted"))
        leaked[0].flush()

    thread = threading.Thread(target=leak)
    thread.start()
    thread.join()
    wait_until(lambda: not backend.pool_stats()["busy"], "the reaper")
    backend.mark_as_done("uncommitted", 1)  # its lock is gone too
    leaked.pop().close()
    assert backend.pool_stats()["busy"] == 0


@pytest.mark.on("postgresql")
def test_connection_that_failed_on_its_way_back_is_taken_back(make_app, monkeypatch):
    monkeypatch.setattr("celery_sqlresults.db.pool._IN_TRANSIT_SECONDS", 0.05)
    backend = make_app(database_pool_reaping_frequency=0.05).backend
    session = hold(backend)
    sa.event.listen(backend.services.database.engine, "checkin", lambda *_: 1 / 0, once=True)
    with pytest.raises(ZeroDivisionError):
        session.close()
    wait_until(lambda: not backend.pool_stats()["busy"], "the reaper")


def test_users_pool_class_and_options_apply(make_app):
    options = {"poolclass": sa.NullPool, "pool_size": 9, "isolation_level": "SERIALIZABLE"}
    backend = make_app(database_engine_options=options).backend
    backend.mark_as_done("t", 1)
    with backend.ResultSession() as session:
        assert type(session.get_bind().pool) is sa.NullPool
        assert session.connection().get_isolation_level() == "SERIALIZABLE"
    assert (backend.get_result("t"), backend.pool_stats()["open"]) == (1, 0)
    with pytest.raises(ImproperlyConfigured, match=r"database_engine_options.*pool_sise"):
        make_app(database_engine_options={"pool_sise": 1}).backend  # noqa: B018


@pytest.mark.on("sqlite")
def test_callback_that_begins_transactions_loses_no_write(make_app, database):
    def emit_begin(engine):
        sa.event.listen(engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN"))

    make_app().backend.mark_as_done("first", 1)
    make_app(database_engine_callback=emit_begin).backend.mark_as_done("t", 1)
    assert database.ids() == {"first", "t"}


def test_in_memory_database_is_shared_by_threads():
    app = app_for("sqlite://", database_short_lived_sessions=True)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: app.backend.mark_as_done(f"memory{n}", n), range(100)))
    wait_until(lambda: not app.backend.pool_stats()["open"], "the reaper")
    assert [app.backend.get_result(f"memory{n}") for n in range(100)] == list(range(100))


@pytest.mark.timeout(180, method="thread")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_interrupted_writes_leak_nothing(make_app):
    options = {"pool_size": 1, "max_overflow": 0}
    backend, dice = make_app(database_engine_options=options).backend, random.Random(4)
    armed, interruptions = [], 0
    backend.store_result("check", None, "PROGRESS")  # an interrupted first use has its own test

    def interrupt(*_):
        if armed:
            raise SoftTimeLimitExceeded

    previous = signal.signal(signal.SIGALRM, interrupt)
    try:
        while interruptions < 200:
            try:
                armed.append(True)
                signal.setitimer(signal.ITIMER_REAL, dice.uniform(1e-5, 0.003))
                for n in range(20):
                    backend.store_result("busy", n, "PROGRESS")
                armed.clear()
            except SoftTimeLimitExceeded:
                armed.clear()
                interruptions += 1
            signal.setitimer(signal.ITIMER_REAL, 0)
            assert backend.pool_stats()["busy"] == 0
            backend.store_result("check", interruptions, "PROGRESS")
            assert backend.get_result("check") == interruptions
    finally:
        signal.signal(signal.SIGALRM, previous)
    gc.collect()
    assert backend.pool_stats().items() >= {"open": 1, "busy": 0}.items()


@pytest.mark.on("sqlite")
@pytest.mark.parametrize("line", range(4))
def test_time_limit_comes_through_a_half_built_table(make_app, line):
    backend, lines = make_app().backend, itertools.count()

    def interrupt(frame, event, _):
        if event == "line" and next(lines) == line:
            raise SoftTimeLimitExceeded
        return interrupt if frame.f_code is sa.TableClause.__init__.__code__ else None

    previous = sys.gettrace()
    sys.settrace(interrupt)
    try:
        with pytest.raises(SoftTimeLimitExceeded):
            backend.store_result("first", 1, "PROGRESS")
    finally:
        sys.settrace(previous)
    backend.store_result("first", 2, "PROGRESS")
    assert backend.get_result("first") == 2


GEVENT_TIMEOUTS = """
from gevent import monkey; monkey.patch_all()
import random, sys, celery, gevent
app, dice, hits = celery.Celery(backend="sqlresults+" + sys.argv[1]), random.Random(4), []
backend = app.backend
def work(name):
    while len(hits) < 300:
        with gevent.Timeout(dice.uniform(0, 0.01), False):
            while True:
                backend.store_result(name + " busy", 0, "PROGRESS")
                gevent.sleep(0)
        hits.append(name)
        backend.store_result(name, value := dice.random(), "PROGRESS")
        assert backend.get_result(name) == value
gevent.joinall([gevent.spawn(work, f"g{n}") for n in range(8)], raise_error=True)
print(backend.pool_stats()["busy"], backend.pool_stats()["waiting"])
"""


@pytest.mark.on("postgresql", "mariadb")
def test_gevent_timeouts_leak_nothing(database):
    printed = subprocess.check_output([sys.executable, "-c", GEVENT_TIMEOUTS, database.url])
    assert printed.split() == [b"0", b"0"]


def test_gevent_worker_stays_within_five_connections(private, make_fleet):
    server = private(Postgres, max_connections=25)
    server.sql("CREATE ROLE capped LOGIN CONNECTION LIMIT 5; GRANT ALL ON SCHEMA public TO capped")
    capped = "sqlresults+" + server.url.replace("celery@", "capped@")
    fleet = make_fleet(server)
    fleet.worker(pool="gevent", concurrency=200, result_backend=capped)
    wait_until(lambda: server.sql("SELECT 1 FROM pg_tables WHERE tableowner = 'capped'"), "tables")
    naps = group(fleet.tasks.nap.s(0.3, n) for n in range(400))()
    assert naps.get(timeout=120) == list(range(400))
    # A closed connection's server process may linger for an instant, and still count.
    assert server.log().count("too many connections") < 5


@pytest.mark.on("postgresql", "mariadb")
def test_idle_prefork_worker_holds_no_connection(database, make_fleet):
    fleet = make_fleet(database, database_short_lived_sessions=True)
    fleet.worker(database_short_lived_sessions=False, database_pool_idle_timeout=1)
    assert group(fleet.tasks.echo.s(n) for n in range(8))().get(timeout=60) == list(range(8))
    wait_until(lambda: not database.connections(), "every connection to close")


@pytest.mark.on("postgresql")
def test_prefork_parent_at_rest_holds_no_connection(database, make_fleet):
    make_fleet(database).worker(database_pool_idle_timeout=None)
    wait_until(lambda: database.tables() and not database.connections(), "the parent to rest")


def test_pgbouncer_in_transaction_mode_needs_no_setting(private, caplog):
    server = private(Postgres)
    app = app_for(private(PgBouncer, server, default_pool_size=2, max_client_conn=50).url)
    app.conf.result_backend_always_retry = False

    def use(n):
        app.backend.mark_as_done(f"t{n}", n)
        return app.AsyncResult(f"t{n}").result

    with ThreadPoolExecutor(5) as pool:
        assert list(pool.map(use, range(200))) == list(range(200))
        waiting = pool.submit(app.AsyncResult("late").get, 60)
        wait_until(lambda: app.backend.services.watcher._subscriptions, "the wait to begin")
        app.backend.mark_as_done("late", 1)
        assert waiting.result() == 1
    assert "prepared statement" not in server.log()
    assert server.sql("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'") == [(0,)]
