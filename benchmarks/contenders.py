"""Each backend's side of the latency benchmark. A contender runs in a process of its own."""

import gc
import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import sqlalchemy as sa
from celery import chord, group

from .common import median_of, new_id, timed

STORES, GROUP = 300, 1000


class ThroughCelery:
    def __init__(self):
        from . import app as tasks

        self.tasks, self.app, self.dice = tasks, tasks.app, random.Random(1)
        if tasks.BACKEND == "django-db":
            from django.core.management import call_command

            call_command("migrate", verbosity=0)
        self.finished = [new_id() for _ in range(GROUP)]
        for task_id in self.finished:
            self.app.backend.store_result(task_id, {"answer": 42}, "SUCCESS")
        # No -q: db+ pools its connections only if the banner built it before the fork.
        command = [sys.executable, "-m", "celery", "-A", "benchmarks.app", "worker", "-c2"]
        quiet = ["--without-mingle", "--without-gossip", "--without-heartbeat"]
        self.worker = subprocess.Popen(
            [*command, *quiet], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        group(tasks.echo.s(n) for n in range(20))().get(timeout=120)

    def close(self):
        self.worker.terminate()
        self.worker.wait()

    def store_in_child(self):
        with tempfile.NamedTemporaryFile("r") as report:
            self.tasks.time_stores.delay(STORES, report.name)
            for _ in range(1200):
                time.sleep(0.1)
                if figure := report.readline():
                    return float(figure)
        raise TimeoutError

    def store(self):
        return self.tasks.time_stores(STORES)

    def greenlets(self):
        if self.tasks.BACKEND.startswith(("sqlresults", "redis")):  # the others would open 200
            command = [sys.executable, "-m", "benchmarks.greenlets"]
            return float(subprocess.check_output(command))
        return None

    def read(self):
        ids = iter(self.finished)
        return median_of(STORES, lambda: self.app.backend.get_task_meta(next(ids), cache=False))

    def finished_group(self):
        results = self.app.GroupResult(new_id(), list(map(self.app.AsyncResult, self.finished)))
        return timed(lambda: results.get(timeout=120))

    def round_trip(self):
        def sample():
            started = time.perf_counter()
            own = self.tasks.nap.delay(self.dice.uniform(0, 0.3)).get(timeout=60)
            return (time.perf_counter() - started) * 1000 - own

        return statistics.median(sample() for _ in range(7))

    def chord(self):
        echo = self.tasks.echo
        return median_of(5, lambda: chord([echo.s(n) for n in range(10)], echo.s())().get(60))

    def chord_in_rollout(self):
        """With its polling task. The others have no such mode, and time their usual chord."""
        if "BENCH_RELEASE" in os.environ or not self.tasks.BACKEND.startswith("sqlresults"):
            return self.chord()
        rollout = self.app.backend.services.chords.rollout
        rollout.start()
        try:
            return self.chord()
        finally:
            rollout.end()

    def running_group(self):
        return timed(lambda: group([self.tasks.echo.s(n) for n in range(500)])().get(timeout=120))


class BarePsycopg:
    """The same work by hand, on a table with Celery's columns and indexes."""

    def __init__(self):
        import psycopg

        url = sa.make_url(os.environ["BENCH_BACKEND"]).set(drivername="postgresql")
        self.connection = psycopg.connect(url.render_as_string(False), autocommit=True)
        self.connection.execute(
            "CREATE TABLE bare (id serial PRIMARY KEY, task_id varchar(155) UNIQUE, "
            "status varchar(50), result bytea, date_done timestamp, traceback text);"
            "CREATE INDEX ON bare (date_done)"
        )
        self.finished = [self._store() for _ in range(GROUP)]

    def close(self):
        self.connection.close()

    def _store(self):
        self.connection.execute(
            "INSERT INTO bare (task_id, status, result, date_done) VALUES (%s, %s, %s, now()) "
            "ON CONFLICT (task_id) DO UPDATE SET status = excluded.status, "
            "result = excluded.result, date_done = excluded.date_done "
            "WHERE bare.status <> 'SUCCESS'",
            (task_id := new_id(), "SUCCESS", json.dumps({"answer": 42}).encode()),
        )
        return task_id

    def _select(self, condition, value):
        query = f"SELECT result, status, date_done, traceback FROM bare WHERE task_id = {condition}"
        return [json.loads(row[0]) for row in self.connection.execute(query, [value])]

    def store(self):
        return median_of(STORES, self._store)

    store_in_child = store

    def read(self):
        ids = iter(self.finished)
        return median_of(STORES, lambda: self._select("%s", next(ids)))

    def finished_group(self):
        return timed(lambda: self._select("ANY(%s)", self.finished))


def use_release(home, folder):
    """Import the package from there, in this process and in those that it starts."""
    Path(folder, "benchmarks").symlink_to(Path(__file__).parent)
    os.chdir(folder)  # from the root, `python -m` would find today's package first
    os.environ["PYTHONPATH"] = home
    sys.path.insert(0, home)
    # The tests' support has imported today's settings, but not the backend, which patches Celery.
    assert "celery_sqlresults.backend" not in sys.modules
    for name in [name for name in sys.modules if name.startswith("celery_sqlresults")]:
        del sys.modules[name]
    import celery_sqlresults

    assert celery_sqlresults.__file__.startswith(home)


def serve(environment, pipe):
    """Answers each name of a piece of work with its milliseconds, until it is sent None."""
    os.environ.update(environment)
    if home := environment.get("BENCH_RELEASE"):
        use_release(home, environment["BENCH_FOLDER"])
    contender = (
        BarePsycopg() if environment["BENCH_BACKEND"].startswith("bare") else ThroughCelery()
    )
    try:
        pipe.send("ready")
        for work in iter(pipe.recv, None):
            gc.collect()  # or one piece of work pays for the garbage of those before it
            pipe.send(getattr(contender, work)() if hasattr(contender, work) else None)
    finally:
        contender.close()
