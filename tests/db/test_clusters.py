import time
from concurrent.futures import ThreadPoolExecutor

from celery import chord, group

from celery_sqlresults import migration_sql
from tests.conftest import app_for
from tests.schema.test_schema import start_at_once
from tests.support.clusters import Galera, PostgresPair
from tests.support.members import Members
from tests.support.servers import wait_until


def under_load(fleet, disrupt, queues=("celery",)):
    """Runs tasks and chords, with clients waiting, across `disrupt`. Nothing may be lost."""
    tasks = fleet.tasks

    def naps(count):
        return [tasks.nap.s(0.05, n).set(queue=queues[n % len(queues)]) for n in range(count)]

    plain = group(naps(60))()
    chords = [chord(naps(6), tasks.record.s(f"body {n}"))() for n in range(10)]
    with ThreadPoolExecutor(2) as background:
        waits = [background.submit(each.get, 150) for each in (plain, fleet.app.ResultSet(chords))]
        wait_until(lambda: fleet.log().count("succeeded") > 10, "the load to start")
        disrupt()
        assert [each.result() for each in waits] == [list(range(60)), [list(range(6))] * 10]
    assert [len(fleet.noted(f"body {n}")) for n in range(10)] == [1] * 10
    stored = fleet.app.backend.get_task_metas(each.id for each in plain)
    assert [meta["result"] for meta in stored.values()] == list(range(60))


def test_failover_to_a_standby_loses_nothing(private, make_fleet):
    pair = private(PostgresPair)
    fleet = make_fleet(pair)
    fleet.worker()

    def fail_over():
        pair.primary.crash()
        time.sleep(5)  # the outage is the test's subject
        pair.promote()

    under_load(fleet, fail_over)


def test_switchover_moves_writers_and_readers_off_the_old_primary(private, make_fleet):
    pair = private(PostgresPair)
    fleet = make_fleet(pair)
    fleet.worker()
    under_load(fleet, pair.switchover)
    assert pair.primary.running


def test_galera_is_right_through_every_node(private, make_fleet):
    """One test, since a cluster is slow to start."""
    nodes = private(Galera).nodes
    start_at_once([node.url for node in nodes] * 2)
    apps = [app_for(node.url) for node in nodes]
    assert migration_sql(apps[0]) == ""

    with ThreadPoolExecutor(3) as pool:
        for n in range(40):  # conflicting writes through all nodes, then a read on each
            states = ["STARTED", "PROGRESS", "PROGRESS"]
            states[n % 3] = "SUCCESS"
            write = lambda app, state, n=n: app.backend.store_result(f"t{n}", state, state)  # noqa: E731
            list(pool.map(write, apps, states))
            assert [app.backend.get_result(f"t{n}") for app in apps] == ["SUCCESS"] * 3

        for _ in range(15):  # a chord's last members, each on another node
            members = Members(apps[0], 3)
            finish = lambda app, n, m=members: app.backend.mark_as_done(m.ids[n], n, m.request(n))  # noqa: E731
            list(pool.map(finish, apps, range(3)))
            assert members.sent == [[0, 1, 2]]

    fleet = make_fleet(nodes[0])
    queues = ("celery", "second", "third")
    for node, queue in zip(nodes, queues, strict=True):
        fleet.worker("-Q", queue, concurrency=1, result_backend=f"sqlresults+{node.url}")

    def kill_a_node():
        nodes[2].crash()
        wait_until(lambda: nodes[0].status("wsrep_cluster_size") == "2", "the others to carry on")
        nodes[2].start()

    under_load(fleet, kill_a_node, queues)


def test_client_on_a_standby_polls_and_leaves_no_error_in_its_log(private):
    pair = private(PostgresPair)
    writer = app_for(pair.primary.url).backend
    has_tables = "SELECT to_regclass('celery_taskmeta_members') IS NOT NULL"
    writer.mark_as_done("first", 0)
    wait_until(lambda: pair.standby.sql(has_tables)[0][0], "the tables to reach the standby")
    wait_until(lambda: pair.standby.sql("SELECT 1 FROM celery_taskmeta"), "a row to reach it")
    with ThreadPoolExecutor(1) as background:
        waiting = background.submit(app_for(pair.standby.url).AsyncResult("t").get, 60)
        time.sleep(1)  # in which a listener would have tried
        writer.mark_as_done("t", 1)
        assert waiting.result() == 1
    assert "ERROR" not in pair.standby.log()
