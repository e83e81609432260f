"""Every blocking driver that SQLAlchemy ships for our databases, against real servers."""

import contextlib
import importlib.util
import inspect
import os
import socket
import ssl
import sys
import time
import types
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from celery.exceptions import BackendError

from celery_sqlresults.db.dialects import ErrorKind, generic
from celery_sqlresults.errors import ValueTooLargeError
from tests.conftest import app_for
from tests.support.databases import chosen_class, require
from tests.support.proxy import Proxy, mysql_error, postgresql_error
from tests.support.servers import HOST, MariaDB, PgBouncer, Postgres, wait_until

MODULES = {
    "postgresql+psycopg": "psycopg",
    "postgresql+psycopg2": "psycopg2",
    "postgresql+pg8000": "pg8000",
    "mysql+mysqldb": "MySQLdb",
    "mysql+pymysql": "pymysql",
    "mysql+mysqlconnector": "mysql",
    "mysql+mariadbconnector": "mariadb",
    "mysql+cymysql": "cymysql",
}
POSTGRESQL = [name for name in MODULES if name.startswith("postgresql")]
MYSQL = [name for name in MODULES if name.startswith("mysql")]
NO_TLS = {
    "postgresql+psycopg": {"sslmode": "disable"},
    "postgresql+psycopg2": {"sslmode": "disable"},
    "postgresql+pg8000": {"ssl_context": False},
    "mysql+mysqldb": {"ssl_mode": "DISABLED"},
    "mysql+pymysql": {"ssl_disabled": True},
    "mysql+mysqlconnector": {"ssl_disabled": True},
}
PASSWORD = "hunter2"
DATABASE_ERRORS = (BackendError, sa.exc.DBAPIError)

pytestmark = pytest.mark.server
every_driver = pytest.mark.parametrize("driver", MODULES)
# MariaDB's connector can wait for the server without letting the proxy's thread run.
proxied_drivers = pytest.mark.parametrize("driver", [n for n in MODULES if "mariadb" not in n])


def trusting(driver, certificate):
    """The driver's arguments for TLS that is required, and checked against this certificate."""
    path = str(certificate)
    return {
        "psycopg": {"sslmode": "verify-ca", "sslrootcert": path},
        "psycopg2": {"sslmode": "verify-ca", "sslrootcert": path},
        "pg8000": {"ssl_context": ssl.create_default_context(cafile=path)},
        "mysqldb": {"ssl_mode": "VERIFY_CA", "ssl": {"ca": path}},
        "pymysql": {"ssl_ca": path, "ssl_verify_cert": True},
        "mysqlconnector": {"ssl_ca": path, "ssl_verify_cert": True},
        "mariadbconnector": {"ssl_ca": path, "ssl_verify_cert": True},
        "cymysql": {"ssl": ssl.create_default_context(cafile=path)},
    }[driver.partition("+")[2]]


@pytest.fixture(scope="module")
def servers():
    started = {}
    with contextlib.ExitStack() as stack:

        def server_for(driver):
            cls = chosen_class(Postgres if driver in POSTGRESQL else MariaDB)
            require(cls.available(), cls.__name__)
            if cls not in started:
                settings = {} if driver in POSTGRESQL else {"max_allowed_packet": "1M"}
                started[cls] = stack.enter_context(cls(tls=True, password=PASSWORD, **settings))
            return started[cls]

        yield server_for


@pytest.fixture
def server(servers, driver):
    if not importlib.util.find_spec(MODULES[driver]):
        pytest.skip(f"{MODULES[driver]} is not installed")
    return servers(driver)


def backend_for(url, driver, connect_args=None, **conf):
    url = sa.make_url(url).set(drivername=driver).render_as_string(False)
    options = {"connect_args": NO_TLS.get(driver, {}) if connect_args is None else connect_args}
    conf |= {"database_engine_options": options, "database_create_tables_at_setup": False}
    return app_for(url, **conf).backend


def fault_of(backend, statement="SELECT 1"):
    database = backend.services.database
    with pytest.raises(sa.exc.DBAPIError) as raised, database.engine.connect() as connection:
        connection.exec_driver_sql(statement)
    assert PASSWORD not in str(raised.value)
    return database.dialect.classify(raised.value)


@contextlib.contextmanager
def lent(backend):
    with backend.services.database.engine.connect() as connection:
        yield connection, connection.connection.dbapi_connection


@pytest.mark.parametrize("drivers", [POSTGRESQL, MYSQL], ids=["postgres", "maria"])
@pytest.mark.oldest
def test_stores_and_reads_outlast_a_restart(servers, drivers):
    drivers = [name for name in drivers if importlib.util.find_spec(MODULES[name])]
    server = servers(drivers[0])
    # Without TLS, this one cannot be the first to log in to a MySQL that has just started.
    with_tls = {"mysql+mysqlconnector": {}}
    backends = {
        name: backend_for(server.url, name, with_tls.get(name), result_backend_max_retries=1000)
        for name in drivers
    }
    for name, backend in backends.items():
        backend.mark_as_done(f"before {name}", "\U0001f600")
    server.stop()
    assert {name: fault_of(backend_for(server.url, name)) for name in drivers} == dict.fromkeys(
        drivers, ErrorKind.UNAVAILABLE
    )

    def store_and_read(name):
        backends[name].mark_as_done(f"during {name}", 2)
        return [backends[name].get_result(f"{when} {name}") for when in ("before", "during")]

    with ThreadPoolExecutor(len(drivers)) as background:
        outcomes = background.map(store_and_read, drivers)
        server.start()
        assert list(outcomes) == [["\U0001f600", 2]] * len(drivers)


@every_driver
def test_errors_of_a_statement_are_known(server, driver):
    backend = backend_for(server.url, driver)
    server.sql("CREATE TABLE IF NOT EXISTS small (id INTEGER PRIMARY KEY, word VARCHAR(2))")
    expected = {
        "SELECT 1 FROM nowhere": ErrorKind.SCHEMA_CHANGED,
        "SELECT 1 FROM nowhere.small": ErrorKind.SCHEMA_CHANGED,
        "SELECT absent FROM small": ErrorKind.SCHEMA_CHANGED,
        "INSERT INTO small VALUES (1, 'long')": ErrorKind.TOO_LARGE,
        "INSERT INTO small VALUES (3000000000, 'a')": ErrorKind.OUT_OF_IDS,
        "INSERT INTO small VALUES (1, 'a'), (1, 'b')": ErrorKind.PERMANENT,
        "SELECT FROM FROM": ErrorKind.PERMANENT,
    }
    assert {statement: fault_of(backend, statement) for statement in expected} == expected


@every_driver
def test_what_an_operator_must_mend_is_a_refusal(server, driver, servers):
    user = driver.partition("+")[2]
    if driver in POSTGRESQL:
        server.sql(f"CREATE USER {user} PASSWORD '{PASSWORD}'")
    else:
        server.sql(f"CREATE USER {user}@'{HOST}' IDENTIFIED BY '{PASSWORD}'")
        server.sql(f"GRANT INSERT ON {server.database}.* TO {user}@'{HOST}'")
    server.sql("CREATE TABLE IF NOT EXISTS kept (id INTEGER)")
    url, tls = sa.make_url(server.url), trusting(driver, server.certificate)
    another = servers(MYSQL[0] if driver in POSTGRESQL else POSTGRESQL[0]).certificate
    cases = {
        "password": backend_for(url.set(password="wrong"), driver, tls),
        "user": backend_for(url.set(username="nobody"), driver, tls),
        "database": backend_for(url.set(database="nowhere"), driver, tls),
        "right": backend_for(url.set(username=user), driver, tls),
        "certificate": backend_for(url, driver, trusting(driver, another)),
    }
    if driver == "mysql+cymysql":  # which does not read the answer to a login
        cases = {what: cases[what] for what in ("right", "certificate")}
    faults = {what: fault_of(backend, "SELECT id FROM kept") for what, backend in cases.items()}
    assert faults == dict.fromkeys(cases, ErrorKind.REFUSED)


@proxied_drivers
def test_poolers_own_error_is_retried_and_costs_one_connection(server, driver):
    if driver in POSTGRESQL:
        error = postgresql_error("XX000", "DbHandler exited")
    else:
        error = mysql_error(9001, "Max connect timeout reached while reaching hostgroup 0")
    with Proxy(server.url) as proxy:
        backend = backend_for(proxy.url, driver)
        backend.get_state("warm")
        proxy.failures += [(b"celery_taskmeta", error)] * 3
        backend.mark_as_done(f"pooled {driver}", 1)
        assert (backend.get_result(f"pooled {driver}"), proxy.failures) == (1, [])
        if driver in MYSQL:  # where the connection outlives the error
            with lent(backend) as (_, first), lent(backend) as (_, second):
                pass
            proxy.failures.append((b"SELECT 1", error))
            assert fault_of(backend) is ErrorKind.UNAVAILABLE
            with lent(backend) as (_, left):
                assert left is second is not first


@proxied_drivers
def test_handshake_cut_short_is_retried(server, driver):
    with Proxy(server.url) as proxy:
        backend = backend_for(proxy.url, driver, trusting(driver, server.certificate))
        proxy.cut_handshakes(3)
        assert fault_of(backend) is ErrorKind.UNAVAILABLE
        backend.mark_as_done(f"cut {driver}", 1)
        assert (backend.get_result(f"cut {driver}"), proxy.failures) == (1, [])
        assert b"celery_taskmeta" not in proxy.heard


def test_connecting_times_out_but_a_statement_does_not(servers, monkeypatch):
    monkeypatch.setattr(generic, "CONNECT_TIMEOUT_SECONDS", 2)
    drivers = [name for name in MODULES if importlib.util.find_spec(MODULES[name])]

    def outlasts(name):
        sleep = "pg_sleep" if name in POSTGRESQL else "sleep"
        with lent(backend_for(urls[name], name)) as (connection, _):
            return len(connection.exec_driver_sql(f"SELECT {sleep}(2.3)").all())

    urls = {name: servers(name).url for name in drivers}
    with socket.create_server((HOST, 0)) as mute, ThreadPoolExecutor(2 * len(drivers)) as threads:
        silent = sa.make_url(f"any://user@{HOST}:{mute.getsockname()[1]}/results")
        faults = threads.map(lambda name: fault_of(backend_for(silent, name)), drivers, timeout=60)
        assert list(threads.map(outlasts, drivers)) == [1] * len(drivers)
        assert list(faults) == [ErrorKind.UNAVAILABLE] * len(drivers)


def sleep_then(server, backend, driver, interrupt):
    """The fault that a long statement ends with, if any, once `interrupt` has been called."""
    if driver in POSTGRESQL:
        statement, running = "SELECT pg_sleep(100)", "pg_stat_activity WHERE wait_event = 'PgSleep'"
    else:
        statement = "SELECT sleep(100) FROM (SELECT 1 UNION SELECT 2) t"
        running = "information_schema.processlist WHERE state = 'User sleep'"
    with ThreadPoolExecutor(1) as background, contextlib.ExitStack() as stack:
        stack.callback(server.kill_connections)
        connection, raw = stack.enter_context(lent(backend))
        sleeping = background.submit(lambda: connection.exec_driver_sql(statement).all())
        wait_until(lambda: server.sql(f"SELECT 1 FROM {running}"), "the statement to start")
        interrupt(raw)
        return backend.services.database.dialect.classify(sleeping.exception(30))


@every_driver
def test_statement_can_be_cancelled(server, driver):
    backend = backend_for(server.url, driver)
    dialect = backend.services.database.dialect
    assert sleep_then(server, backend, driver, dialect.cancel) is ErrorKind.CONTENDED
    assert dialect.is_behind_pooler is False


@every_driver
def test_connection_can_be_cut_by_its_socket(server, driver):
    backend = backend_for(server.url, driver, trusting(driver, server.certificate))
    dialect, seen = backend.services.database.dialect, []

    def cut(raw):
        seen.append(raw)
        with socket.socket(fileno=os.dup(dialect.fileno(raw))) as copy:
            assert copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) == 10
            copy.shutdown(socket.SHUT_RDWR)

    assert sleep_then(server, backend, driver, cut) is ErrorKind.UNAVAILABLE
    assert dialect.fileno(seen[0]) is None


@pytest.mark.parametrize("driver", POSTGRESQL)
def test_cancelling_on_a_silent_server_stops_no_other_thread(server, driver, monkeypatch):
    monkeypatch.setattr(generic, "CONNECT_TIMEOUT_SECONDS", 2)
    backend = backend_for(server.url, driver)
    with lent(backend) as (_, raw), ThreadPoolExecutor(1) as background:
        server.freeze()
        try:
            background.submit(backend.services.database.dialect.cancel, raw)
            time.sleep(0.1)  # which would never return
        finally:
            server.thaw()
        assert backend.get_state("t") == "PENDING"


@pytest.mark.parametrize("driver", POSTGRESQL)
def test_pooler_is_noticed_and_so_are_its_refusals(server, driver, private):
    url = sa.make_url(private(PgBouncer, server).url)
    backend = backend_for(url, driver)
    backend.mark_as_done(f"bounced {driver}", 1)
    assert backend.get_result(f"bounced {driver}") == 1
    assert backend.services.database.dialect.is_behind_pooler is True
    assert fault_of(backend_for(url.set(password="wrong"), driver)) is ErrorKind.REFUSED


@pytest.mark.parametrize("driver", MYSQL)
def test_value_over_the_packet_limit_is_not_taken_for_an_outage(server, driver):
    with pytest.raises(ValueTooLargeError, match="max_allowed_packet"):
        backend_for(server.url, driver).mark_as_done(f"big {driver}", "x" * 1_100_000)


@pytest.mark.parametrize("driver", ["mysql+pymysql"])
@pytest.mark.parametrize(
    ("mode", "sent"),
    [("STRICT_TRANS_TABLES", None), ("ANSI_QUOTES", b"= 'ANSI_QUOTES,STRICT_ALL_TABLES'")],
)
def test_strict_mode_is_set_only_if_needed_and_by_a_literal(server, driver, mode, sent):
    with Proxy(server.url) as proxy:
        backend = backend_for(proxy.url, driver, NO_TLS[driver] | {"sql_mode": mode})
        with lent(backend) as (connection, _):
            assert "STRICT_" in connection.exec_driver_sql("SELECT @@sql_mode").scalar()
    ours = proxy.heard.split(b"SET SESSION sql_mode ")[1:]
    assert [each[: len(sent or "")] for each in ours] == ([sent] if sent else [])


@pytest.mark.parametrize("driver", ["mysql+pymysql"])
def test_pymysql_loads_certificates_once_and_again_when_they_change(
    server, servers, driver, monkeypatch, tmp_path
):
    trusted = tmp_path / "trusted.crt"
    trusted.write_bytes(servers(POSTGRESQL[0]).certificate.read_bytes())
    checking, plain = (backend_for(server.url, driver, a) for a in (trusting(driver, trusted), {}))
    made, make = [], ssl.create_default_context
    monkeypatch.setattr(ssl, "create_default_context", lambda **k: made.append(k) or make(**k))
    with lent(plain), lent(plain), lent(plain) as (connection, _):
        assert connection.exec_driver_sql("SHOW STATUS LIKE 'Ssl_cipher'").one()[1]
    assert [fault_of(checking) for _ in range(3)] == [ErrorKind.REFUSED] * 3
    assert len(made) == 2
    trusted.write_bytes(server.certificate.read_bytes())
    assert checking.get_state("t") == "PENDING"
    trusted.unlink()
    checking.services.database.engine.dispose()
    assert fault_of(checking) is ErrorKind.REFUSED


@pytest.mark.parametrize("driver", ["mysql+pymysql"])
def test_required_tls_stays_required_if_pymysql_renames_its_flag(driver, private, monkeypatch):
    import pymysql.connections

    source = inspect.getsource(pymysql.connections)
    renamed = types.ModuleType("pymysql.connections")
    renamed.__package__ = "pymysql"
    exec(source.replace("_ssl_required", "_needs_tls"), vars(renamed))
    monkeypatch.setitem(sys.modules, "pymysql.connections", renamed)
    monkeypatch.setattr(pymysql, "connect", renamed.Connection)
    backend = backend_for(private(MariaDB).url, driver, {"ssl": {"check_hostname": False}})
    with pytest.raises(DATABASE_ERRORS, match="SSL is required"):
        backend.get_state("t")
