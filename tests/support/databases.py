"""The servers that the tests use, and an empty database on each for every test."""

import atexit
import contextlib
import functools
import os
import socket
import uuid

import pytest
import sqlalchemy as sa

from celery_sqlresults.config import urls

from .servers import MariaDB, MySQL, Postgres, Postgres18

# ssl_disabled: PyMySQL would spend 50 ms on loading certificates for each connection.
SERVERS = {
    "postgresql": os.environ.get("TEST_POSTGRESQL", "postgresql://postgres@127.0.0.1/postgres"),
    "mariadb": os.environ.get("TEST_MARIADB", "mysql+pymysql://root@127.0.0.1/?ssl_disabled=1"),
}
REDIS = os.environ.get("TEST_REDIS", "redis://127.0.0.1:6379/0")
RABBITMQ = os.environ.get("TEST_RABBITMQ", "amqp://guest:guest@127.0.0.1:5672//")
# "generic" is PostgreSQL, spoken to in the portable SQL that other databases get.
KINDS = ("sqlite", "postgresql", "mariadb", "generic")
# Further kinds, which run the tests of their family.
FAMILIES = {"mysql": "mariadb", "pg18": "postgresql", "citus": "postgresql"}
CHOSEN = tuple(os.environ.get("TEST_KINDS", "").replace(",", " ").split())


class Kind(str):
    """Equal to its family's name, which is all that most tests need. `name` is its own."""

    def __new__(cls, name):
        name = getattr(name, "name", name)
        kind = super().__new__(cls, FAMILIES.get(name, name))
        kind.name = name
        return kind


def require(available, what):
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not available")


def chosen_class(server_cls):
    """The private server that stands in for this one, if TEST_KINDS leaves its own kind out."""
    for usual, name, other in ((MariaDB, "mysql", MySQL), (Postgres, "pg18", Postgres18)):
        if server_cls is usual and name in CHOSEN and FAMILIES[name] not in CHOSEN:
            return other
    return server_cls


@functools.cache
def is_listening(url):
    url = sa.make_url(url)
    with contextlib.suppress(OSError), socket.create_connection((url.host, url.port), 1):
        return True
    return False


def engine_for(url, **options):
    options = {"poolclass": sa.NullPool, "isolation_level": "AUTOCOMMIT", **options}
    return sa.create_engine(urls.resolve(url), **options)


_started = contextlib.ExitStack()
atexit.register(_started.close)
stop_servers = _started.close
_spare = []


def _citus():
    from . import citus  # which imports this module

    return citus


@functools.cache
def is_found(name):
    """Whether a further kind has been given a URL, or can be started."""
    provider = {"mysql": MySQL, "pg18": Postgres18}.get(name) or _citus()
    return "://" in os.environ.get(f"TEST_{name.upper()}", "") or provider.available()


@functools.cache
def _server_url(name):
    """The one given, or else that of a private server, which lasts until `stop_servers`."""
    given = SERVERS.get(name) or os.environ.get(f"TEST_{name.upper()}", "")
    if "://" in given:
        return given
    if name == "mysql" and MySQL.available():
        server = MySQL(innodb_flush_log_at_trx_commit=0, innodb_flush_method="nosync")
        url = _started.enter_context(server).url
        return url.replace("mysql://", "mysql+pymysql://") + "?ssl_disabled=1"
    if name == "pg18" and Postgres18.available():
        return _started.enter_context(Postgres18(fsync="off")).url
    if name == "citus" and _citus().available():
        return _started.enter_context(_citus().server())
    return None


@functools.cache
def _server(name):
    if url := _server_url(name):
        engine = engine_for(url)
        with contextlib.suppress(sa.exc.OperationalError), engine.connect():
            return engine
    return None


class Database:
    def __init__(self, kind, url):
        self.kind = Kind(kind)
        self.url = url
        self.engine = engine_for(url)

    @property
    def has_sequences(self):
        return self.kind.name not in ("sqlite", "mysql")

    def start_without_tables(self):
        """Every kind does so anyway but Citus, whose tests are given distributed ones."""
        if self.kind.name == "citus":
            _citus().wipe(self.url)

    def set_last_id(self, last):
        """Make the next id in celery_taskmeta follow this one."""
        if self.kind.name == "mysql":
            self.sql(f"ALTER TABLE celery_taskmeta AUTO_INCREMENT = {last + 1}")
        else:
            name = "task_id_sequence" if self.kind == "mariadb" else "'task_id_sequence'"
            self.sql(f"SELECT setval({name}, {last})")

    def sql(self, statement, **parameters):
        with self.engine.connect() as connection:
            statement = sa.text(statement) if isinstance(statement, str) else statement
            result = connection.execute(statement, parameters)
            return result.all() if result.returns_rows else None

    def scalar(self, statement, **parameters):
        return self.sql(statement, **parameters)[0][0]

    def table(self, name="celery_taskmeta"):
        return sa.Table(name, sa.MetaData(), autoload_with=self.engine)

    def tables(self):
        return set(sa.inspect(self.engine).get_table_names())

    def ids(self):
        return {row[0] for row in self.sql("SELECT task_id FROM celery_taskmeta")}

    def connections(self):
        """The server's ids for the other clients of this database."""
        if self.kind == "mariadb":
            query = "SELECT id FROM information_schema.processlist WHERE db = DATABASE()"
            return {row[0] for row in self.sql(query + " AND id <> CONNECTION_ID()")}
        query = "SELECT pid FROM pg_stat_activity WHERE datname = current_database()"
        return {row[0] for row in self.sql(query + " AND application_name LIKE 'celery%'")}

    @contextlib.contextmanager
    def transaction(self):
        level = "SERIALIZABLE" if self.kind == "sqlite" else "READ COMMITTED"
        with engine_for(self.url, isolation_level=level).begin() as connection:
            yield connection


@contextlib.contextmanager
def empty_database(kind, folder):
    kind, name = Kind(kind), f"sqlresults_{uuid.uuid4().hex[:12]}"
    if kind == "sqlite":
        yield Database(kind, f"sqlite:///{folder / name}.db")
        return
    server_name = "postgresql" if kind == "generic" else kind.name
    server = _server(server_name)
    if server is None and kind.name in FAMILIES and kind.name not in CHOSEN:
        pytest.skip(f"{kind.name} was not found; set TEST_{kind.name.upper()}")
    require(server, server_name)
    url = sa.make_url(_server_url(server_name))
    if kind.name == "citus":
        # Making one takes seconds on each node, so it is emptied and used again.
        cluster_url = (
            _spare.pop() if _spare else _started.enter_context(_citus().empty_database(url))
        )
        _citus().distribute(cluster_url)
        yield Database(kind, cluster_url)
        _citus().wipe(cluster_url)
        _spare.append(cluster_url)
        return
    with server.connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
    try:
        yield Database(kind, url.set(database=name).render_as_string(hide_password=False))
    finally:
        with server.connect() as connection:
            force = "" if kind == "mariadb" else " WITH (FORCE)"
            connection.exec_driver_sql(f"DROP DATABASE {name}{force}")
