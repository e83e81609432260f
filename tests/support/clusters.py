"""Private clusters for failover tests. To try one by hand:

python -m tests.support.clusters postgres|galera [--minutes N]
"""

import argparse
import os
import re
import shutil
import signal
import time
from contextlib import ExitStack, suppress

from .servers import HOST, MariaDB, Postgres, find_binary, free_port, wait_until

GALERA_LIBRARIES = (
    "/usr/lib/galera/libgalera_smm.so",
    "/usr/lib64/galera/libgalera_smm.so",
    "/usr/lib64/galera-4/libgalera_smm.so",
)


class Cluster:
    def __enter__(self):
        with ExitStack() as stack:
            for node in self.nodes:
                stack.callback(node.close)
            self._build()
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *exc_info):
        self._cleanup.close()


class Standby(Postgres):
    binaries = (*Postgres.binaries, "pg_basebackup")

    def __init__(self, primary, **settings):
        super().__init__(primary.tls, primary.password, **settings)
        self.primary = primary

    def _make_data(self):
        self._run(
            "pg_basebackup",
            *("--dbname", self.primary.url, "--pgdata", self.data),
            *("--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest"),
        )


class PostgresPair(Cluster):
    """A primary and a synchronous streaming standby. Arguments are those of Postgres.

    The attributes `primary` and `standby` keep naming the same servers after a promotion.
    """

    def __init__(self, tls=False, password=None, **settings):
        self.primary = Postgres(tls, password, **settings)
        self.standby = Standby(self.primary, **settings)
        self.nodes = [self.primary, self.standby]

    @classmethod
    def available(cls):
        return Standby.available()

    @property
    def url(self):
        hosts = "&".join(f"host={HOST}:{node.port}" for node in self.nodes)
        return (
            f"postgresql://{self.primary.credentials}@/{self.primary.database}"
            f"?{hosts}&target_session_attrs=read-write"
        )

    def promote(self):
        """Make the standby writable. Crash or stop the primary first, or use switchover()."""
        if self.standby.sql("SELECT pg_promote(wait => false)") != [(True,)]:
            raise RuntimeError(f"promotion failed:\n{self.standby.log()[-4000:]}")
        wait_until(
            lambda: self.standby.sql("SHOW transaction_read_only") == [("off",)], "the promotion"
        )

    def switchover(self):
        """Promote the standby, leaving the primary up, with its connections, but read-only."""
        primary = self.primary
        self._set("default_transaction_read_only", "on")
        # A transaction that began before the reload can still write. Were it to commit after the
        # promotion, it would wait for a standby for ever.
        [(reloaded,)] = primary.sql("SELECT clock_timestamp()")
        older = (
            "SELECT pid FROM pg_stat_activity"
            " WHERE backend_type = 'client backend' AND xact_start < %s"
        )
        wait_until(lambda: not primary.sql(older, [reloaded]), "open transactions to end")
        [(end,)] = primary.sql("SELECT pg_current_wal_flush_lsn()::text")
        replayed = "SELECT pg_last_wal_replay_lsn() >= %s::pg_lsn"
        wait_until(lambda: self.standby.sql(replayed, [end])[0][0], "the standby to catch up")
        self.promote()

    def _build(self):
        for node in self.nodes:
            node.create()
            node.start()
        # Set after the base backup, so that the standby does not inherit it.
        self._set("synchronous_standby_names", "*")
        wait_until(
            lambda: self.primary.sql("SELECT sync_state FROM pg_stat_replication") == [("sync",)],
            "synchronous replication",
        )

    def _set(self, name, value):
        self.primary.sql(f"ALTER SYSTEM SET {name} = '{value}'")
        self.primary.sql("SELECT pg_reload_conf()")
        wait_until(lambda: self.primary.sql(f"SHOW {name}") == [(value,)], "the reload")


class GaleraNode(MariaDB):
    binaries = (*MariaDB.binaries, "wsrep_sst_rsync", "rsync")

    def __init__(self, cluster, wsrep_provider_options="", **settings):
        super().__init__(**settings)
        # Added to ours instead of replacing them, which would undo the loopback addresses.
        self.provider_options = wsrep_provider_options
        self.cluster = cluster
        self.group_port, self.ist_port, self.sst_port = free_port(), free_port(), free_port()

    def status(self, name):
        return self.sql("SHOW GLOBAL STATUS LIKE %s", [name])[0][1]

    def start(self):
        """Join the running nodes, or found the cluster anew if there are none."""
        if not self.running:
            arguments = self._recover()
            if not any(node.running for node in self.cluster.nodes):
                # Galera cannot tell which node is the most recent; the caller has chosen this one.
                self._allow_bootstrap()
                arguments.append("--wsrep-new-cluster")
            self._launch(*arguments)
        self._wait_ready()

    def _recover(self):
        """After a crash, find the last commit, so that the node fetches only what it missed."""
        state = self.data / "grastate.dat"
        if not state.exists() or not re.search(r"seqno:\s+-1", state.read_text()):
            return []
        self._run(*self._command(), "--wsrep-recover")
        position = re.findall(r"Recovered position: (\S+)", self.log())[-1]
        return [f"--wsrep-start-position={position}"]

    def _allow_bootstrap(self):
        with suppress(FileNotFoundError):
            state = self.data / "grastate.dat"
            state.write_text(re.sub(r"(safe_to_bootstrap:) 0", r"\1 1", state.read_text()))

    def _make_data(self):
        first = self.cluster.nodes[0]
        if self is first:
            super()._make_data()
        else:
            shutil.copytree(first.data, self.data)
            self._own(self.data)

    def _command(self):
        members = ",".join(f"{HOST}:{node.group_port}" for node in self.cluster.nodes)
        provider_options = [
            f"gmcast.listen_addr=tcp://{HOST}:{self.group_port}",
            f"ist.recv_addr={HOST}:{self.ist_port}",
            f"ist.recv_bind={HOST}:{self.ist_port}",
            "gcache.size=32M",
            "pc.recovery=false",  # start() decides who founds the cluster
            *filter(None, self.provider_options.split(";")),
        ]
        options = [
            "--binlog-format=ROW",
            "--innodb-autoinc-lock-mode=2",
            "--wsrep-on=ON",
            f"--wsrep-provider={Galera.library()}",
            f"--wsrep-provider-options={';'.join(provider_options)}",
            f"--wsrep-cluster-name=sqlresults-{self.cluster.nodes[0].port}",
            f"--wsrep-cluster-address=gcomm://{members}",
            f"--wsrep-node-name=node-{self.port}",
            f"--wsrep-node-address={HOST}:{self.group_port}",
            f"--wsrep-sst-receive-address={HOST}:{self.sst_port}",
            "--wsrep-sst-method=rsync",
        ]
        # The caller's settings come last and so win.
        name, no_defaults, *rest = super()._command()
        return [name, no_defaults, *options, *rest]

    def _ready(self):
        return super()._ready() and self.status("wsrep_local_state_comment") == "Synced"


class Galera(Cluster):
    """MariaDB nodes that all take writes. Keyword arguments are those of MariaDB."""

    def __init__(self, size=3, **settings):
        self.nodes = [GaleraNode(self, **settings) for _ in range(size)]

    @staticmethod
    def library():
        return next(filter(os.path.exists, GALERA_LIBRARIES), None)

    @classmethod
    def available(cls):
        # The state transfer script needs one of these to see that rsync is listening.
        port_lister = any(map(find_binary, ("lsof", "ss", "sockstat")))
        return GaleraNode.available() and port_lister and cls.library() is not None

    def _build(self):
        first, *others = self.nodes
        # One run gives the files a cluster identity, so copies of them need no full transfer.
        first.create()
        first.start()
        first.stop()
        for node in others:
            node.create()
        first.start()
        # Two nodes that knock at the same moment stall the membership protocol for seconds.
        # Once one is a member, its state transfer can overlap with the arrival of the next.
        for node in others:
            node._launch()
            wait_until(
                lambda node=node: not node.running or "-> JOINER" in node.log(), "a node to join"
            )
        for node in (*others, first):
            node._wait_ready()


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.support.clusters", description="Run a throwaway cluster on 127.0.0.1."
    )
    parser.add_argument("kind", choices=["postgres", "galera"])
    parser.add_argument("--minutes", type=float, default=30, help="when to stop (default: 30)")
    arguments = parser.parse_args()
    if not 0 <= arguments.minutes < float("inf"):
        parser.error("--minutes must be zero or more")
    kind = PostgresPair if arguments.kind == "postgres" else Galera
    if not kind.available():
        parser.error(f"the server programs or the driver for {arguments.kind} are not installed")
    for signum in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(signum, signal.default_int_handler)
    with suppress(KeyboardInterrupt), kind() as cluster:
        if kind is PostgresPair:
            print(f"primary  {cluster.primary.url}")
            print(f"standby  {cluster.standby.url}")
            print(f"both     {cluster.url}")
        else:
            for number, node in enumerate(cluster.nodes, 1):
                print(f"node {number}  {node.url}")
        print(f"Stopping in {arguments.minutes:g} minutes, or on Ctrl-C.", flush=True)
        time.sleep(arguments.minutes * 60)


if __name__ == "__main__":
    main()
