"""What the benchmarks share. They use the same servers as the tests."""

import contextlib
import multiprocessing
import statistics
import tempfile
import time
import uuid
from pathlib import Path

from celery import Celery
from celery.exceptions import BackendStoreError

from tests.fixtures.load import load
from tests.support.databases import empty_database

SPAWN = multiprocessing.get_context("spawn")


@contextlib.contextmanager
def scratch(kind):
    with tempfile.TemporaryDirectory() as folder, empty_database(kind, Path(folder)) as database:
        database.url = database.engine.url.render_as_string(hide_password=False)
        yield database


def app_for(url, **conf):
    app = Celery(backend=url, broker="memory://")
    app.conf.update(conf)
    return app


def timed(work):
    """Milliseconds."""
    started = time.perf_counter()
    work()
    return (time.perf_counter() - started) * 1000


def median_of(count, work):
    return statistics.median(timed(work) for _ in range(count))


def p99(values):
    return statistics.quantiles(values, n=100, method="inclusive")[-1]


def new_id():
    return str(uuid.uuid4())


def celerys_tables(database, release):
    load(database, release)
    database.sql("DELETE FROM celery_taskmeta")
    database.sql("DELETE FROM celery_tasksetmeta")


def fill(database, rows, days_old, ours=True):
    """Add results written over one hour, that long ago. One in a thousand is REVOKED."""
    if database.kind == "postgresql":
        numbers, task_id = f"generate_series(1, {rows}) AS seq", "gen_random_uuid()"
        date = f"timezone('utc', now()) - interval '{days_old} days' - interval '1 hour'"
        date += f" + seq * interval '1 hour' / {rows}"
        new = "nextval('task_id_sequence')"
    else:
        numbers, task_id, new = f"seq_1_to_{rows}", "uuid()", "nextval(task_id_sequence)"
        date = f"utc_timestamp() - INTERVAL {days_old} DAY - INTERVAL 1 HOUR"
        date += f" + INTERVAL seq * 3600 DIV {rows} SECOND"
    status = "CASE WHEN seq % 1000 = 0 THEN 'REVOKED' ELSE 'SUCCESS' END"
    result = "CASE WHEN seq % 1000 = 0 THEN NULL ELSE :result END"
    columns = {"id": new, "task_id": task_id, "status": status, "result": result, "date_done": date}
    if ours:
        columns |= {"date_written": date, "content_type": "'application/json'", "checksum": "0"}
    database.sql(
        f"INSERT INTO celery_taskmeta ({', '.join(columns)}) "
        f"SELECT {', '.join(columns.values())} FROM {numbers}",
        result=b'{"answer": 42}',
    )


def settle(database):
    if database.kind == "postgresql":
        database.sql("VACUUM ANALYZE celery_taskmeta")
        database.sql("CHECKPOINT")
    else:
        database.sql("ANALYZE TABLE celery_taskmeta")


def _write(url, stop, pipe):
    backend, samples, failures = app_for(url).backend, [], []
    backend.mark_as_done(new_id(), 1)
    pipe.send("ready")

    def store():
        started = time.time()
        try:
            backend.mark_as_done(new_id(), 1)
        except BackendStoreError:  # db+ gives up after a few deadlocks
            failures.append(started)

    deadline = time.monotonic() + 1800
    while not stop.wait(0.005) and time.monotonic() < deadline:
        samples.append((time.time(), timed(store)))
    pipe.send((samples, failures))


class Writers:
    """Two processes that each store a result, pause 5 ms, and repeat."""

    def __init__(self, url):
        self._stop, self._pipes, self._samples = SPAWN.Event(), [], []
        self.failures = []  # when each write that failed began
        for _ in range(2):
            ours, theirs = SPAWN.Pipe()
            SPAWN.Process(target=_write, args=(url, self._stop, theirs), daemon=True).start()
            self._pipes.append(ours)

    def __enter__(self):
        [pipe.recv() for pipe in self._pipes]
        return self

    def __exit__(self, *_):
        self._stop.set()
        for samples, failures in (pipe.recv() for pipe in self._pipes):
            self._samples += samples
            self.failures += failures
        if self.failures:
            print(f"{len(self.failures)} writes failed.")

    def between(self, start, end):
        """The milliseconds of each write that was under way then."""
        return [ms for at, ms in self._samples if at <= end and at + ms / 1000 >= start]


def in_new_process(function, *arguments):
    with SPAWN.Pool(1) as pool:
        return pool.apply(function, arguments)


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
