"""Find tasks by argument and by error among a million rows, and retry the tenth that failed."""

import argparse
import os
import resource
import time

import redis
from celery.app.task import Context

from celery_sqlresults import retry
from tests.support.databases import REDIS

from .common import app_for, in_new_process, median_of, new_id, print_row, scratch, settle

NAME, KINDS_OF_ROW = "billing.charge", 1000
SEARCHES = {
    "an argument that one row in 1,000 has": {"arg": "customer_id=42"},
    "an argument that only the oldest row has": {"arg": "customer_id=-1"},
    "an error that one row in 10 has": {"error": "KeyError"},
    "an error that only the oldest row has": {"error": "OSError"},
}


def store(backend, customer, error, queue):
    kwargs = {"customer_id": customer, "amount": 19.99, "currency": "EUR"}
    request = Context(task=NAME, args=[], kwargs=kwargs, hostname="celery@host", retries=0)
    request.delivery_info = {"routing_key": queue}
    if error:
        backend.mark_as_failure(new_id(), error, "Traceback\n" * 50, request)
    else:
        backend.mark_as_done(new_id(), {"answer": 42}, request)


def fill(database, backend, rows, queue):
    """Copies of rows that the backend wrote. All have one name, so it narrows nothing."""
    store(backend, -1, OSError(), queue)
    for customer in range(KINDS_OF_ROW):
        store(backend, customer, customer % 10 == 0 and KeyError("card"), queue)
    copies = rows // KINDS_OF_ROW - 1
    numbers, new, task_id = {
        "postgresql": (
            f"generate_series(1, {copies}) AS seq",
            "nextval('task_id_sequence')",
            "gen_random_uuid()",
        ),
        "mariadb": (f"seq_1_to_{copies}", "nextval(task_id_sequence)", "uuid()"),
        "sqlite": (
            f"(WITH RECURSIVE s(seq) AS (SELECT 1 UNION SELECT seq + 1 FROM s LIMIT {copies}) "
            "SELECT seq FROM s)",
            "NULL",
            "hex(randomblob(18))",
        ),
    }[database.kind]
    same = ", ".join(each.name for each in database.table().c if each.name not in ("id", "task_id"))
    database.sql(
        f"INSERT INTO celery_taskmeta (id, task_id, {same}) SELECT {new}, {task_id}, {same} "
        f"FROM celery_taskmeta CROSS JOIN {numbers} WHERE id > 1 ORDER BY id"
    )
    if database.kind != "sqlite":
        settle(database)


def retry_all(url, queue):
    app = app_for(url, result_extended=True, broker_url=REDIS)
    retry(app, error="OSError")  # so that what is loaded once is not counted
    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.time()
    sent = retry(app, state="FAILURE")["sent"]
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    with redis.Redis.from_url(REDIS) as client:
        assert client.llen(queue) == sent + 1
    return f"retry {sent:,}: {time.time() - started:.0f} s, {grown:.0f} MiB more"


def run(kind, rows, retrying):
    queue = f"sqlresults-{new_id()}"
    with scratch(kind) as database, redis.Redis.from_url(REDIS) as client:
        url = f"sqlresults+{database.url}"
        backend = app_for(url, result_extended=True).backend
        fill(database, backend, rows, queue)
        for label, filters in SEARCHES.items():

            def first_page(filters=filters):
                found = list(backend.search(name=NAME, since="1d", limit=50, **filters))
                assert len(found) == (1 if "oldest" in label else 50)  # noqa: B023

            print_row(
                kind, label, f"{median_of(3, first_page):.0f} ms", f"{os.getloadavg()[0]:.1f}"
            )
        try:
            if retrying:
                print_row(kind, in_new_process(retry_all, url, queue), f"{os.getloadavg()[0]:.1f}")
        finally:
            client.delete(queue, f"_kombu.binding.{queue}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["postgresql", "mariadb", "sqlite"])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--no-retry", action="store_true", help="Only search.")
    options = parser.parse_args()
    print_row("Database", "Search", "First page", "Load")
    for kind in options.kinds:
        run(kind, options.rows, retrying=kind == "postgresql" and not options.no_retry)


if __name__ == "__main__":
    main()
