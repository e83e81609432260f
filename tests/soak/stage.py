"""The servers and processes of one run, all private to it."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from tests.support import citus
from tests.support.broker import Broker
from tests.support.servers import MariaDB, MySQL, PgBouncer, Postgres

from .ledger import Ledger, now

ROOT = Path(__file__).parents[2]
DATABASES = {
    "postgresql": Postgres,
    "mariadb": MariaDB,
    "mysql": MySQL,
    "citus": citus.CitusCluster,
}
# Name -> pool, concurrency, and whether it goes through PgBouncer where there is one.
WORKERS = {
    "prefork-a": ("prefork", 2, False),
    "prefork-b": ("prefork", 2, True),
    "threads": ("threads", 8, True),
    "gevent": ("gevent", 8, False),
}

# The longer outages outlast the patience of two workers and the time limits of a third.
HASTY = ("prefork-a", "gevent")
OPTIONS = {"prefork-b": ("--soft-time-limit=5", "--time-limit=12")}


class Aborted(Exception):
    """The run cannot go on."""


class Stage(contextlib.ExitStack):
    def __init__(self, options, folder):
        super().__init__()
        self.options, self.folder, self.ledger = options, folder, Ledger(folder)
        self.deadline = now() + options.max_seconds
        self.bouncer, self.nodes = None, []
        self.workers, self.clients = {}, {}
        self.pooled = set()

    def start(self):
        self.broker = self.enter_context(Broker())
        server = DATABASES[self.options.database]()
        if isinstance(server, citus.CitusCluster):
            cluster = self.enter_context(server)
            self.database, self.nodes = cluster.coordinator, cluster.workers
            citus.distribute(cluster.url)
        else:
            self.database = self._serve(server, "database")
        if isinstance(self.database, Postgres):
            # By default PgBouncer would prolong each of the server's outages by up to 15 s.
            self.bouncer = self._serve(PgBouncer(self.database, server_login_retry=1), "pgbouncer")
        for name in WORKERS:
            self.start_worker(name)
        self.wait_for_workers()
        for name, pooled, *duties in (("client-a", False), ("client-b", True, "janitor")):
            self.clients[name] = self._spawn(name, pooled, "tests.soak.client", name, *duties)

    def wait_for_workers(self):
        ready = [self.folder / f"ready-{name}" for name in WORKERS]
        self.wait(lambda: all(path.exists() for path in ready), "the workers to start")

    def start_worker(self, name):
        (self.folder / f"ready-{name}").unlink(missing_ok=True)
        pool, concurrency, pooled = WORKERS[name]
        self.workers[name] = self._spawn(
            name,
            pooled,
            *("celery", "-q", "-A", "tests.soak.app", "worker", "-n", f"{name}@soak"),
            *("-P", pool, "-c", str(concurrency), "-l", "warning", *OPTIONS.get(name, ())),
            *("--without-mingle", "--without-gossip", "--without-heartbeat"),
        )

    def wait(self, condition, what):
        while not condition():
            for name, process in (self.workers | self.clients).items():
                status = process.poll()
                if status is not None and (status or name in self.workers):
                    raise Aborted(f"{name} exited with status {status}")
            if now() > self.deadline:
                raise Aborted(f"time ran out while waiting for {what}")
            time.sleep(0.05)

    def drain(self):
        """Let every job end, and the sweeper clear up after killed children."""
        (self.folder / "stop").touch()
        clients = self.clients.values()
        self.wait(lambda: all(each.poll() == 0 for each in clients), "the waiters")
        self.wait(lambda: not self.broker.backlog(), "the broker to empty")
        enough = now() + 45  # the slowest rescue of a chord takes 30 s
        self.wait(lambda: not self.chord_rows() or now() > enough, "the chords' rows to go")

    # Plain SQL, so that the backend is not the judge of its own work.

    def chord_rows(self):
        rows = self.database.sql(
            "SELECT chord_id FROM celery_taskmeta_chords"
            " UNION SELECT chord_id FROM celery_taskmeta_members"
        )
        return [_text(chord_id) for (chord_id,) in rows]

    def results(self):
        rows = self.database.sql("SELECT task_id, status, result FROM celery_taskmeta")
        return {
            _text(task_id): (_text(status), result and json.loads(bytes(result)))
            for task_id, status, result in rows
        }

    def _serve(self, server, name):
        self.enter_context(server)
        self.callback(lambda: (self.folder / f"{name}.log").write_text(server.log()))
        return server

    def _spawn(self, name, pooled, *arguments):
        if pooled and self.bouncer:
            self.pooled.add(name)
        url = (self.bouncer if name in self.pooled else self.database).url
        config = {
            "folder": str(self.folder),
            "broker": self.broker.url,
            "url": url.replace(":", f"+{self.options.driver}:", 1) if self.options.driver else url,
            "outage_timeout": 1.5 if name in HASTY else 300,
            "seed": self.options.seed,
            "sabotage": self.options.sabotage,
            "deadline": self.deadline,
            "patience": min(120, self.options.max_seconds / 2),
        }
        # Celery's variables outrank an app's settings, and could name another broker.
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("CELERY_", "PG"))}
        ours = {"SOAK": json.dumps(config), "C_FORCE_ROOT": "1", "TMPDIR": str(self.folder)}
        with open(self.folder / f"{name}.log", "ab") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", *arguments],
                cwd=ROOT,
                env=inherited | ours,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.callback(_end, process)
        return process


def _end(process):
    if process.returncode != 0:  # or else it has ended well, and its children before it
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _text(value):
    return value.decode() if isinstance(value, bytes) else value
