"""How stores and reads spread over a Citus cluster, and the CPU that each costs on each node."""

import argparse
import contextlib
import sys
import time

import psutil

from tests.support import citus

from .common import app_for, new_id, print_row

SETTINGS = {
    "shared_preload_libraries": "citus, pg_stat_statements",
    "citus.shard_count": 32,  # its default
}
CALLS = "SELECT coalesce(sum(calls), 0) FROM pg_stat_statements WHERE query ~ 'celery_taskmeta'"
ROWS = (
    "SELECT sum(result::int) FROM run_command_on_placements('celery_taskmeta', "
    "'SELECT count(*) FROM %%s') WHERE nodeport = %s"
)


def cpu_seconds(node):
    """Of all the server's processes, those that have ended included."""
    main = psutil.Process(node.process.pid)
    while True:
        with contextlib.suppress(psutil.NoSuchProcess):  # it is then counted with its parent
            return sum(sum(process.cpu_times()[:4]) for process in (main, *main.children()))


def measure(nodes, work, ids):
    """Statements on each node; microseconds of CPU a call on each, and last in this process."""
    for node in nodes:
        node.sql("SELECT pg_stat_statements_reset()")
    before = [*map(cpu_seconds, nodes), time.process_time()]
    for task_id in ids:
        work(task_id)
    after = [*map(cpu_seconds, nodes), time.process_time()]
    spent = [(end - start) / len(ids) * 1e6 for start, end in zip(before, after, strict=True)]
    return [int(node.sql(CALLS)[0][0]) for node in nodes], spent


def run(workers, count):
    with citus.CitusCluster(workers, **SETTINGS) as cluster:
        for node in cluster.nodes:
            node.sql("SET citus.enable_ddl_propagation = off; CREATE EXTENSION pg_stat_statements")
        if workers:
            citus.distribute(cluster.url)
        backend = app_for(f"sqlresults+{cluster.url}").backend
        ids = [new_id() for _ in range(count)]
        calls = {
            "store": lambda task_id: backend.mark_as_done(task_id, {"answer": 42}),
            "read": lambda task_id: backend.get_task_meta(task_id, cache=False),
        }
        for name, work in calls.items():
            work("warm-up")
            statements, (coordinator, *others, client) = measure(cluster.nodes, work, ids)
            print_row(
                f"{workers} workers",
                name,
                f"statements {statements}",
                f"CPU: client {client:.0f} us",
                f"coordinator {coordinator:.0f} us",
                f"workers together {sum(others):.0f} us",
            )
        backend.forget("warm-up")
        rows = [cluster.coordinator.sql(ROWS, [node.port])[0][0] for node in cluster.workers]
        size = "citus_total_relation_size" if workers else "pg_total_relation_size"
        [(total,)] = cluster.coordinator.sql(f"SELECT {size}('celery_taskmeta')")
        print_row(f"{workers} workers", f"rows {rows}", f"{total / count:.0f} bytes a row")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workers", nargs="*", type=int, default=[0, 1, 2, 4], help="0: plain")
    parser.add_argument("--results", type=int, default=5000)
    options = parser.parse_args()
    if not citus.CitusCluster.available():
        sys.exit("Citus is not available: set TEST_CITUS_BIN.")
    for workers in options.workers:
        run(workers, options.results)


if __name__ == "__main__":
    main()
