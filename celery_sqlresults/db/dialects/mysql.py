"""MySQL and MariaDB, Galera included, through any blocking driver."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from functools import partial
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event, exc
from sqlalchemy.dialects import mysql
from sqlalchemy.engine.interfaces import DBAPICursor

from ...errors import ValueTooLargeError
from ...runtime import now
from . import error_codes, generic, sockets
from .admin.mysql import MySQLAdmin
from .error_codes import ErrorKind
from .generic import Connection, Expression, Merge, Options, T
from .pymysql import PyMySQLConnector
from .server import ServerDialect, ServerSession

Parameters = Mapping[str, object] | Iterable[object]

_VARIABLES = (
    "SHOW VARIABLES WHERE Variable_name IN ('hostname', 'port', 'pseudo_thread_id', "
    "'max_allowed_packet', 'sql_mode', 'wsrep_on', 'wsrep_sync_wait')"
)
_DEFAULTS: dict[str, Options] = {
    "mysqldb": {"charset": "utf8mb4"},
    "cymysql": {"charset": "utf8mb4"},
    "pymysql": {"charset": "utf8mb4", "program_name": generic.APPLICATION_NAME},
    # Its C extension hides the socket, which could then be neither cut nor left at a fork.
    "mysqlconnector": {"use_pure": True},
}


class MySQL(ServerDialect):
    """Upserts, strict mode, exact comparison of text, and the limit on a statement's size."""

    max_ids = 5000
    admin = MySQLAdmin()

    def __init__(self) -> None:
        super().__init__()
        self._packet_limit = 0  # read from each new connection
        self._pymysql = PyMySQLConnector()

    def instrument(self, engine: sa.Engine) -> None:
        super().instrument(engine)
        event.listen(engine, "do_execute", self._refuse_oversized)

    def _add_defaults(self, given: Options) -> None:
        for name, value in _DEFAULTS.get(self._driver, {}).items():
            given.setdefault(name, value)
        if self._driver in ("mysqldb", "pymysql", "mariadbconnector"):
            given.setdefault("connect_timeout", generic.CONNECT_TIMEOUT_SECONDS)

    def _open(self, connect: Callable[..., Connection], given: Options) -> Connection:
        if self._driver == "pymysql":
            return self._pymysql.connect(connect, given)
        has_timeout = given.keys() & {"connect_timeout", "connection_timeout"}
        if self._driver in ("cymysql", "mysqlconnector") and not has_timeout:
            connection = connect(**given, connect_timeout=generic.CONNECT_TIMEOUT_SECONDS)
            sockets.lift_timeout(connection)
            return connection
        connection = connect(**given)
        if str(given.get("ssl_mode")).upper().startswith(("REQUIRED", "VERIFY")):
            _insist_on_tls(connection)
        return connection

    def _set_up(self, connection: Connection) -> ServerSession | None:
        sockets.keep_alive(connection)
        with contextlib.closing(connection.cursor()) as cursor:
            variables = _show(cursor, _VARIABLES)
            self._packet_limit = int(variables["max_allowed_packet"])
            # Both are set to literals: ProxySQL stops sharing a connection at any other SET.
            modes = re.findall(r"\w+", variables.get("sql_mode", ""))
            if not any(mode.startswith("STRICT_") for mode in modes):
                # Or else the server cuts a value short and calls that a success.
                strict = ",".join([*modes, "STRICT_ALL_TABLES"])
                cursor.execute(f"SET SESSION sql_mode = '{strict}'")
            if variables.get("wsrep_on") == "ON":
                # Reads, updates and inserts first wait for what other nodes have committed.
                wait = int(variables["wsrep_sync_wait"]) | 7
                cursor.execute(f"SET SESSION wsrep_sync_wait = {wait}")
        announced = getattr(connection, "connection_id", None)
        if announced is None and hasattr(connection, "thread_id"):
            announced = connection.thread_id()
        if variables.get("pseudo_thread_id") != str(announced):
            return None
        return _server_session(variables)

    def _refuse_oversized(
        self, cursor: DBAPICursor, statement: str, parameters: Parameters, _context: object
    ) -> None:
        """The server answers an oversized statement by hanging up, which looks like an outage."""
        given = parameters.values() if isinstance(parameters, Mapping) else parameters
        values = [each for each in given if isinstance(each, str | bytes)]
        limit = self._packet_limit
        if sum(map(len, values)) * 8 + len(statement) < limit:  # however it is escaped, it fits
            return
        if self._driver in ("mysqldb", "pymysql"):
            try:
                text = cursor.mogrify(statement, parameters)
                size = len(text.encode(errors="surrogateescape")) + 1
            except UnicodeDecodeError as error:  # mysqlclient tries to make text of binary values
                size = len(error.object) + 1
        else:  # at worst, since they do not tell
            encoded = (
                each.encode(errors="replace") if isinstance(each, str) else each for each in values
            )
            size = 2 * (len(statement) + sum(map(len, encoded)))
        if size >= limit:
            raise ValueTooLargeError(
                f"The value needs a statement of {size:,} bytes, and the server's "
                f"max_allowed_packet is {limit:,}. Raise that, or set result_compression."
            )

    def in_transaction(self, connection: sa.Connection, work: Callable[[sa.Connection], T]) -> T:
        # To leave autocommit and return to it would take five round trips more.
        connection.exec_driver_sql("BEGIN")
        try:
            result = work(connection)
            connection.exec_driver_sql("COMMIT")
        except exc.DBAPIError:  # after any other error the caller closes the connection
            if not connection.invalidated:
                connection.exec_driver_sql("ROLLBACK")
            raise
        return result

    def commit(self, connection: sa.Connection) -> None:
        # The drivers would spend a round trip on it either way.
        driver = connection.connection.dbapi_connection
        if driver is not None and not connection.dialect.detect_autocommit_setting(driver):
            connection.commit()

    def recognise(self, error: exc.DBAPIError) -> ErrorKind | None:
        return error_codes.of_mysql(error)

    def equals(self, column: Expression, value: object) -> Expression:
        # The first half uses the index, and the second is exact on tables of any collation.
        return sa.and_(column == value, _utf8_bytes(column) == _utf8_bytes(value))

    def same_instant(self, date_done: Expression, date_written: Expression) -> Expression:
        return sa.func.timestampdiff(sa.text("SECOND"), date_done, date_written) == 0

    def equals_stored_date(self, date: Expression, stored: "sa.Select[Any]") -> Expression:
        # A subquery's date of 0000-00-00 equals nothing, not even itself.
        as_text = stored.with_only_columns(sa.cast(stored.selected_columns[0], sa.Text))
        both_are_zero = as_text.scalar_subquery().like("0000-00-00%") & (date < datetime.min)
        return super().equals_stored_date(date, stored) | both_are_zero

    def seconds_between(self, start: Expression, end: Expression) -> Expression:
        return sa.func.timestampdiff(sa.text("MICROSECOND"), start, end) / 1e6

    def upsert(
        self, table: sa.Table, key: str, columns: list[str], merge: Merge, when: Expression
    ) -> sa.Insert:
        insert = mysql.insert(table)
        # This clause also fires when the new id is another task's, or before MySQL 8 when the keys
        # differ by a trailing space. No id holds ~0, so that fails.
        own_row = self.equals(table.c[key], insert.inserted[key])
        changes: list[tuple[str, Expression]] = [
            ("id", sa.case((own_row, table.c.id), else_=sa.literal_column("~0")))
        ]
        # Each assignment sees the ones before it, so what `when` reads is assigned last.
        for name in sorted(columns, key=lambda name: name == "status"):
            merged = merge(name, insert.inserted[name])
            changes.append((name, sa.case((when, merged), else_=table.c[name])))
        return insert.on_duplicate_key_update(changes)


def _utf8_bytes(value: object) -> Expression:
    return sa.cast(sa.cast(value, mysql.CHAR(charset="utf8mb4")), sa.BINARY)


def _show(cursor: DBAPICursor, statement: str) -> dict[str, str]:
    cursor.execute(statement)
    return {name: value for name, value, *_ in cursor.fetchall()}


def _insist_on_tls(connection: Connection) -> None:
    """mysqlclient, if it was built on MariaDB's library, would go on in plain text."""
    with contextlib.closing(connection.cursor()) as cursor:
        cipher = _show(cursor, "SHOW STATUS LIKE 'Ssl_cipher'").get("Ssl_cipher")
    if cipher == "":
        connection.close()
        raise connection.OperationalError(2026, "SSL is required but the server does not offer it")


def _is_same_server(session: dict[str, str], since: float, cursor: DBAPICursor) -> bool:
    """On another server, or after a restart, the session's id is somebody else's."""
    age = now() - since
    server = _show(cursor, _VARIABLES)
    uptime = int(_show(cursor, "SHOW GLOBAL STATUS LIKE 'Uptime'")["Uptime"])
    return uptime + 1 > age and all(server[name] == session[name] for name in ("hostname", "port"))


def _server_session(variables: dict[str, str]) -> ServerSession:
    id = int(variables["pseudo_thread_id"])
    is_same_server = partial(_is_same_server, variables, now())

    def cancel(cursor: DBAPICursor) -> None:
        if is_same_server(cursor):
            cursor.execute(f"KILL QUERY {id}")

    def is_idle(cursor: DBAPICursor) -> bool:
        listed = _show(
            cursor, f"SELECT command, id FROM information_schema.processlist WHERE id = {id}"
        )
        return "Sleep" in listed and is_same_server(cursor)

    return ServerSession(cancel, is_idle)
