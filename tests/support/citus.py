"""Citus clusters: the one that TEST_CITUS names, or a private one where the extension is found.

    with server() as url:  # an empty database on a coordinator
        distribute(url)

TEST_CITUS_BIN names the folder of a PostgreSQL that has the extension, if PATH does not.
"""

import contextlib
import functools
import os
import subprocess
import uuid
from pathlib import Path

import pytest
import sqlalchemy as sa
from celery import Celery

from celery_sqlresults import migrate
from celery_sqlresults.schema.state import forget_layouts

from .clusters import Cluster
from .databases import Database
from .servers import HOST, Postgres, find_binary


@functools.cache
def _binaries():
    """The folder of a PostgreSQL with Citus installed, or None."""
    postgres = find_binary("postgres")
    folder = os.environ.get("TEST_CITUS_BIN") or (postgres and Path(postgres).resolve().parent)
    if not folder or not (config := Path(folder) / "pg_config").exists():
        return None
    shared = subprocess.check_output([config, "--sharedir"], text=True).strip()
    return Path(folder) if Path(shared, "extension", "citus.control").exists() else None


def available():
    return bool(os.environ.get("TEST_CITUS")) or CitusCluster.available()


def require(private=False):
    """Skips without Citus, even in CI, which has none."""
    if not (CitusCluster.available() if private else available()):
        pytest.skip("Citus is not available: set TEST_CITUS_BIN" + " or TEST_CITUS" * (not private))


class Node(Postgres):
    def __init__(self, **settings):
        defaults = {
            "shared_preload_libraries": "citus",
            "citus.enable_statistics_collection": "off",
            "citus.local_hostname": HOST,
            "citus.shard_count": 8,
            "wal_level": "logical",
        }
        if b"output_plugin_libraries" in (_binaries() / "postgres").read_bytes():  # newer ones
            defaults["output_plugin_libraries"] = "pgoutput, citus"  # for moving rows online
        super().__init__(**defaults | settings)

    def _spawn(self, name, *arguments):
        return super()._spawn(str(_binaries() / name), *arguments)


class CitusCluster(Cluster):
    """A `coordinator` and its `workers`, each a Postgres. Keywords are lines of postgresql.conf."""

    def __init__(self, workers=2, **settings):
        self._settings = settings
        self.coordinator = Node(**settings)
        self.workers = [Node(**settings) for _ in range(workers)]
        self.nodes = [self.coordinator, *self.workers]

    @classmethod
    def available(cls):
        return Postgres.available() and _binaries() is not None

    @property
    def url(self):
        return self.coordinator.url

    def add_worker(self):
        """It holds no shards until the cluster is rebalanced."""
        node = self._cleanup.enter_context(Node(**self._settings))
        node.sql("CREATE EXTENSION citus")
        self.coordinator.sql("SELECT citus_add_node(%s, %s)", [HOST, node.port])
        self.workers.append(node)
        self.nodes.append(node)
        return node

    def _build(self):
        for node in self.nodes:
            node.create()
            node.start()
        _join([sa.make_url(node.url) for node in self.nodes], (HOST, self.coordinator.port))


def _sql(url, statement, **parameters):
    return Database("postgresql", url.render_as_string(False)).sql(statement, **parameters)


def _join(urls, coordinator):
    """Make one cluster of a database on each node. The first is the coordinator's."""
    for url in urls:
        _sql(url, "CREATE EXTENSION IF NOT EXISTS citus")
    host, port = coordinator
    _sql(urls[0], "SELECT citus_set_coordinator_host(:host, :port)", host=host, port=port)
    for url in urls[1:]:
        _sql(urls[0], "SELECT citus_add_node(:host, :port)", host=url.host, port=url.port)


@contextlib.contextmanager
def empty_database(url):
    """The URL of a new database on a cluster. Every node must be reachable from here."""
    url, name = sa.make_url(url), f"sqlresults_{uuid.uuid4().hex[:12]}"
    found = _sql(url, "SELECT groupid, nodename, nodeport FROM pg_dist_node ORDER BY groupid")
    nodes = [url, *(url.set(host=host, port=port) for group, host, port in found if group)]
    with contextlib.ExitStack() as stack:
        for node in nodes:
            _sql(node, f"CREATE DATABASE {name}")
            stack.callback(_sql, node, f"DROP DATABASE {name} WITH (FORCE)")
        listed = [(host, port) for group, host, port in found if not group]
        coordinator = listed[0] if listed else (url.host, url.port or 5432)
        _join([node.set(database=name) for node in nodes], coordinator)
        yield url.set(database=name).render_as_string(hide_password=False)


def wipe(url):
    """Leave the database as `empty_database` gave it."""
    url = sa.make_url(url)
    _sql(
        url,
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid <> pg_backend_pid()"
        " AND datname = current_database() AND backend_type = 'client backend'",
    )
    # The extension lives in public, so that schema is emptied and not dropped.
    drops = """
        SELECT format('DROP SCHEMA %I CASCADE', nspname) FROM pg_namespace
        WHERE nspname !~ '^(pg_|citus|columnar|information_schema|public$)'
        UNION ALL SELECT format('DROP TABLE %I CASCADE', tablename)
        FROM pg_tables WHERE schemaname = 'public'
        UNION ALL SELECT format('DROP SEQUENCE IF EXISTS %I', sequencename)
        FROM pg_sequences WHERE schemaname = 'public'
    """
    for (drop,) in _sql(url, drops):
        _sql(url, drop.replace(":", r"\:"))
    forget_layouts()


@contextlib.contextmanager
def server():
    """The URL of an empty database on a coordinator."""
    if given := os.environ.get("TEST_CITUS"):
        with empty_database(given) as url:
            yield url
    else:
        with CitusCluster(fsync="off") as cluster:
            yield cluster.url


def distribute(url, **conf):
    """Make the backend's tables, if need be, and distribute them over the cluster."""
    app = Celery(backend=f"sqlresults+{url}", set_as_current=False)
    app.conf.update(conf)
    migrate(app, distribute=True)
