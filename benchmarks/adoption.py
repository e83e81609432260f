"""Take over a big table of Celery's while db+ writers run, then migrate it and search it."""

import argparse
import itertools
import sys
import time

import psutil
import sqlalchemy as sa

from celery_sqlresults import migrate

from .common import (
    Writers,
    app_for,
    celerys_tables,
    fill,
    in_new_process,
    median_of,
    new_id,
    print_row,
    scratch,
    settle,
)


def start_up(url):
    import celery_sqlresults.backend  # noqa: F401 - as any Celery process on a database has

    app, started = app_for(url), time.time()
    app.backend.mark_as_done(new_id(), 1)
    return started, time.time()


def adopt(database, url):
    spans = {}
    with Writers(f"db+{database.url}") as writers:
        with database.transaction() as holder:
            holder.execute(sa.text("SELECT id FROM celery_taskmeta WHERE id = 0")).all()
            spans["start-up, table held by a transaction"] = in_new_process(start_up, url)
        spans["start-up that adds the columns"] = in_new_process(start_up, url)
        spans["later start-up"] = in_new_process(start_up, url)
        steps = []

        def announce(line):
            print(line, file=sys.stderr)
            if line.startswith("heavy"):
                steps.append((line.split(":")[0], time.time()))

        migrate(app_for(url), announce)
        for (name, start), (_, end) in itertools.pairwise([*steps, (None, time.time())]):
            spans[f"migrate, {name}"] = start, end
    for name, (start, end) in spans.items():
        slowest = max(writers.between(start, end - 0.002), default=0)
        failed = sum(start <= at < end for at in writers.failures)
        writes = f"slowest write {slowest:,.0f} ms, {failed} failed"
        print_row(database.kind, name, f"{end - start:.2f} s", writes)


def search(database, backend):
    for state in (None, "SUCCESS", "REVOKED"):
        page = median_of(5, lambda state=state: list(backend.search(state=state, limit=200)))
        print_row(database.kind, f"first page, state {state}", f"{page:.1f} ms")
    before = psutil.Process().memory_info().rss
    count = sum(1 for _ in backend.search(limit=200_000))
    grown = (psutil.Process().memory_info().rss - before) / 2**20
    print_row(database.kind, f"streaming {count:,} rows", f"{grown:.1f} MiB more")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["postgresql", "mariadb"])
    parser.add_argument("--rows", type=int, default=5_000_000)
    options = parser.parse_args()
    for kind in options.kinds:
        with scratch(kind) as database:
            celerys_tables(database, "5.7")
            fill(database, options.rows, days_old=0, ours=False)
            settle(database)
            url = f"sqlresults+{database.url}"
            adopt(database, url)
            settle(database)
            search(database, app_for(url).backend)


if __name__ == "__main__":
    main()
