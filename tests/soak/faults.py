"""Faults at seeded points of the run's progress, so that a slow machine meets the same ones."""

import contextlib
import itertools
import random
import time

import kombu
import psutil

from tests.support.databases import engine_for
from tests.support.servers import HOST, Postgres

from .ledger import now
from .stage import CLIENTS, WORKERS

TRAPS = (
    "kill-before-claim",
    "kill-before-publish",
    "kill-after-publish",
    "kill-after-slow-publish",
    "kill-in-body",
)
LONG_KINDS = (
    "far-link",
    "thin-link",
    "slow-server",
    "restart-broker",
    "restart-both",
    "scale-to-zero",
)
KINDS = (
    *("crash-server", "kill-connections", "kill-child", "refuse-logins", "shut-down-in-outage"),
    *TRAPS,
    *LONG_KINDS,
    "long-outage",
)
# In seconds, in turn. 6 outlasts a client's retries, and 15 a chord's lease and a hard limit.
DOWNTIMES = (6, 0.5, 2, 15, 0, 1, 3)
LONG_OUTAGE_SECONDS = 35  # long enough to use up the 20 deliveries that a quorum queue allows


class Faults:
    def __init__(self, stage):
        self._stage = stage
        self._outage = stage.outage
        self._rng = random.Random(f"{stage.options.seed} faults")
        self._downtimes = itertools.cycle(DOWNTIMES)

    def run(self):
        stage, options = self._stage, self._stage.options
        # None at the very end, so that load follows the last.
        first = stage.ledger.executions()
        points = sorted(self._rng.uniform(0.05, 0.9) * options.tasks for _ in range(options.faults))
        for point, kind in zip(points, self._kinds(), strict=False):
            # Faults that fell behind must still find the system at work.
            stage.reach(max(first + point, stage.ledger.executions() + 30))
            if kind in TRAPS:
                self._set_trap(kind)
            else:
                getattr(self, f"_{kind.replace('-', '_')}")()
        stage.reach(max(first + options.tasks, stage.ledger.executions() + 100))

    def _kinds(self):
        """Shuffled rounds, so that a run of 20 faults meets every kind."""
        stage = self._stage
        while stage.options.fault:
            yield from stage.options.fault
        common = ["crash-server", "kill-connections", "kill-child"]
        common += ["crash-node"] * bool(stage.nodes)
        quick = [*common, *TRAPS, "refuse-logins", "shut-down-in-outage"]
        quick += ["crash-pgbouncer"] * bool(stage.bouncer)
        yield from self._rng.sample(quick, len(quick))
        yield from self._rng.sample(LONG_KINDS, len(LONG_KINDS))
        yield "long-outage"
        kinds = [*quick, *LONG_KINDS, *common, "crash-server"]
        while True:
            yield from self._rng.sample(kinds, len(kinds))

    def _crash_server(self):
        with self._outage("crash-server"):
            _restart(self._stage.database, next(self._downtimes))

    def _long_outage(self):
        with self._outage("long-outage"):
            _restart(self._stage.database, LONG_OUTAGE_SECONDS)

    def _crash_node(self):
        with self._outage("crash-node"):
            _restart(self._rng.choice(self._stage.nodes), next(self._downtimes))

    def _refuse_logins(self):
        server = self._stage.database
        with self._outage("refuse-logins"), _logins_refused(server):
            time.sleep(self._rng.uniform(2, 6))

    def _shut_down_in_outage(self):
        name = self._rng.choice(list(WORKERS))
        self._stage.restart_workers("shut-down-in-outage", [name], in_outage=True)

    def _scale_to_zero(self):
        self._stage.restart_workers("scale-to-zero", list(WORKERS), self._rng.random() < 0.5)

    def _crash_pgbouncer(self):
        pooled = [name for name, role in (WORKERS | CLIENTS).items() if role.link == "pooled"]
        with self._outage("crash-pgbouncer", only=pooled):
            _restart(self._stage.bouncer, self._rng.uniform(0, 2))

    def _far_link(self):
        self._degrade_link("far-link", "delay", 0.08)

    def _thin_link(self):
        self._degrade_link("thin-link", "bytes_per_second", 300_000)

    def _degrade_link(self, kind, attribute, value):
        relay = self._stage.relay
        usual = getattr(relay, attribute)
        with self._outage(kind, of_database=False):
            setattr(relay, attribute, value)
            time.sleep(self._rng.uniform(4, 8))
            setattr(relay, attribute, usual)

    def _slow_server(self):
        server = self._stage.database
        lock = "LOCK TABLE celery_taskmeta" + ("" if isinstance(server, Postgres) else " WRITE")
        engine = engine_for(server.url, isolation_level="READ COMMITTED")
        with self._outage("slow-server", of_database=False), engine.begin() as connection:
            connection.exec_driver_sql(lock)
            time.sleep(self._rng.uniform(2, 4))

    def _restart_broker(self):
        with self._outage("restart-broker", of_database=False, of_broker=True):
            self._take_broker_down()

    def _restart_both(self):
        """The database goes first, so that the broker has outcomes to keep through its restart."""
        database = self._stage.database
        with self._outage("restart-both", of_broker=True):
            database.crash()
            time.sleep(3)
            self._take_broker_down()
            database.start()

    def _take_broker_down(self):
        stage, downtime = self._stage, self._rng.uniform(0, 3)
        if stage.options.broker == "quorum":
            _restart(stage.broker, downtime)
            return
        # Kombu takes a message from Redis, and only then records it as unacknowledged. A restart
        # between the two loses it whatever the backend, so this one waits for a quiet second.
        (pause := stage.folder / "pause").touch()

        def is_quiet():
            before = stage.ledger.executions()
            time.sleep(1)
            return stage.ledger.executions() == before

        stage.wait(is_quiet, "a quiet second")
        stage.broker.stop()
        pause.unlink()
        time.sleep(downtime)
        stage.broker.start()
        # What was unacknowledged would otherwise return only after the visibility timeout.
        options = {"visibility_timeout": 1}
        with kombu.Connection(stage.broker_url, transport_options=options) as connection:
            connection.default_channel.qos.restore_visible(num=10**6, interval=1)

    def _kill_connections(self):
        with self._outage("kill-connections"):
            self._stage.database.kill_connections()

    def _kill_child(self):
        name = self._rng.choice([name for name, role in WORKERS.items() if role.pool == "prefork"])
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
