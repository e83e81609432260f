import asyncio
import inspect
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from celery import Celery, chain, group
from celery.exceptions import BackendStoreError, TaskRevokedError, TimeoutError

from celery_sqlresults import wait
from celery_sqlresults.results import notifying
from celery_sqlresults.waiting import celery_results, joining, listener, watcher
from tests.conftest import app_for
from tests.fixtures.load import load
from tests.support.members import Members
from tests.support.servers import PgBouncer, Postgres, free_port, wait_until


def results(app, ids):
    return app.GroupResult("g", [app.AsyncResult(task_id) for task_id in ids])


def watcher_of(app):
    return app.backend.services.watcher


def awaited(app):
    return set().union(*(each.ids for each in list(watcher_of(app)._subscriptions)))


@pytest.fixture
def background():
    with ThreadPoolExecutor(200) as pool:
        yield pool


def test_big_group_is_read_in_a_few_queries(make_app, statements, database):
    app, ids = make_app(database_engine_callback=statements), [f"t{n}" for n in range(2500)]
    assert app.backend
    rows = [
        {"id": n + 1, "task_id": task_id, "status": "SUCCESS", "result": b"%d" % n}
        for n, task_id in enumerate(ids)
    ]
    with database.transaction() as connection:
        connection.execute(database.table().insert(), rows)
    statements.clear()
    assert results(app, ids).get(timeout=60) == list(range(2500))
    assert len(statements) <= 3


def test_finished_task_is_found_even_with_no_time(app, backend):
    backend.mark_as_done("t", 1)
    assert app.AsyncResult("t").get(timeout=0) == 1
    for unfinished in (app.AsyncResult("u"), results(app, "tu")):
        with pytest.raises(TimeoutError):
            unfinished.get(timeout=0.05)
    assert [task_id for task_id, _ in backend.get_many("tu", max_iterations=1)] == ["t"]
    assert backend.wait_for("t")["result"] == 1


def test_task_that_finishes_as_the_wait_begins_is_never_missed(app, backend, background):
    for n in range(40):
        background.submit(backend.mark_as_done, f"t{n}", n)
        assert app.AsyncResult(f"t{n}").get(timeout=60) == n


def test_many_threads_share_one_query_a_round(make_app, background):
    app, writer, asked = make_app(), make_app().backend, []
    waits = [background.submit(lambda n=n: app.AsyncResult(f"t{n}").get(60)) for n in range(200)]
    wait_until(lambda: len(awaited(app)) == 200, "all to be waiting")

    @sa.event.listens_for(app.backend.services.database.engine, "before_execute")
    def count_ids(_connection, _statement, _many, parameters, _options):
        asked.append(len(parameters.get("ids", ())))

    # The first few may be the last arrivals' own.
    wait_until(lambda: asked[-3:] == [200, 200, 200], "three shared rounds")
    wait_until(lambda: app.backend.pool_stats()["open"] <= 2, "the overflow to close")
    for n in range(200):
        writer.mark_as_done(f"t{n}", n)
    assert [each.result() for each in waits] == list(range(200))


def test_long_wait_asks_once_a_second_and_no_wait_asks_nothing(make_app, statements):
    app = make_app(database_engine_callback=statements)
    shared = watcher_of(app)
    old = watcher.Subscription(lambda: None, ids={"t"}, started=time.monotonic() - 600)
    statements.clear()
    started = time.monotonic()
    shared.watch(old)
    wait_until(lambda: len(statements) >= 3, "three rounds")
    assert len(statements) <= time.monotonic() - started + 2
    shared.forget(old)
    wait_until(lambda: shared._thread._run is None, "the watcher to end")


@pytest.mark.on("postgresql", but=("citus",))
@pytest.mark.parametrize("adopted", [False, True])
def test_notification_wakes_a_waiter_and_is_sent_only_then(
    make_app, statements, background, database, monkeypatch, adopted
):
    monkeypatch.setattr(watcher.Subscription, "next_read", lambda _: time.monotonic() + 999)
    monkeypatch.setattr(listener, "_LINGER_SECONDS", 0.1)
    if adopted:
        load(database)
    app = make_app(database_engine_callback=statements)
    app.backend.store_result("t", None, "STARTED")
    assert not statements.starting("SELECT PG_NOTIFY")
    waiting = background.submit(app.AsyncResult("t").get, 60)
    listeners = "SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database "
    listeners += "WHERE locktype = 'advisory' AND datname = current_database()"
    wait_until(lambda: database.scalar(listeners) == 2, "the listener")
    app.backend.mark_as_done("unawaited", 1)
    assert not statements.starting("SELECT PG_NOTIFY")
    app.backend.mark_as_done("t", 1)
    assert waiting.result(30) == 1
    wait_until(lambda: not database.scalar(listeners), "the listener to leave")
    assert len(database.connections()) == app.backend.pool_stats()["open"]


@pytest.mark.on("postgresql", but=("citus",))
def test_notification_that_goes_with_its_write_follows_the_commit(app, database, monkeypatch):
    if app.backend.services.database.engine.driver != "psycopg":
        pytest.skip("only psycopg 3 has pipelines")
    store, sent_apart = app.backend.services.store, []
    notify = notifying.Notifier.notify

    def noting(self, task_id, is_awaited, is_sent):
        sent_apart.extend([task_id] if is_awaited and not is_sent else [])
        notify(self, task_id, is_awaited, is_sent)

    monkeypatch.setattr(notifying.Notifier, "notify", noting)
    # This fails a commit, after its statement has gone well.
    database.sql(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM 1 / 0; END';"
        "CREATE CONSTRAINT TRIGGER refuse AFTER INSERT ON celery_taskmeta INITIALLY DEFERRED"
        " FOR EACH ROW WHEN (new.task_id = 'refused') EXECUTE FUNCTION refuse()"
    )
    with listener.listening(store) as listening:
        listening.register(["first", "second", "refused", "last"], [])
        for task_id in ("first", "second", "unawaited", "last"):
            app.backend.mark_as_done(task_id, 1)
            if task_id == "second":
                with pytest.raises((sa.exc.DBAPIError, BackendStoreError), match="division"):
                    app.backend.mark_as_done("refused", 1)
                app.backend.get_state("second")  # opens a connection for the next write
        heard = []
        wait_until(lambda: heard.extend(listening.receive(0.1)) or "last" in heard, "the last")
    assert (heard, sent_apart) == (["first", "second", "last"], ["first", "last"])


def test_callbacks_see_each_state_and_each_interval(app, backend):
    steps, seen = iter(["STARTED", "PROGRESS", "SUCCESS"]), []

    def on_interval():
        # The next state is stored only once the last one has been seen.
        if backend.get_state("t") == (seen[-1] if seen else "PENDING"):
            backend.store_result("t", 1, next(steps))

    value = app.AsyncResult("t").get(
        timeout=60,
        interval=0.01,
        on_interval=on_interval,
        on_message=lambda meta: seen.append(meta["status"]),
    )
    assert (value, seen) == (1, ["STARTED", "PROGRESS", "SUCCESS"])


def test_nested_groups_share_the_deadline_and_keep_their_shape(app, backend):
    def nested():
        inner = app.GroupResult("inner", [app.AsyncResult("b"), results(app, "c")])
        return app.GroupResult("outer", [app.AsyncResult("a"), inner, results(app, "")])

    backend.mark_as_done("a", 1)
    backend.mark_as_done("b", 2)
    with pytest.raises(TimeoutError):
        nested().get(timeout=0.1)
    backend.mark_as_failure("c", KeyError("boom"))
    with pytest.raises(KeyError):
        nested().get(timeout=60)
    assert repr(nested().get(propagate=False)) == "[1, [2, [KeyError('boom')]], []]"
    backend.mark_as_done("c", 3)
    assert nested().get(timeout=60) == [1, [2, [3]], []]


@pytest.mark.parametrize("shape", ["task", "member", "group"])
def test_revoked_parent_raises(app, backend, shape):
    parent = app.AsyncResult("parent", parent=app.AsyncResult("grandparent"))
    child = app.AsyncResult("child", parent=None if shape == "group" else parent)
    group = app.GroupResult("g", [child], parent=parent if shape == "group" else None)
    with pytest.raises(TaskRevokedError):
        (child if shape == "task" else group).get(
            timeout=60, on_interval=lambda: backend.mark_as_revoked("grandparent")
        )


def test_parents_are_read_together_and_the_eldest_failure_is_raised(make_app, statements):
    app = make_app(database_engine_callback=statements)
    header = app.GroupResult("header", [app.AsyncResult(f"m{n}") for n in range(30)])
    last = app.AsyncResult("last", parent=app.AsyncResult("body", parent=header))
    app.backend.mark_as_done("m0", 0)
    for task_id in ("last", "body", *(f"m{n}" for n in range(1, 30))):
        app.backend.mark_as_failure(task_id, KeyError(task_id))
    statements.clear()
    with pytest.raises(KeyError, match="'m1'"):
        last.get(timeout=60)
    assert len([each for each in statements if "traceback" in each]) == 1


@pytest.mark.on("sqlite")
def test_parent_raises_for_a_child_that_we_do_not_wait_for(app, backend, tmp_path):
    backend.mark_as_failure("parent", KeyError())
    cached = app.AsyncResult("child", parent=app.AsyncResult("parent"))
    backend.mark_as_done("child", 1)
    assert cached.ready()
    elsewhere = app_for(f"sqlite:///{tmp_path}/elsewhere.db")
    for child in (cached, elsewhere.AsyncResult("far", parent=app.AsyncResult("parent"))):
        with pytest.raises(KeyError):
            child.get(timeout=5)


def test_member_keeps_its_own_failure_over_its_parents(app, backend):
    member = app.AsyncResult("member", parent=app.AsyncResult("parent"))
    backend.mark_as_failure("parent", KeyError())
    backend.mark_as_failure("member", ValueError())
    [outcome] = app.GroupResult("g", [member]).get(timeout=60, propagate=False)
    assert isinstance(outcome, ValueError)


def test_group_raises_a_parents_error_once_its_member_has_failed_too(app, backend):
    member = app.AsyncResult("member", parent=app.AsyncResult("parent"))
    backend.mark_as_failure("parent", KeyError())
    with pytest.raises(KeyError):
        app.GroupResult("g", [member]).get(
            timeout=60, on_interval=lambda: backend.mark_as_failure("member", ValueError())
        )
    assert member.state == "FAILURE"


@pytest.mark.on("postgresql")
def test_parents_error_wins_though_only_the_childs_hint_arrives(app, backend, monkeypatch):
    monkeypatch.setattr(watcher.Subscription, "next_read", lambda _: time.monotonic() + 999)
    monkeypatch.setattr(listener.Listener, "listen_for", lambda *_: None)

    def fail_both():
        backend.mark_as_failure("parent", KeyError())
        backend.mark_as_failure("child", ValueError())
        [each.wake() for each in list(watcher_of(app)._subscriptions)]

    with pytest.raises(KeyError):
        child = app.AsyncResult("child", parent=app.AsyncResult("parent"))
        child.get(60, interval=0.01, on_interval=fail_both)


def test_ignored_results_and_other_backends_in_a_group(app, backend, tmp_path):
    elsewhere = app_for(f"sqlite:///{tmp_path}/elsewhere.db")
    elsewhere.backend.mark_as_done("far", 2)
    backend.mark_as_done("near", 1)
    members = [app.AsyncResult("near"), app.tasks["quiet"].delay(0), elsewhere.AsyncResult("far")]
    assert app.GroupResult("g", members).get(timeout=60) == [1, None, 2]


def test_asyncio_waits_without_threads_and_can_be_cancelled(app, backend):
    async def scenario():
        before = threading.active_count()
        waits = [asyncio.create_task(wait(app.AsyncResult(f"t{n}"), timeout=60)) for n in range(50)]
        whole = asyncio.create_task(wait(results(app, ["t0", "t1"])))
        forever = asyncio.create_task(wait(app.AsyncResult("never")))
        while len(awaited(app)) < 51:
            await asyncio.sleep(0.01)  # which shows that the loop is free
        assert threading.active_count() <= before + 5
        for n in range(50):
            backend.mark_as_done(f"t{n}", n)
        assert (await asyncio.gather(*waits), await whole) == (list(range(50)), [0, 1])
        forever.cancel()
        with pytest.raises(asyncio.CancelledError):
            await forever
        with pytest.raises(TimeoutError):
            await wait(app.AsyncResult("never"), timeout=0.05)
        backend.mark_as_failure("bad", KeyError())
        with pytest.raises(KeyError):
            await wait(results(app, ["never", "bad"]), timeout=60)
        assert isinstance(await wait(app.AsyncResult("bad"), propagate=False), KeyError)
        assert await wait(app.tasks["echo"].apply([3])) == 3

    asyncio.run(scenario())
    wait_until(lambda: not awaited(app), "the watcher to let go")


def test_asyncio_deadline_holds_from_the_backends_first_use():
    app = app_for(f"mysql+pymysql://u@127.0.0.1:{free_port()}/d")

    async def scenario():
        await wait(app.AsyncResult("t"), timeout=0.1)

    with pytest.raises(TimeoutError, match="connect"):
        asyncio.run(scenario())


def test_get_works_while_python_is_exiting():
    code = (
        "import atexit, celery; app = celery.Celery(backend='sqlresults+sqlite://');"
        "app.backend.mark_as_done('t', 7);"
        "atexit.register(lambda: print(app.AsyncResult('t').get()))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], timeout=60) == b"7\n"


def test_tasks_chains_and_groups_run_through_a_worker(fleet):
    tasks = fleet.tasks
    assert chain(tasks.add.s(1, 2), tasks.add.s(3))().get(timeout=60) == 6
    assert group(tasks.echo.s(n) for n in range(20))().get(timeout=60) == list(range(20))
    spawner = tasks.spawn.delay()
    assert spawner.get(timeout=60) == spawner.children[0].id
    meta = fleet.app.backend.wait_for(spawner.children[0].id, timeout=60)
    assert (meta["parent_id"], meta["name"], meta["result"]) == (spawner.id, "echo", "child")
    assert meta["date_started"] < meta["date_done"]
    with pytest.raises(KeyError):
        chain(tasks.fail.s(), tasks.echo.s())().get(timeout=60)


def test_progress_reaches_on_message(fleet):
    seen = []

    def on_message(meta):
        seen.append(meta["result"])
        fleet.open_gate("reported")

    fleet.tasks.report.delay("reported").get(timeout=60, on_message=on_message)
    assert seen == [{"done": 1}, "finished"]


def test_result_that_cannot_be_stored_fails_the_task(fleet):
    result = fleet.tasks.a_set.apply_async(link_error=fleet.tasks.errback.s())
    assert "result_serializer" in str(result.get(timeout=60, propagate=False))
    assert "EncodeError" in fleet.wait_noted("errback")[0]


def test_soft_time_limit_reaches_a_task_in_the_middle_of_a_progress_write(fleet):
    assert fleet.tasks.report_until_stopped.delay().get(timeout=60) == "stopped"


@pytest.mark.on("sqlite")
def test_group_takes_an_id_twice_and_a_plain_result_set(app, backend):
    backend.mark_as_done("a", 1)
    assert results(app, "aa").get(timeout=60) == [1, 1]
    nested = app.ResultSet([app.ResultSet([app.AsyncResult("a")]), app.AsyncResult("a")])
    assert nested.get(timeout=60) == [[1], 1]


@pytest.mark.on("postgresql")
def test_failed_parents_cost_no_more_than_their_number(app, backend, database, monkeypatch):
    database.sql(
        "INSERT INTO celery_taskmeta (id, task_id, status) "
        "SELECT n, 'first' || n, 'REVOKED' FROM generate_series(1, 4000) n"
    )
    chains = [
        app.AsyncResult(f"last{n}", parent=app.AsyncResult(f"first{n}")) for n in range(1, 4001)
    ]
    keys = []
    monkeypatch.setattr(joining, "checked_key", lambda key: keys.append(key) or key)
    outcomes = app.GroupResult("g", chains).get(timeout=60, propagate=False)
    assert [isinstance(each, Exception) for each in outcomes] == [True] * 4000
    assert len(keys) < 5 * 4000


@pytest.mark.on("postgresql")
def test_one_waiters_stalled_read_or_bad_id_costs_no_other(make_app, background):
    entered, release = threading.Event(), threading.Event()

    def stall_big_reads(engine):
        @sa.event.listens_for(engine, "before_execute")
        def stall(_connection, _statement, _many, parameters, _options):
            if len(parameters.get("ids", ())) > 1000:
                entered.set()
                release.wait(60)

    options = {"connect_args": {"client_encoding": "latin1"}}
    app = make_app(database_engine_callback=stall_big_reads, database_engine_options=options)
    big = background.submit(results(app, map(str, range(2000))).get, 0.1)
    try:
        entered.wait(60)
        small = background.submit(app.AsyncResult("t").get, 60)
        with pytest.raises(ValueError, match="latin"):
            app.AsyncResult("\u20ac").get(timeout=60)
        app.backend.mark_as_done("t", 1)
        assert (small.result(30), big.done()) == (1, False)
    finally:
        release.set()


GREENLETS = """
from gevent import monkey; monkey.patch_all(thread=False)
import sys, celery, gevent
app = celery.Celery(backend="sqlresults+" + sys.argv[1])
gevent.spawn_later(0.2, app.backend.mark_as_done, "t", 7)
print(app.AsyncResult("t").get())
"""


@pytest.mark.on("sqlite", "postgresql", "mariadb")
def test_wait_lets_other_greenlets_run_without_patched_threads(database):
    command = [sys.executable, "-c", GREENLETS, database.url]
    assert subprocess.check_output(command, timeout=60) == b"7\n"


def test_writer_behind_a_pooler_takes_no_lock_and_still_wakes(
    private, background, statements, monkeypatch
):
    monkeypatch.setattr(watcher.Subscription, "next_read", lambda _: time.monotonic() + 999)
    server = private(Postgres)
    direct = app_for(server.url)
    waiting = background.submit(direct.AsyncResult("t").get, 90)
    wait_until(
        lambda: any(each.is_notified for each in watcher_of(direct)._subscriptions), "listening"
    )
    pooled = app_for(private(PgBouncer, server).url, database_engine_callback=statements)
    pooled.backend.mark_as_done("t", 1)
    assert waiting.result(60) == 1
    Members(pooled, 1).succeed(0, 1)
    assert pooled.backend.get_result("t") == 1
    assert [each for each in statements if "advisory" in each] == []


def test_argument_of_a_later_celery_reaches_celerys_own_join(monkeypatch):
    def later_join(self, timeout=None, novelty=None):
        return novelty

    monkeypatch.setattr(celery_results, "_join_native", later_join)
    monkeypatch.setattr(celery_results, "_SIGNATURE", inspect.signature(later_join))
    for app in (app_for("sqlite://"), Celery(backend="cache+memory://", set_as_current=False)):
        assert app.ResultSet([app.AsyncResult("t")]).join_native(novelty="passed") == "passed"
