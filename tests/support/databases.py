"""The servers that the tests use, and an empty database on each for every test."""

import contextlib
import functools
import os
import socket
import uuid

import pytest
import sqlalchemy as sa

from celery_sqlresults.config import urls

# ssl_disabled: PyMySQL would spend 50 ms on loading certificates for each connection.
SERVERS = {
    "postgresql": os.environ.get("TEST_POSTGRESQL", "postgresql://postgres@127.0.0.1/postgres"),
    "mariadb": os.environ.get("TEST_MARIADB", "mysql+pymysql://root@127.0.0.1/?ssl_disabled=1"),
}
REDIS = os.environ.get("TEST_REDIS", "redis://127.0.0.1:6379/0")
RABBITMQ = os.environ.get("TEST_RABBITMQ", "amqp://guest:guest@127.0.0.1:5672//")
# "generic" is PostgreSQL, spoken to in the portable SQL that other databases get.
KINDS = ("sqlite", "postgresql", "mariadb", "generic")


def require(available, what):
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not available")


@functools.cache
def is_listening(url):
    url = sa.make_url(url)
    with contextlib.suppress(OSError), socket.create_connection((url.host, url.port), 1):
        return True
    return False


def engine_for(url, **options):
    options = {"poolclass": sa.NullPool, "isolation_level": "AUTOCOMMIT", **options}
    return sa.create_engine(urls.resolve(url), **options)


@functools.cache
def _server(kind):
    engine = engine_for(SERVERS[kind])
    with contextlib.suppress(sa.exc.OperationalError), engine.connect():
        return engine
    return None


class Database:
    def __init__(self, kind, url):
        self.kind = kind
        self.url = url
        self.engine = engine_for(url)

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
    name = f"sqlresults_{uuid.uuid4().hex[:12]}"
    if kind == "sqlite":
        yield Database(kind, f"sqlite:///{folder / name}.db")
        return
    server_kind = "postgresql" if kind == "generic" else kind
    server = _server(server_kind)
    require(server, server_kind)
    with server.connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
    try:
        url = sa.make_url(SERVERS[server_kind]).set(database=name)
        yield Database(kind, url.render_as_string(hide_password=False))
    finally:
        with server.connect() as connection:
            force = " WITH (FORCE)" if server_kind == "postgresql" else ""
            connection.exec_driver_sql(f"DROP DATABASE {name}{force}")
