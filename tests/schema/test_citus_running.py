"""The backend at work on distributed tables. Skipped without Citus."""

import collections
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from celery import chord
from celery.app.task import Context

from celery_sqlresults import check, stats
from tests.conftest import app_for
from tests.support import citus
from tests.support.databases import Database
from tests.support.fleet import celery
from tests.support.servers import wait_until


def port_of(cluster, task_id):
    """Of the node that has the task's shard."""
    query = (
        "SELECT nodeport FROM pg_dist_shard_placement "
        "WHERE shardid = get_shard_id_for_distribution_column('celery_taskmeta', %s::varchar)"
    )
    return cluster.coordinator.sql(query, [task_id])[0][0]


class Load:
    """Sends chords from a thread until the block ends, and then checks every result."""

    def __init__(self, fleet):
        self.fleet, self.sent, self._done = fleet, [], threading.Event()

    def _send(self):
        tasks = self.fleet.tasks
        for n in itertools.takewhile(lambda _: not self._done.wait(0.1), itertools.count()):
            self.sent.append(chord([tasks.echo.s(n), tasks.echo.s(1)], tasks.total.s())())

    def go_on(self):
        count = len(self.sent) + 5
        wait_until(lambda: len(self.sent) > count or self._sending.done(), "more chords")
        assert self.sent[count].get(timeout=90) == count + 1

    def __enter__(self):
        self._pool = ThreadPoolExecutor(1)
        self._sending = self._pool.submit(self._send)
        self.go_on()
        return self

    def __exit__(self, failure, *_):
        try:
            failure or self.go_on()
        finally:
            self._done.set()
            self._pool.shutdown()
        self._sending.result()
        for n, result in enumerate(() if failure else self.sent):
            assert (result.get(timeout=90), result.parent.get(timeout=90)) == (n + 1, [n, 1])


@pytest.mark.parametrize("wal_level", ["logical", "replica"])
def test_running_processes_follow_the_tables_onto_the_cluster(make_fleet, wal_level, monkeypatch):
    citus.require(private=True)
    with citus.CitusCluster(fsync="off", wal_level=wal_level) as cluster:
        fleet = make_fleet(cluster)
        fleet.worker()
        with Load(fleet):
            command = ("sqlresults", "migrate", "--distribute")
            done = celery("--result-backend", f"sqlresults+{cluster.url}", *command)
            assert done.returncode == 0, done.stderr
        assert ("Writes go on" in done.stdout) is (wal_level == "logical")
        # None of a client's statements need fail, so it also reads the catalog now and then.
        monkeypatch.setattr("celery_sqlresults.schema.state._REFRESH_SECONDS", 1)
        wait_until(
            lambda: fleet.app.backend.services.store.layout.distributed, "the client to see it"
        )


def test_stores_reads_and_chords_each_touch_one_shard(cluster):
    citus.distribute(cluster.url)
    sent = []

    def record(engine):
        sa.event.listen(engine, "before_cursor_execute", lambda *event: sent.append(event[2:4]))

    app = app_for(cluster.url, database_engine_callback=record, result_extended=True)
    backend, body = app.backend, app.tasks["echo"].s().set(task_id="body")
    two_phase = "SELECT count(*) FROM pg_dist_transaction"
    cluster.sql("SELECT recover_prepared_transactions()")
    sent.clear()
    backend.mark_as_started("t")
    backend.mark_as_done("t", 1)
    assert backend.get_result("t") == 1
    backend.forget("t")
    app.GroupResult("g", [app.AsyncResult("t")]).save()
    assert backend.restore_group("g").id == "g"
    backend.apply_chord(("c", [app.AsyncResult(each) for each in "ab"]), body)
    for member in "ab":
        backend.mark_as_done(member, 1, Context(id=member, group="c", chord=body))
    assert cluster.scalar(two_phase) == 0
    explained = collections.Counter()
    with cluster.engine.connect() as connection:
        for statement, parameters in sent:
            assert "advisory" not in statement
            if "celery_task" in statement and "_adoption" not in statement:
                first = parameters[0] if isinstance(parameters, list) else parameters
                plan = connection.exec_driver_sql(f"EXPLAIN {statement}", first).scalars()
                assert [line.strip() for line in plan if "Task Count" in line] == ["Task Count: 1"]
                explained[statement.split()[0]] += 1
    assert set(explained) == {"INSERT", "SELECT", "UPDATE", "DELETE"}
    # For contrast, a statement that does commit on two nodes.
    [backend.mark_as_done(str(n), n) for n in range(20)]
    cluster.sql("DELETE FROM celery_taskmeta")
    assert cluster.scalar(two_phase) > 0


def test_history_is_searched_counted_checked_and_expired(cluster):
    citus.distribute(cluster.url)
    app = app_for(cluster.url, result_extended=True, database_cleanup_batch_size=7)
    backend = app.backend
    for n in range(30):
        backend.mark_as_done(f"t{n}", n, Context(task="add"))
    backend.mark_as_failure("bad", KeyError("k"), request=Context(task="fail"))
    app.GroupResult("g", [app.AsyncResult("t1")]).save()
    backend.apply_chord(("c", [app.AsyncResult("m")]), app.tasks["echo"].s())
    assert [meta["result"] for meta in backend.search(name="add", limit=3)] == [29, 28, 27]
    totals = stats(app)
    assert (totals["states"], totals["bytes"] > 300_000) == ({"SUCCESS": 30, "FAILURE": 1}, True)
    assert [each for each in check(app) if each["level"] == "error"] == []
    expired = app_for(cluster.url, result_expires=1e-6, result_chord_expires=1e-6).backend
    assert expired.cleanup() == {"tasks": 31, "groups": 1, "chords": 1}


def test_node_that_is_down_holds_up_only_its_own_shards(own_cluster, make_fleet):
    citus.distribute(own_cluster.url)
    fleet, down = make_fleet(own_cluster, database_outage_timeout=2), own_cluster.workers[0]
    fleet.worker()
    is_down = {f"t{n}": port_of(own_cluster, f"t{n}") == down.port for n in range(10)}
    assert set(is_down.values()) == {True, False}
    down.crash()
    results = [fleet.tasks.record.apply_async([each], task_id=each) for each in is_down]
    for result in results:
        assert is_down[result.id] or result.get(timeout=90) == result.id
    fleet.wait_noted("body", 10)
    down.start()
    assert [result.get(timeout=90) for result in results] == list(is_down)
    assert len(fleet.noted("body")) == 10


def test_waiter_for_a_node_that_is_down_costs_other_waiters_nothing(own_cluster):
    citus.distribute(own_cluster.url)
    app, (down, up) = app_for(own_cluster.url), own_cluster.workers
    on = {port_of(own_cluster, f"t{n}"): f"t{n}" for n in range(20)}
    with ThreadPoolExecutor(2) as pool:
        waits = {port: pool.submit(app.AsyncResult(on[port]).get, timeout=60) for port in on}
        wait_until(lambda: "sqlresults-watcher" in str(threading.enumerate()), "the watcher")
        down.crash()
        wait_until(lambda: f"{down.port} failed" in own_cluster.coordinator.log(), "a failed poll")
        app.backend.mark_as_done(on[up.port], "up")
        try:
            assert waits[up.port].result(timeout=20) == "up"
        finally:
            down.start()
            app.backend.mark_as_done(on[down.port], "back")
        assert waits[down.port].result() == "back"


def test_adding_a_node_and_rebalancing_under_load_loses_nothing(own_cluster, make_fleet):
    citus.distribute(own_cluster.url)
    fleet = make_fleet(own_cluster)
    fleet.worker()
    with Load(fleet) as load:
        new = own_cluster.add_worker()
        rebalance = "SELECT rebalance_table_shards(rebalance_strategy => 'by_shard_count')"
        own_cluster.coordinator.sql(rebalance)
    database = Database("postgresql", own_cluster.url)
    assert len(database.ids()) == 3 * len(load.sent)
    assert new.port in {port_of(own_cluster, each.id) for each in load.sent}
