import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from celery import chord, group
from celery.exceptions import BackendError, TaskRevokedError, TimeoutError

from celery_sqlresults import DatabaseBackend
from celery_sqlresults.db import retry
from celery_sqlresults.db.dialects import generic
from tests.conftest import app_for
from tests.support.members import Members
from tests.support.servers import MariaDB, Postgres, wait_until

DATABASE_ERRORS = (BackendError, sa.exc.DBAPIError)
on_both = pytest.mark.parametrize("server_cls", [Postgres, MariaDB])


def counting_retries(url, **conf):
    class Counting(DatabaseBackend):
        retries = 0

        def on_backend_retryable_error(self, exc):
            self.retries += 1

    return Counting(app=app_for(url, database_create_tables_at_setup=False, **conf), url=url)


@on_both
def test_dropped_connection_is_replaced_on_every_path(private, server_cls, caplog):
    server = private(server_cls)
    app = app_for(server.url, result_backend_always_retry=False)
    backend = app.backend

    def in_session():
        with backend.ResultSession() as session:
            return session.query(backend.task_cls).count()

    paths = [
        (lambda: backend.store_result("t", 1, "SUCCESS"), 1),
        (lambda: backend.get_result("t"), 1),
        (lambda: app.AsyncResult("t").get(timeout=60), 1),
        (in_session, 1),
        (lambda: app.GroupResult("g", []).save().id, "g"),
        (lambda: backend.apply_chord(("c", [app.AsyncResult("m")]), app.tasks["echo"].s()), None),
        (lambda: len(list(backend.search())), 1),
        (lambda: backend.cleanup()["tasks"], 0),
        (lambda: backend.forget("t"), None),
    ]
    for path, expected in paths:
        server.kill_connections()
        assert path() == expected
    assert "is back" not in caplog.text


@pytest.mark.parametrize(
    ("server_cls", "pool"),
    [
        pytest.param(Postgres, "prefork", marks=pytest.mark.oldest),
        *((Postgres, pool) for pool in ("threads", "gevent", "solo")),
        (MariaDB, "prefork"),
    ],
)
def test_no_result_is_lost_to_a_crash(private, make_fleet, server_cls, pool):
    server = private(server_cls)
    fleet = make_fleet(server, task_track_started=True)
    fleet.worker(pool=pool, concurrency=1 if pool in ("prefork", "solo") else 4)
    results = group(fleet.tasks.gated.s("crashed", n) for n in range(30))()
    fleet.wait_noted("entered")
    server.crash()
    with ThreadPoolExecutor(1) as background:
        waiting = background.submit(results.get, 120)
        fleet.open_gate("crashed")
        wait_until(lambda: "unavailable" in fleet.log(), "the worker to notice")
        server.start()
        assert waiting.result() == list(range(30))
    process = "ForkPoolWorker-1" if pool == "prefork" else "MainProcess"
    lines = [line for line in fleet.log().splitlines() if f"WARNING/{process}]" in line]
    trouble = [line.split("result database is ")[-1][:4] for line in lines if "database" in line]
    assert trouble == ["unav", "back"]


def test_task_runs_though_its_started_state_cannot_be_stored(private, make_fleet):
    server = private(Postgres)
    fleet = make_fleet(server, task_track_started=True)
    fleet.worker()
    assert fleet.app.backend
    server.crash()
    result = fleet.tasks.report.delay("go")
    fleet.wait_noted("entered")
    fleet.open_gate("go")
    server.start()
    assert result.get(timeout=60) == "finished"


def test_generator_header_outlasts_an_outage(private, make_fleet, monkeypatch):
    monkeypatch.setattr(retry, "SHORT_RETRY_SECONDS", 0)
    server = private(Postgres)
    fleet = make_fleet(server)
    fleet.worker()

    def header(background):
        yield from (fleet.tasks.echo.s(n) for n in range(4))
        server.crash()
        background.submit(server.start)
        yield fleet.tasks.echo.s(4)

    with ThreadPoolExecutor(1) as background:
        result = chord(header(background), fleet.tasks.echo.s())()
    assert result.get(timeout=60) == [0, 1, 2, 3, 4]


def test_parent_records_outcomes_without_stalling(private, make_fleet):
    server = private(Postgres)
    fleet = make_fleet(server)
    fleet.worker()
    assert fleet.app.backend
    server.crash()
    lost = fleet.tasks.die.delay()
    late = fleet.tasks.nap.apply_async([60], time_limit=0.5)
    revoked = fleet.tasks.echo.apply_async([1], expires=0.001, countdown=0.1)
    for words in ("WorkerLostError", "Hard time limit", "Discarding revoked"):
        wait_until(lambda words=words: words in fleet.log(), words)
    fleet.tasks.record.apply_async([1, "still consuming"], ignore_result=True)
    fleet.wait_noted("still consuming")
    server.start()
    outcomes = [each.get(timeout=60, propagate=False) for each in (lost, late, revoked)]
    assert [type(each).__name__ for each in outcomes[:2]] == [
        "WorkerLostError",
        "TimeLimitExceeded",
    ]
    assert isinstance(outcomes[2], TaskRevokedError)


@on_both
def test_reads_give_up_with_the_cause_and_waits_keep_their_deadline(
    private, server_cls, monkeypatch, caplog
):
    monkeypatch.setattr(retry, "SHORT_RETRY_SECONDS", 0.2)
    server = private(server_cls, password="hunter2")
    app = app_for(server.url, database_outage_timeout=0.2)
    assert app.backend
    server.crash()
    fresh = app_for(server.url, database_table_names={"task": "other"})
    attempts = [lambda: app.backend.get_state("t"), lambda: app.backend.mark_as_done("t", 1)]
    for attempt in (*attempts, lambda: fresh.backend):
        with pytest.raises(DATABASE_ERRORS, match=r"(?i)connect") as raised:
            attempt()
        assert "hunter2" not in str(raised.value) + caplog.text
    for parent in (None, app.GroupResult("header", [app.AsyncResult("member")])):
        with pytest.raises(TimeoutError, match=r"(?i)last read failed.*connect"):
            app.AsyncResult("t", parent=parent).get(timeout=0.5)


@on_both
def test_permanent_errors_fail_at_once(private, server_cls):
    server = private(server_cls, password="hunter2")
    wrong = {
        server.url.replace("hunter2", "hunter3"): r"authentication failed|Access denied",
        server.url + "_nowhere": r"_nowhere",
    }
    for url, cause in wrong.items():
        backend = counting_retries(url, result_backend_max_retries=1000)
        with pytest.raises(DATABASE_ERRORS, match=cause) as raised:
            backend.mark_as_done("t", 1)
        with pytest.raises(DATABASE_ERRORS, match=cause):
            backend.app.AsyncResult("t", backend=backend).get(timeout=60)
        assert (backend.retries, "hunter" in str(raised.value)) == (0, False)


@pytest.mark.parametrize(
    ("conf", "retries"),
    [
        ({"result_backend_always_retry": False}, 0),
        ({"result_backend_max_retries": 4}, 4),
        ({"result_backend_always_retry": True, "result_backend_max_retries": "2"}, 2),
    ],
)
def test_explicit_retry_settings_win(conf, retries, monkeypatch):
    naps = []
    monkeypatch.setattr(retry, "time", type("Clock", (), {"sleep": naps.append}))
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        url = f"mysql+pymysql://u@127.0.0.1:{unheard.getsockname()[1]}/d"
        backend = counting_retries(url, result_backend_max_sleep_between_retries_ms=3, **conf)
        with pytest.raises(DATABASE_ERRORS):
            backend.mark_as_done("t", 1)
    assert backend.retries == len(naps) == retries
    assert all(nap <= 0.003 for nap in naps)


@on_both
def test_silent_server_does_not_hang_a_process(private, server_cls, monkeypatch):
    monkeypatch.setattr(generic, "CONNECT_TIMEOUT_SECONDS", 2)
    server = private(server_cls)
    app = app_for(server.url, result_backend_always_retry=False)
    with app.backend.ResultSession() as session:
        driver = session.connection().connection.dbapi_connection
        with socket.fromfd(app.backend.services.database.dialect.fileno(driver), 0, 0) as copy:
            assert copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) == 10
    server.freeze()
    with pytest.raises(TimeoutError):
        app.AsyncResult("t").get(timeout=0.1)
    with pytest.raises(sa.exc.OperationalError):
        app.backend.get_state("t")


@pytest.mark.on("postgresql", "mariadb")
@pytest.mark.parametrize("moment", [1, 2], ids=["leaving autocommit", "going back to it"])
def test_connection_lost_while_its_isolation_changes(app, monkeypatch, moment):
    dialect, calls = app.backend.services.database.engine.dialect, []
    set_level = dialect.set_isolation_level

    def hang_up_once(connection, level):
        calls.append(level)
        if len(calls) == moment:
            raise dialect.loaded_dbapi.OperationalError(2013, "Lost connection")
        set_level(connection, level)

    monkeypatch.setattr(dialect, "set_isolation_level", hang_up_once)
    members = Members(app, 1)
    members.succeed(0, 1)
    assert (members.sent, app.backend.pool_stats()["busy"]) == ([[1]], 0)


@pytest.mark.on("postgresql")
def test_connection_lost_during_a_commit_is_retried(backend):
    error = sa.exc.InternalError(None, None, Exception("received 2 results from command 'COMMIT'"))
    assert backend.exception_safe_to_retry(error)


@pytest.mark.on("postgresql", "mariadb")
def test_repeating_a_write_whose_reply_was_lost_is_harmless(make_app, database):
    armed = []

    def lose_replies(engine):
        @sa.event.listens_for(engine, "after_cursor_execute")
        def hang_up(connection, _cursor, statement, *_):
            if (
                armed
                and statement.startswith(("INSERT", "UPDATE", "WITH"))
                and statement not in armed
            ):
                armed.append(statement)
                connection.invalidate()
                raise sa.exc.OperationalError(
                    statement, None, OSError(), connection_invalidated=True
                )

    app = make_app(database_engine_callback=lose_replies)
    assert app.backend
    armed.append("now")
    members = Members(app, 1)
    members.succeed(0, 1)
    app.GroupResult("g", [app.AsyncResult(members.ids[0])]).save()
    assert len(armed) > 5
    assert (members.sent, app.backend.restore_group("g").get()) == ([[1]], [1])
