"""Time the web page on a big table, and what browsing costs the writers."""

import argparse
import itertools
import os
import re
import statistics
import time

from celery_sqlresults import migrate
from tests.web.support import command, fetch, serving, store

from .common import Writers, app_for, p99, print_row, scratch, settle, timed

NAMES = 20


def fill(database, app, rows):
    """Copies of one success and one failure over the last 23 hours. One in 97 failed."""
    models = {
        "<>": store(app, result={"answer": 42}, kwargs={"customer_id": 42}),
        "=": store(app, result=KeyError("sku"), traceback="A line of a traceback\n" * 40),
    }
    if database.kind == "postgresql":
        # Ids in order, which fill their index far quicker than random ones.
        numbers, task_id = f"generate_series(1, {rows}) AS seq", "lpad(seq::text, 36, '0')"
        date = f"m.date_written - ({rows} - seq) * interval '23 hours' / {rows}"
        started, new = f"{date} - seq % 1000 * interval '1 ms'", "nextval('task_id_sequence')"
    else:
        numbers, task_id, new = f"seq_1_to_{rows}", "uuid()", "nextval(task_id_sequence)"
        date = f"m.date_written - INTERVAL ({rows} - seq) * 82800 DIV {rows} SECOND"
        started = f"{date} - INTERVAL seq % 1000 * 1000 MICROSECOND"
    columns = {name: f"m.{name}" for name in database.table().c.keys()}  # noqa: SIM118
    columns |= dict.fromkeys(("date_done", "date_written", "date_described"), date)
    columns |= dict.fromkeys(("date_started", "date_created"), started)
    columns |= {"id": new, "task_id": task_id, "name": f"concat('task', seq % {NAMES})"}
    database.sql(
        f"INSERT INTO celery_taskmeta ({', '.join(columns)}) "
        f"SELECT {', '.join(columns.values())} FROM {numbers} "
        "JOIN (SELECT * FROM celery_taskmeta) AS m ON (seq % 97 = 0) = (m.status = 'FAILURE') "
        "ORDER BY seq"
    )
    for id in models.values():
        app.backend.forget(id)


def get(url):
    status, page = fetch(url)
    assert status == 200, page
    return page


def report(label, times):
    print_row(label, len(times), f"{statistics.median(times):.0f}", f"{max(times):.0f}")


def first_load(url, window):
    """The milliseconds until the overview is whole, and how many outcomes it counted."""
    pages = []

    def reload_until_whole():
        while not pages or "Counting the last" in pages[-1]:
            pages.append(get(f"{url}/?window={window}"))

    milliseconds = timed(reload_until_whole)
    successes, failures = re.findall(r">([\d,]+)</b>", pages[-1])[:2]
    return milliseconds, int(successes.replace(",", "")) + int(failures.replace(",", ""))


def time_first_loads(conf, rows):
    """Each on a server that has just started, and so has nothing cached."""
    # The hour is short of the minutes that filling the table took.
    for window, least in (("hour", 1), ("day", rows)):
        times = []
        for _ in range(3):
            with serving(command(conf, "--port", "0")) as url:
                milliseconds, counted = first_load(url, window)
            assert counted >= least, counted
            times.append(milliseconds)
        report(f"`/`, first load of the {window} ({counted:,} rows)", times)


def time_pages(conf, task_id):
    backend = conf["result_backend"]
    with serving(command(conf, "--port", "0")) as url, Writers(backend) as writers:
        marks = [time.time()]
        time.sleep(10)
        marks.append(time.time())
        first_load(url, "day")
        marks.append(time.time())
        older = re.search(r'rel="next" href="([^"]+)"', get(f"{url}/tasks?until=12h"))[1]
        paths = {
            "/": "/",
            "/metrics": "/metrics",
            "/tasks": "/tasks",
            "/tasks, 12 hours back": older.replace("&amp;", "&"),
            "/tasks?state=FAILURE": "/tasks?state=FAILURE",
            "/tasks?name=…&error=…": "/tasks?name=task7&error=KeyError",
            "/tasks/ID": f"/tasks/{task_id}",
        }
        for label, path in paths.items():
            report(f"`{label}`", [timed(lambda p=path: get(url + p)) for _ in range(20)])
        marks.append(time.time())
        for path in itertools.islice(itertools.cycle(paths.values()), 21):
            get(url + path)
            time.sleep(0.5)
        marks.append(time.time())
        report("`/tasks?name=…`, no match", [timed(lambda: get(f"{url}/tasks?name=none"))])
    print_row("Writes while", "Count", "Median ms", "p99 ms")
    phases = "nobody browses", "`/` counts", "pages load back to back", "two pages a second"
    for phase, span in zip(phases, itertools.pairwise(marks), strict=True):
        times = writers.between(*span)
        print_row(phase, len(times), f"{statistics.median(times):.1f}", f"{p99(times):.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", nargs="?", default="postgresql", choices=["postgresql", "mariadb"])
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--overview-only", action="store_true", help="Only the first loads.")
    options = parser.parse_args()
    with scratch(options.kind) as database:
        backend = f"sqlresults+{database.url}"
        app = app_for(backend, result_extended=True)
        migrate(app)
        fill(database, app, options.rows)
        settle(database)
        conf = {"result_backend": backend, "broker_url": "memory://", "result_extended": True}
        print_row("Page", "Requests", "Median ms", "Slowest ms")
        time_first_loads(conf, options.rows)
        if not options.overview_only:
            time_pages(conf, database.scalar("SELECT min(task_id) FROM celery_taskmeta"))
        print(f"Load average {os.getloadavg()[1]:.1f} on {os.cpu_count()} cores.")


if __name__ == "__main__":
    main()
