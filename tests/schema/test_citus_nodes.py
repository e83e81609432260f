"""Processes that connect to Citus's worker nodes. Skipped without Citus."""

import pytest
import sqlalchemy as sa
from celery import chord

from celery_sqlresults import SchemaError, check, migrate, migration_sql
from tests.conftest import app_for
from tests.support import citus, released
from tests.support.databases import Database
from tests.support.members import has_worker
from tests.support.servers import wait_until

# Each runs on the last release, with a URL and a task id.
DISTRIBUTE = """
import sys, celery, celery_sqlresults
celery_sqlresults.migrate(celery.Celery(backend="sqlresults+" + sys.argv[1]), distribute=True)
"""
STORE = """
import sys, celery
celery.Celery(backend="sqlresults+" + sys.argv[1]).backend.mark_as_done(sys.argv[2], "released")
"""


def nodes_of(cluster):
    url, found = (
        sa.make_url(cluster.url),
        cluster.sql("SELECT * FROM citus_get_active_worker_nodes()"),
    )
    urls = [url.set(host=host, port=port).render_as_string(False) for host, port in found]
    return [Database("postgresql", each) for each in urls]


def private_tables(node):
    query = (
        "SELECT relname FROM pg_class WHERE relname LIKE 'celery%' AND relkind = 'r' "
        "AND oid NOT IN (SELECT logicalrelid FROM pg_dist_partition)"
    )
    return {name for (name,) in node.sql(query)}


def assert_ids_are_unique(database):
    for table in ("celery_taskmeta", "celery_tasksetmeta"):
        assert database.sql(f"SELECT id FROM {table} GROUP BY id HAVING count(*) > 1") == []


def store_through_each(databases, label):
    for number, database in enumerate(databases):
        app, name = app_for(database.url), f"{label}{number}"
        app.backend.mark_as_done(name, number)
        app.GroupResult(name, [app.AsyncResult(name)]).save()
    for database in databases:
        restore = app_for(database.url).backend.restore_group
        found = [restore(f"{label}{number}").get(timeout=30) for number in range(len(databases))]
        assert found == [[number] for number in range(len(databases))]


@pytest.mark.parametrize("has_tables", [False, True])
def test_node_refuses_ddl_and_makes_no_tables_of_its_own(cluster, has_tables):
    if has_tables:
        migrate(app_for(cluster.url))
    node = nodes_of(cluster)[0]
    app = app_for(node.url)
    for attempt in (lambda app: app.backend, migrate, migration_sql):
        with pytest.raises(SchemaError, match=r"worker node.*--distribute` on the coordinator"):
            attempt(app)
    with pytest.raises(SchemaError, match="on the coordinator"):
        migrate(app, distribute=True)
    assert private_tables(node) == set()


def test_each_node_numbers_rows_from_its_own_range(cluster):
    citus.distribute(cluster.url)
    everywhere = [cluster, *nodes_of(cluster)]
    store_through_each(everywhere, "before")
    migrate(app_for(cluster.url))  # which must not move the coordinator into a node's range
    store_through_each(everywhere, "after")
    assert_ids_are_unique(cluster)
    for database in everywhere:
        assert private_tables(database) == set()
        findings = check(app_for(database.url))
        assert [f for f in findings if f["level"] != "ok" and f["check"] != "notifications"] == []


def test_cluster_that_the_last_release_distributed_is_shared_afterwards(cluster, tmp_path, caplog):
    def run_released(code, *arguments):
        (script := tmp_path / "script.py").write_text(code)
        released.run(script, *arguments, conf={}, commit=released.LATEST)

    used, unused = nodes = nodes_of(cluster)
    run_released(DISTRIBUTE, cluster.url)
    run_released(STORE, used.url, "old")
    assert private_tables(used) == {"celery_taskmeta_version", "celery_taskmeta_adoption"}
    assert app_for(used.url).backend.get_result("old") == "released"
    assert "--distribute` on the coordinator" in caplog.text
    with pytest.raises(SchemaError, match="--distribute` on the coordinator"):
        app_for(unused.url).backend  # noqa: B018

    citus.distribute(cluster.url)
    assert [private_tables(node) for node in nodes] == [set(), set()]
    assert migration_sql(app_for(cluster.url), distribute=True) == ""
    assert app_for(unused.url).backend.get_result("old") == "released"
    app_for(cluster.url).backend.forget("old")  # its id came from the node's private sequence
    store_through_each([cluster, *nodes], "new")
    run_released(STORE, unused.url, "beside")
    assert app_for(used.url).backend.get_result("beside") == "released"
    assert_ids_are_unique(cluster)


def test_node_does_without_new_columns_until_the_coordinator_adds_them(cluster, caplog):
    citus.distribute(cluster.url)
    cluster.sql("ALTER TABLE celery_taskmeta DROP COLUMN message, DROP COLUMN message_checksum")
    cluster.sql(
        "UPDATE celery_taskmeta_version SET version_num = 'light_0003' WHERE version_num ~ 'light'"
    )
    backend = app_for(nodes_of(cluster)[0].url).backend
    backend.mark_as_failure("t", KeyError("k"))
    assert backend.get_state("t") == "FAILURE"
    assert "lacks message" in caplog.text
    assert app_for(cluster.url).backend
    wait_until(lambda: backend.services.store.layout.light_done, "the node to see the columns")


def test_workers_on_different_nodes_go_on_without_the_coordinator(own_cluster, make_fleet):
    def run_chords(label):
        tasks = fleet.tasks
        sent = [
            chord(
                [tasks.echo.s(n).set(queue="first"), tasks.echo.s(1).set(queue="second")],
                tasks.record.s().set(queue="first" if n % 2 else "second"),
            )()
            for n in range(6)
        ]
        assert [result.get(timeout=90) for result in sent] == [[n, 1] for n in range(6)], label

    citus.distribute(own_cluster.url)
    first, second = own_cluster.workers
    fleet = make_fleet(first)
    fleet.worker("-Q", "first")
    leaving = fleet.worker("-Q", "second", result_backend=f"sqlresults+{second.url}")
    wait_until(lambda: has_worker(fleet.app), "a worker to reach the database")
    run_chords("with the coordinator")

    own_cluster.coordinator.crash()
    run_chords("without it")
    leaving.terminate()
    leaving.wait(60)
    fleet.worker("-Q", "second", result_backend=f"sqlresults+{second.url}")
    run_chords("on a worker that started without it")
    assert len(fleet.noted("body")) == 18
    database = Database("postgresql", second.url)
    assert_ids_are_unique(database)
    assert len(list(fleet.app.backend.search(state="SUCCESS", limit=100))) == 54
    assert app_for(second.url, result_expires=1e-6).backend.cleanup()["tasks"] == 54


def test_node_that_is_added_later_can_be_used(own_cluster):
    citus.distribute(own_cluster.url)
    own_cluster.add_worker()
    databases = [Database("postgresql", node.url) for node in own_cluster.nodes]
    store_through_each(databases, "t")
    assert_ids_are_unique(databases[0])
    assert private_tables(databases[-1]) == set()
