"""Private database servers that a test is free to crash, freeze and reconfigure.

    with Postgres(max_connections=20) as server:
        app = Celery(backend=...server.url...)
        server.crash()
        server.start()

Each listens on 127.0.0.1 only and keeps its files in a temporary directory of its own.
"""

import atexit
import functools
import glob
import importlib
import importlib.util
import os
import pwd
import random
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path
from types import MappingProxyType
from urllib.parse import quote

import psutil

HOST = "127.0.0.1"
TIMEOUT = 90

_ports_given = set()


def free_port():
    """Return a loopback port that is unused and that this process has not been given before."""
    while True:
        # Below the ephemeral range, so that no client takes the port while its server is down.
        port = random.SystemRandom().randrange(16000, 32000)
        if port in _ports_given:
            continue
        with socket.socket() as probe, suppress(OSError):
            probe.bind((HOST, port))
            _ports_given.add(port)
            return port


def find_binary(name, folder=None):
    if folder is not None:
        return shutil.which(name, path=folder)
    versions = glob.glob("/usr/lib/postgresql/*/bin")
    versions.sort(key=lambda path: (len(path), path), reverse=True)
    return shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", *versions]))


@functools.cache
def find_release(variable, name, version):
    """The folder that `variable` names, or that of an installed server whose --version matches."""
    given = os.environ.get(variable, "")
    if given and "://" not in given:
        return given
    for folder in [*os.get_exec_path(), "/usr/sbin", *glob.glob("/usr/lib/postgresql/*/bin")]:
        if binary := find_binary(name, folder):
            said = subprocess.run([binary, "--version"], capture_output=True, text=True).stdout
            if re.search(version, said):
                return folder
    return ""


def wait_until(condition, what, timeout=TIMEOUT, pause=0.02):
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(pause)


def _has_status(process, *statuses):
    """A process that has exited counts as having any status: there is nothing to wait for."""
    try:
        return process.status() in (psutil.STATUS_ZOMBIE, *statuses) or not process.is_running()
    except psutil.NoSuchProcess:
        return True


def _send(processes, signum):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(signum)


def _postgres_driver():
    for name in ("psycopg", "psycopg2"):
        with suppress(ImportError):
            return importlib.import_module(name)
    return None


class Server:
    """A process tree with a port and a directory."""

    binaries = ()
    account = "nobody"
    stop_signal = signal.SIGTERM
    start_seconds = TIMEOUT

    def __init__(self, settings):
        self.settings = settings
        self.port = free_port()
        self.directory = None
        self.process = None

    @classmethod
    def folder(cls):
        """Where its binaries are, or None to look in the usual places."""
        return None

    @classmethod
    def available(cls):
        return all(find_binary(name, cls.folder()) for name in cls.binaries)

    def __enter__(self):
        try:
            self.create()
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *exc_info):
        self.close()

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None

    @property
    def data(self):
        return self.directory / "data"

    def create(self):
        """Make the server's files without starting it."""
        self._creator = os.getpid()
        self.directory = Path(tempfile.mkdtemp(prefix=f"sqlresults-{self.binaries[0]}-"))
        atexit.register(self.close)
        self._own(self.directory)
        self._initialize()

    def close(self):
        """Kill the server and delete its files."""
        # A forked child inherits this object, but the server remains the parent's.
        if self.directory is None or self._creator != os.getpid():
            return
        self.crash()
        shutil.rmtree(self.directory)
        self.directory = None
        atexit.unregister(self.close)

    def start(self):
        """Start the server, unless it is running, and wait until it serves clients."""
        if not self.running:
            self._launch()
        self._wait_ready()

    def stop(self):
        """Shut down cleanly, without waiting for clients to leave."""
        if self.running:
            self.thaw()
            self.process.send_signal(self.stop_signal)
            self.process.wait(TIMEOUT)

    def crash(self):
        """SIGKILL every process of the server."""
        if not self.running:
            return
        # Frozen first, so that no process forks or tells a client about the death of another.
        processes = self._freeze()
        _send(processes, signal.SIGKILL)
        self.process.wait(TIMEOUT)
        wait_until(lambda: all(map(_has_status, processes)), "the server to die")

    def freeze(self):
        """SIGSTOP the server: connections stay open and new ones queue, but nothing answers."""
        self._freeze()

    def thaw(self):
        _send(self._processes(), signal.SIGCONT)

    def log(self):
        return (self.directory / "log").read_text(errors="replace")

    def _processes(self):
        # A process group would not do: each PostgreSQL backend starts a session of its own.
        if not self.running:
            return []
        main = psutil.Process(self.process.pid)
        return [main, *main.children(recursive=True)]

    def _freeze(self):
        frozen = []

        def still():
            # A parent inside vfork() sleeps uninterruptibly for as long as its child is stopped.
            statuses = (psutil.STATUS_STOPPED, psutil.STATUS_DISK_SLEEP)
            return all(_has_status(process, *statuses) for process in frozen)

        # Repeat, because a process can fork between being listed and being stopped.
        while fresh := [process for process in self._processes() if process not in frozen]:
            _send(fresh, signal.SIGSTOP)
            frozen.extend(fresh)
            wait_until(still, "the server to freeze")
        return frozen

    def _launch(self, *arguments):
        self.process = self._spawn(*self._command(), *arguments)

    def _wait_ready(self):
        def ready():
            if not self.running:
                raise RuntimeError(f"{self.binaries[0]} exited:\n{self.log()[-4000:]}")
            return self._ready()

        try:
            wait_until(ready, f"{self.binaries[0]} to start", self.start_seconds)
        except TimeoutError as error:
            raise TimeoutError(f"{error}:\n{self.log()[-4000:]}") from None

    def _identity(self):
        """Popen arguments that drop root, as which these servers refuse to run."""
        if os.geteuid() != 0:
            return {}
        try:
            entry = pwd.getpwnam(self.account)
        except KeyError:
            entry = pwd.getpwnam("nobody")
        return {"user": entry.pw_uid, "group": entry.pw_gid, "extra_groups": []}

    def _own(self, top):
        if identity := self._identity():
            for path in (top, *top.rglob("*")):
                os.chown(path, identity["user"], identity["group"])

    def _write(self, name, text):
        path = self.directory / name
        path.write_text(text)
        self._own(path)
        return path

    def _environment(self):
        return {}

    def _spawn(self, name, *arguments):
        binary = find_binary(name, self.folder() if name in self.binaries else None)
        if binary is None:
            raise FileNotFoundError(f"{name} is not installed")
        # A bare environment keeps PGPORT, MYSQL_HOST and the like from naming another server.
        environment = {
            "PATH": os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]),
            "HOME": str(self.directory),
            "TMPDIR": str(self.directory),
            "LC_ALL": "C",
            **self._environment(),
        }
        with open(self.directory / "log", "ab") as log:
            return subprocess.Popen(
                [binary, *map(str, arguments)],
                cwd=self.directory,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the test, which then cleans up
                **self._identity(),
            )

    def _run(self, name, *arguments):
        # Held in self.process so that close() kills it if the wait is interrupted.
        self.process = self._spawn(name, *arguments)
        if self.process.wait(TIMEOUT):
            raise RuntimeError(f"{name} failed:\n{self.log()[-4000:]}")


class Database(Server):
    """A server with one database and one user, who has every privilege."""

    user = "celery"
    database = "results"

    def __init__(self, tls=False, password=None, **settings):
        super().__init__(settings)
        self.tls = tls
        self.password = password

    @property
    def credentials(self):
        return f"{self.user}:{quote(self.password, safe='')}" if self.password else self.user

    @property
    def url(self):
        return f"{self.scheme}://{self.credentials}@{HOST}:{self.port}/{self.database}"

    @property
    def certificate(self):
        """With tls=True, the file for a client to trust. It names 127.0.0.1 and localhost."""
        return self.directory / "server.crt"

    def sql(self, statement, parameters=None):
        """Run a statement as a superuser on a new autocommit connection and return its rows."""
        with closing(self._connect()) as connection, connection.cursor() as cursor:
            cursor.execute(statement, parameters)
            return list(cursor.fetchall()) if cursor.description else []

    def _make_certificate(self):
        self._run(
            "openssl",
            *("req", "-x509", "-nodes", "-days", "2", "-subj", "/CN=localhost"),
            *("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"),
            *("-addext", f"subjectAltName=DNS:localhost,IP:{HOST}"),
            *("-keyout", "server.key", "-out", self.certificate),
        )


class Postgres(Database):
    """PostgreSQL. Keyword arguments are lines of postgresql.conf."""

    binaries = ("postgres", "initdb")
    account = "postgres"
    scheme = "postgresql"
    database = "postgres"  # initdb makes it anyway
    stop_signal = signal.SIGINT

    @classmethod
    def available(cls):
        return super().available() and _postgres_driver() is not None

    def crash(self):
        if not self.running:
            return
        super().crash()
        # A killed server leaves a System V segment, which the seventh line of this file names.
        # The file must go as well: its process id may be reused, and that would block a restart.
        lock = self.data / "postmaster.pid"
        with suppress(FileNotFoundError, IndexError):
            lines = lock.read_text().splitlines()
            lock.unlink()
            subprocess.run(["ipcrm", "-m", lines[6].split()[1]], capture_output=True, check=False)

    def kill_connections(self):
        """Terminate every client connection and wait until they are gone."""
        clients = (
            "FROM pg_stat_activity"
            " WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
        )
        killed = {pid for pid, _ in self.sql(f"SELECT pid, pg_terminate_backend(pid) {clients}")}
        wait_until(
            lambda: killed.isdisjoint(pid for (pid,) in self.sql(f"SELECT pid {clients}")),
            "connections to close",
        )

    def _initialize(self):
        self._make_data()
        if self.tls:
            self._make_certificate()

    def _make_data(self):
        auth = ["--auth=trust"]
        if self.password:
            auth = ["--auth=scram-sha-256", "--pwfile", self._write("password", self.password)]
        self._run(
            "initdb",
            *("--pgdata", self.data, "--username", self.user, *auth),
            *("--encoding=UTF8", "--locale=C", "--no-sync"),
        )

    def _command(self):
        settings = {
            "listen_addresses": HOST,
            "port": self.port,
            "unix_socket_directories": "",
            "dynamic_shared_memory_type": "mmap",  # a crash then leaves nothing in /dev/shm
        }
        if self.tls:
            settings.update(
                ssl="on",
                ssl_cert_file=self.certificate,
                ssl_key_file=self.directory / "server.key",
            )
        settings.update(self.settings)
        # In a file, because ALTER SYSTEM cannot override the command line.
        lines = ["{} = '{}'\n".format(k, str(v).replace("'", "''")) for k, v in settings.items()]
        self._write("data/postgresql.conf", "".join(lines))
        return ["postgres", "-D", self.data]

    def _ready(self):
        try:
            self._connect().close()
        except _postgres_driver().OperationalError:
            return False
        return True

    def _connect(self):
        connection = _postgres_driver().connect(self.url, connect_timeout=10)
        connection.autocommit = True
        return connection


class Postgres18(Postgres):
    """PostgreSQL 18 or later, from the folder in TEST_PG18 or from an installed package."""

    @classmethod
    def folder(cls):
        return find_release("TEST_PG18", "postgres", r"PostgreSQL\) (1[89]|[2-9]\d)")


class MariaDB(Database):
    """MariaDB. Keyword arguments are server options; True gives an option without a value."""

    binaries = ("mariadbd", "mariadb-install-db")
    account = "mysql"
    scheme = "mysql"
    defaults = MappingProxyType({"innodb_log_file_size": "16M"})

    @classmethod
    def available(cls):
        return super().available() and importlib.util.find_spec("pymysql") is not None

    def kill_connections(self):
        """Terminate every client connection and wait until they are gone."""
        import pymysql

        def clients():
            rows = self.sql(
                "SELECT id FROM information_schema.processlist WHERE id <> CONNECTION_ID()"
                " AND user NOT IN ('system user', 'event_scheduler')"
            )
            return {number for (number,) in rows}

        killed = clients()
        for number in killed:
            try:
                self.sql(f"KILL CONNECTION {number}")
            except pymysql.MySQLError as error:
                if error.args[0] != pymysql.constants.ER.NO_SUCH_THREAD:
                    raise
        wait_until(lambda: killed.isdisjoint(clients()), "connections to close")

    def _initialize(self):
        self._make_data()
        if self.tls:
            self._make_certificate()

    def _make_data(self):
        password = (self.password or "").replace("\\", "\\\\").replace("'", "''")
        # Root is left with the Unix socket only. FLUSH PRIVILEGES turns the grant tables on.
        setup = self._write(
            "setup.sql",
            "SET NAMES utf8mb4;\n"
            "FLUSH PRIVILEGES;\n"
            "DELETE FROM mysql.global_priv WHERE user = 'root' AND host <> 'localhost';\n"
            f"CREATE DATABASE {self.database} CHARACTER SET utf8mb4;\n"
            f"CREATE USER {self.user}@'{HOST}' IDENTIFIED BY '{password}';\n"
            f"GRANT ALL ON *.* TO {self.user}@'{HOST}' WITH GRANT OPTION;\n",
        )
        # These two are fixed when the files are made.
        fixed = ("innodb_page_size", "lower_case_table_names")
        self._run(
            "mariadb-install-db",
            *("--no-defaults", f"--datadir={self.data}", f"--extra-file={setup}"),
            *("--auth-root-authentication-method=normal", "--skip-test-db", "--skip-name-resolve"),
            *("--innodb-log-file-size=16M", "--innodb-flush-log-at-trx-commit=0"),
            "--debug-no-sync",
            *(f"--{name}={self.settings[name]}" for name in fixed if name in self.settings),
        )

    def _command(self):
        settings = {
            "datadir": self.data,
            "bind_address": HOST,
            "port": self.port,
            "socket": self.directory / "socket",
            "pid_file": self.directory / "pid",
            "skip_name_resolve": True,
            "character_set_server": "utf8mb4",
            **self.defaults,
        }
        if self.tls:
            settings.update(ssl_cert=self.certificate, ssl_key=self.directory / "server.key")
        settings.update(self.settings)
        options = [f"--{k}" if v is True else f"--{k}={v}" for k, v in settings.items()]
        return [self.binaries[0], "--no-defaults", *options]

    def _ready(self):
        import pymysql

        try:
            self._connect().close()
        except pymysql.MySQLError:
            return False
        return True

    def _connect(self):
        import pymysql

        # PyMySQL leaks its socket when connecting to a Unix socket fails, so try that first.
        path = str(self.directory / "socket")
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(path):
                raise pymysql.OperationalError(2003, "the server is not running")
        return pymysql.connect(
            unix_socket=path,
            user="root",
            database=self.database,
            autocommit=True,
            read_timeout=TIMEOUT,
            ssl_disabled=True,
        )


class MySQL(MariaDB):
    """MySQL 5.7 or later, from the folder in TEST_MYSQL or from an installed package."""

    binaries = ("mysqld",)
    defaults = MappingProxyType(
        {
            "skip_log_bin": True,
            "performance_schema": "OFF",
            "max_allowed_packet": "64M",  # as it is from MySQL 8 on
            "secure_file_priv": "NULL",
            "loose_mysqlx": "OFF",  # it would listen on a port of its own choice
            "loose_innodb_redo_log_capacity": "16M",
        }
    )

    @classmethod
    def folder(cls):
        return find_release("TEST_MYSQL", "mysqld", r"Ver \d(?!.*MariaDB)")

    def _command(self):
        messages = Path(self.folder()).parent / "share" / "mysql"  # a moved 5.7 cannot find them
        return [*super()._command(), *[f"--lc-messages-dir={messages}"] * messages.exists()]

    def _make_data(self):
        password = (self.password or "").replace("\\", "\\\\").replace("'", "''")
        # Root is at localhost, which with skip_name_resolve means the Unix socket only.
        setup = self._write(
            "setup.sql",
            f"CREATE DATABASE {self.database} CHARACTER SET utf8mb4;\n"
            f"CREATE USER {self.user}@'{HOST}' IDENTIFIED BY '{password}';\n"
            f"GRANT ALL ON *.* TO {self.user}@'{HOST}' WITH GRANT OPTION;\n",
        )
        self._run(
            "mysqld",
            *("--no-defaults", "--initialize-insecure", f"--datadir={self.data}"),
            *("--innodb-flush-log-at-trx-commit=0", "--innodb-doublewrite=OFF"),
            *("--innodb-flush-method=nosync", "--performance-schema=OFF", "--skip-log-bin"),
            "--loose-innodb-redo-log-capacity=16M",
        )
        # MySQL 5.7 cannot make users until it has started properly.
        self._launch(f"--init-file={setup}")
        self._wait_ready()

    def _initialize(self):
        if self.tls:
            self._make_certificate()
        self._make_data()


class PgBouncer(Server):
    """PgBouncer in front of a Postgres. Keyword arguments are lines of its [pgbouncer] section."""

    binaries = ("pgbouncer",)
    stop_signal = signal.SIGQUIT  # newer versions wait for clients on SIGTERM

    def __init__(self, postgres, pool_mode="transaction", **settings):
        super().__init__({"pool_mode": pool_mode, **settings})
        self.postgres = postgres

    @property
    def url(self):
        postgres = self.postgres
        return f"postgresql://{postgres.credentials}@{HOST}:{self.port}/{postgres.database}"

    def _initialize(self):
        password = (self.postgres.password or "").replace('"', '""')
        self._write("users", f'"{self.postgres.user}" "{password}"\n')

    def _command(self):
        settings = {
            "listen_addr": HOST,
            "listen_port": self.port,
            "unix_socket_dir": "",
            "auth_type": "scram-sha-256" if self.postgres.password else "trust",
            "auth_file": self.directory / "users",
            "admin_users": self.postgres.user,
            **self.settings,
        }
        lines = ["[databases]", f"* = host={HOST} port={self.postgres.port}", "[pgbouncer]"]
        lines += [f"{name} = {value}" for name, value in settings.items()]
        return ["pgbouncer", self._write("pgbouncer.ini", "\n".join(lines) + "\n")]

    def _ready(self):
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0
