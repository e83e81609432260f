"""The servers and processes of one run, all private to it."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import kombu

from tests.support import broker, citus, released
from tests.support.relay import Relay
from tests.support.servers import MariaDB, MySQL, PgBouncer, Postgres

from . import jobs
from .jobs import QUEUES
from .ledger import Ledger, now

ROOT = Path(__file__).parents[2]
DATABASES = {
    "postgresql": Postgres,
    "mariadb": MariaDB,
    "mysql": MySQL,
    "citus": citus.CitusCluster,
}
BROKERS = {"redis": broker.Redis, "quorum": broker.RabbitMQ}


class Role(NamedTuple):
    """A worker or a client. Its link to the database is direct, pooled or relayed."""

    link: str
    arguments: tuple = ()
    pool: str | None = None
    service: str | None = None
    outage_timeout: float = 300


# The longer outages outlast the outage timeout of three workers and the time limits of a fourth.
WORKERS = {
    "prefork-a": Role("direct", ("-c2",), "prefork", "orders", 1.5),
    "prefork-b": Role(
        "pooled", ("-c2", "--soft-time-limit=5", "--time-limit=12"), "prefork", "orders"
    ),
    "threads": Role("pooled", ("-c8",), "threads", "orders"),
    "gevent": Role("direct", ("-c8",), "gevent", "orders", 1.5),
    "reports": Role("relayed", ("-c2", "--max-tasks-per-child=4"), "prefork", "reports", 5),
}
CLIENTS = {
    "client-a": Role("direct"),
    "client-b": Role("pooled", ("janitor",)),
    "client-large": Role("relayed", ("large",)),
}
RELAY_DELAY_SECONDS = 0.005
LONGEST_SHUTDOWN_OUTAGE_SECONDS = 25


class Aborted(Exception):
    """The run cannot go on."""


class Stage(contextlib.ExitStack):
    def __init__(self, options, folder):
        super().__init__()
        self.options, self.folder, self.ledger = options, folder, Ledger(folder)
        self.deadline = now() + options.max_seconds
        self.bouncer, self.nodes = None, []
        self.workers, self.leaving, self.clients = {}, {}, {}
        self.release = options.release
        self.kinds = jobs.WITHOUT_RESUMING if options.release else list(jobs.WEIGHTS)

    def start(self):
        (self.folder / "fixed").mkdir()
        if self.options.broker == "quorum":
            self.broker = self._serve(broker.RabbitMQ(), "broker")
            self.broker_url = broker.rabbitmq_url(self.broker.port, "quorum")
        else:
            self.broker = self._serve(broker.Redis("--appendonly", "yes"), "broker")
            self.broker_url = self.broker.url
        server_cls = DATABASES[self.options.database]
        is_mysql = issubclass(server_cls, MariaDB)
        server = server_cls(max_allowed_packet="64M") if is_mysql else server_cls()
        if isinstance(server, citus.CitusCluster):
            cluster = self.enter_context(server)
            self.database, self.nodes = cluster.coordinator, cluster.workers
            citus.distribute(cluster.url)
        else:
            self.database = self._serve(server, "database")
        if isinstance(self.database, Postgres):
            # By default PgBouncer would prolong each of the server's outages by up to 15 s.
            self.bouncer = self._serve(PgBouncer(self.database, server_login_retry=1), "pgbouncer")
        self.relay = self.enter_context(Relay(self.database.url, RELAY_DELAY_SECONDS))
        if self.options.upgrade:
            self._upgrade_under_load()
        else:
            for name in WORKERS:
                self.start_worker(name)
            self.wait_for_workers()
        for name, role in CLIENTS.items():
            self._start_client(name, role, self.kinds)

    def _upgrade_under_load(self):
        """Begin on the last release, and replace each worker in turn, every other in an outage."""
        self.release = released.LATEST
        for name in WORKERS:
            self.start_worker(name)
        self.wait_for_workers()
        self._start_client("client-old", CLIENTS["client-b"], jobs.BEFORE_UPGRADE)
        self.release = None
        for number, name in enumerate(WORKERS):
            self.reach(self.ledger.executions() + max(self.options.tasks // 50, 60))
            self.restart_workers("upgrade", [name], in_outage=number % 2 == 1)
        self._stop_clients()
        self.clients.clear()

    def wait_for_workers(self):
        ready = [self.folder / f"ready-{name}" for name in WORKERS]
        self.wait(lambda: all(path.exists() for path in ready), "the workers to start")

    def start_worker(self, name):
        (self.folder / f"ready-{name}").unlink(missing_ok=True)
        role = WORKERS[name]
        self.workers[name] = self._spawn(
            name,
            role,
            *("celery", "-q", "-A", "tests.soak.app", "worker", "-n", f"{name}@soak"),
            *("-P", role.pool, "-Q", QUEUES[role.service], "-l", "warning"),
            *("--without-mingle", "--without-gossip", "--without-heartbeat"),
        )

    def _start_client(self, name, role, kinds):
        self.clients[name] = self._spawn(name, role, "tests.soak.client", kinds=kinds)

    def restart_workers(self, kind, names, in_outage):
        """Shut them down warmly, and start them again once all have gone."""
        with self.outage(kind, of_database=in_outage, stops_workers=True):
            if in_outage:
                self.database.crash()
                time.sleep(1)
            self.leaving = {name: self.workers.pop(name) for name in names}
            for worker in self.leaving.values():
                worker.terminate()

            def have_left():
                return all(each.poll() is not None for each in self.leaving.values())

            # PgBouncer can hold a statement until the server is back, and its worker waits for it.
            enough = now() + LONGEST_SHUTDOWN_OUTAGE_SECONDS
            self.wait(lambda: have_left() or now() > enough, f"{names} to leave")
            self.database.start()
            self.wait(have_left, f"{names} to leave")
            self.leaving = {}
            for name in names:
                self.start_worker(name)
            self.wait_for_workers()

    @contextlib.contextmanager
    def outage(self, kind, only=None, of_database=True, of_broker=False, stops_workers=False):
        """Notes a fault's span and whom it touches. One of neither server only excuses delays."""
        start, before = now(), self.workers | self.clients
        try:
            yield
        finally:
            both = before, self.workers | self.clients
            self.ledger.note(
                "outage",
                kind=kind,
                start=start,
                groups=[each[name].pid for each in both for name in only or each],
                of_database=of_database,
                of_broker=of_broker,
                stops_workers=stops_workers,
            )

    def reach(self, executions):
        self.wait(lambda: self.ledger.executions() >= executions, f"task {executions:.0f}")

    def wait(self, condition, what):
        while not condition():
            for name, process in (self.workers | self.clients).items():
                status = process.poll()
                if status is not None and (status or name in self.workers):
                    raise Aborted(f"{name} exited with status {status}")
            if now() > self.deadline:
                raise Aborted(f"time ran out while waiting for {what}")
            time.sleep(0.05)

    def _stop_clients(self):
        for name in self.clients:
            (self.folder / f"stop-{name}").touch()
        self.wait(lambda: all(each.poll() == 0 for each in self.clients.values()), "the waiters")

    def drain(self):
        """Let every job end, and the sweeper clear up after killed children."""
        self._stop_clients()
        self.wait(lambda: not self.queued(), "the broker to empty")
        # Nobody waits for these, and so only the database shows when they are done.
        skipping = [job for job in self.ledger.read()["job"] if job.kind == "skipping"]

        def is_settled():
            time.sleep(1)
            unready = self._unready_states()
            are_skipped = set(unready.values()) <= {"SKIPPED"} and len(unready) == len(skipping)
            return are_skipped and not self.chord_rows()

        enough = now() + 45  # the slowest rescue of a chord takes 30 s
        self.wait(lambda: is_settled() or now() > enough, "the last outcomes")

    def queued(self):
        """How many tasks wait in the broker."""
        with kombu.Connection(self.broker_url) as connection:
            channel = connection.default_channel
            if self.options.broker == "redis":
                return sum(map(channel.client.llen, QUEUES.values()))
            return sum(channel.queue_declare(q, passive=True)[1] for q in QUEUES.values())

    # Plain SQL, so that the backend is not the judge of its own work.

    def chord_rows(self):
        rows = self.database.sql(
            "SELECT chord_id FROM celery_taskmeta_chords"
            " UNION SELECT chord_id FROM celery_taskmeta_members"
        )
        # A failed chord is kept, under such an id, so that it can be resumed.
        return [_text(id) for (id,) in rows if not _text(id).startswith("(failed) ")]

    def _unready_states(self):
        rows = self.database.sql(
            "SELECT task_id, status FROM celery_taskmeta WHERE status NOT IN ('SUCCESS', 'FAILURE')"
        )
        return {_text(task_id): _text(status) for task_id, status in rows}

    def results(self):
        rows = self.database.sql("SELECT task_id, status, result FROM celery_taskmeta")
        return {
            _text(task_id): (
                _text(status),
                result and jobs.without_padding(json.loads(bytes(result))),
            )
            for task_id, status, result in rows
        }

    def _serve(self, server, name):
        self.enter_context(server)
        self.callback(lambda: (self.folder / f"{name}.log").write_text(server.log()))
        return server

    def _code_folder(self):
        """From where a process imports the soak, and the package in the version that it runs."""
        if not self.release:
            return ROOT
        if not (folder := self.folder / self.release).exists():
            folder.mkdir()
            (folder / "tests").symlink_to(ROOT / "tests")
            package = "celery_sqlresults"
            (folder / package).symlink_to(released.home(self.release) / package)
        return folder

    def _spawn(self, name, role, *arguments, kinds=None):
        links = {"pooled": self.bouncer, "relayed": self.relay}
        url = (links.get(role.link) or self.database).url
        config = {
            "name": name,
            "service": role.service,
            "kinds": kinds,
            "folder": str(self.folder),
            "broker": self.broker_url,
            "url": url.replace(":", f"+{self.options.driver}:", 1) if self.options.driver else url,
            "outage_timeout": role.outage_timeout,
            "widest": self.options.widest,
            "seed": self.options.seed,
            "sabotage": self.options.sabotage,
            "deadline": self.deadline,
            "wait_timeout": min(120, self.options.max_seconds / 2),
        }
        # Celery's variables outrank an app's settings, and could name another broker.
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("CELERY_", "PG"))}
        ours = {"SOAK": json.dumps(config), "C_FORCE_ROOT": "1", "TMPDIR": str(self.folder)}
        with open(self.folder / f"{name}.log", "ab") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", *arguments, *role.arguments],
                cwd=self._code_folder(),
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
