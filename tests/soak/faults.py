"""Faults at seeded points of the run's progress, so that a slow machine meets the same ones."""

import contextlib
import itertools
import random
import time

import psutil

from tests.support.databases import engine_for
from tests.support.servers import HOST, Postgres

from .ledger import now
from .stage import WORKERS

TRAPS = (
    "kill-before-claim",
    "kill-before-publish",
    "kill-after-publish",
    "kill-after-slow-publish",
    "kill-in-body",
)
# In seconds, in turn. 6 outlasts a client's patience, and 15 a chord's lease and a hard limit.
DOWNTIMES = (6, 0.5, 2, 15, 0, 1, 3)


class Faults:
    def __init__(self, stage):
        self._stage = stage
        self._rng = random.Random(f"{stage.options.seed} faults")
        self._downtimes = itertools.cycle(DOWNTIMES)

    def run(self):
        stage, options = self._stage, self._stage.options
        # None at the very end, so that load follows the last.
        points = sorted(self._rng.uniform(0.05, 0.9) * options.tasks for _ in range(options.faults))
        for point, kind in zip(points, self._kinds(), strict=False):
            # Faults that fell behind must still find the system at work.
            self._reach(max(point, stage.ledger.executions() + 30))
            if kind in TRAPS:
                self._set_trap(kind)
            else:
                getattr(self, f"_{kind.replace('-', '_')}")()
        self._reach(max(options.tasks, stage.ledger.executions() + 100))

    def _kinds(self):
        """Shuffled rounds, so that a short run meets every kind."""
        kinds = ["crash-server", "kill-connections", "kill-child", *TRAPS]
        kinds += ["refuse-logins", "shut-down-in-outage"] + ["crash-node"] * bool(self._stage.nodes)
        if self._stage.bouncer:
            kinds.append("crash-pgbouncer")
        yield from self._rng.sample(kinds, len(kinds))
        kinds += ["crash-server", "crash-server", "kill-connections", "kill-child"]
        kinds += ["crash-node"] * bool(self._stage.nodes)
        while True:
            yield from self._rng.sample(kinds, len(kinds))

    def _reach(self, executions):
        stage = self._stage
        stage.wait(lambda: stage.ledger.executions() >= executions, f"task {executions:.0f}")

    @contextlib.contextmanager
    def _outage(self, kind, only=None):
        stage, start = self._stage, now()
        before = stage.workers | stage.clients
        try:
            yield
        finally:
            both = before, stage.workers | stage.clients
            groups = [each[name].pid for each in both for name in only or each]
            stage.ledger.note("outage", kind=kind, start=start, groups=groups)

    def _crash_server(self):
        with self._outage("crash-server"):
            _restart(self._stage.database, next(self._downtimes))

    def _crash_node(self):
        with self._outage("crash-node"):
            _restart(self._rng.choice(self._stage.nodes), next(self._downtimes))

    def _refuse_logins(self):
        server = self._stage.database
        with self._outage("refuse-logins"), _logins_refused(server):
            time.sleep(self._rng.uniform(2, 6))

    def _shut_down_in_outage(self):
        stage, name = self._stage, self._rng.choice(list(WORKERS))
        with self._outage("shut-down-in-outage"):
            stage.database.crash()
            time.sleep(1)
            worker = stage.workers.pop(name)
            worker.terminate()
            stage.wait(lambda: worker.poll() is not None, f"{name} to leave")
            stage.database.start()
            stage.start_worker(name)
        stage.wait_for_workers()

    def _crash_pgbouncer(self):
        with self._outage("crash-pgbouncer", only=self._stage.pooled):
            _restart(self._stage.bouncer, self._rng.uniform(0, 2))

    def _kill_connections(self):
        with self._outage("kill-connections"):
            self._stage.database.kill_connections()

    def _kill_child(self):
        name = self._rng.choice([name for name, (pool, *_) in WORKERS.items() if pool == "prefork"])
        parent, place = psutil.Process(self._stage.workers[name].pid), self._rng.random()

        def killed():
            with contextlib.suppress(psutil.NoSuchProcess):
                if alive := [c for c in parent.children() if c.status() != psutil.STATUS_ZOMBIE]:
                    child, start = alive[int(place * len(alive))], now()
                    child.kill()
                    self._stage.ledger.note(
                        "kill", kind="kill-child", victim=child.pid, start=start
                    )
                    return True
            return False

        self._stage.wait(killed, "a child to kill")

    def _set_trap(self, kind):
        trap = self._stage.folder / kind
        trap.touch()
        self._stage.wait(lambda: not trap.exists(), f"a child to meet {kind}")


def _restart(server, downtime):
    server.crash()
    time.sleep(downtime)
    server.start()


@contextlib.contextmanager
def _logins_refused(server):
    if isinstance(server, Postgres):
        # The session that is open beforehand is the only way back in.
        with engine_for(server.url).connect() as connection:
            run = connection.exec_driver_sql
            run("SET citus.enable_alter_role_propagation = off")
            run(f"ALTER ROLE {server.user} NOLOGIN")
            run(
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
                " WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
            )
            yield
            run(f"ALTER ROLE {server.user} LOGIN")
    else:
        server.sql(f"ALTER USER {server.user}@'{HOST}' ACCOUNT LOCK")
        server.kill_connections()
        yield
        server.sql(f"ALTER USER {server.user}@'{HOST}' ACCOUNT UNLOCK")
