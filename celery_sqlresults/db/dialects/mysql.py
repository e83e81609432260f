"""MySQL and MariaDB, Galera included, through mysqlclient or PyMySQL."""

import contextlib
import os
import socket
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event, exc
from sqlalchemy.dialects import mysql

from ...errors import ValueTooLargeError
from . import faults, generic
from .admin.mysql import MySQLAdmin
from .generic import Dialect, Expression, Fault, Merge


class MySQL(Dialect):
    max_ids = 5000
    can_upsert = True
    admin = MySQLAdmin()
    _packet_limit = 0  # read from each new connection

    def engine_defaults(self) -> dict[str, Any]:
        return {"skip_autocommit_rollback": True}

    def instrument(self, engine: sa.Engine) -> None:
        if engine.driver in ("pymysql", "mysqldb"):
            event.listen(engine, "do_connect", _add_connect_defaults)
            event.listen(engine, "do_execute", self._refuse_oversized)
        event.listen(engine, "connect", self._set_up, insert=True)

    def _set_up(self, connection: Any, _record: Any) -> None:
        if isinstance(getattr(connection, "_read_timeout", None), _Handshake):
            connection._read_timeout = None
        if (fileno := self.fileno(connection)) is not None:
            _keep_alive(fileno)
        with contextlib.closing(connection.cursor()) as cursor:
            cursor.execute(
                "SHOW VARIABLES WHERE Variable_name IN "
                "('max_allowed_packet', 'wsrep_on', 'wsrep_sync_wait')"
            )
            variables = dict(cursor.fetchall())
            self._packet_limit = int(variables["max_allowed_packet"])
            # Without strict mode the server cuts a value short and calls that a success.
            cursor.execute(
                "SET SESSION sql_mode = CONCAT_WS(',', NULLIF(@@sql_mode, ''), 'STRICT_ALL_TABLES')"
            )
            if variables.get("wsrep_on") == "ON":
                # Reads, updates and inserts first wait for what other nodes have committed.
                wait = int(variables["wsrep_sync_wait"]) | 7
                cursor.execute(f"SET SESSION wsrep_sync_wait = {wait}")

    def _refuse_oversized(self, cursor: Any, statement: str, parameters: Any, _: Any) -> None:
        """The server answers an oversized statement by hanging up, which looks like an outage."""
        values = parameters.values() if isinstance(parameters, dict) else parameters
        size = sum(len(each) for each in values if isinstance(each, str | bytes))
        limit = self._packet_limit
        if size * 8 + len(statement) < limit:  # however it is escaped, it fits
            return
        try:
            size = len(cursor.mogrify(statement, parameters).encode(errors="surrogateescape")) + 1
        except UnicodeDecodeError as error:  # mysqlclient tries to make text of binary values
            size = len(error.object) + 1
        if size >= limit:
            raise ValueTooLargeError(
                f"The value needs a statement of {size:,} bytes, and the server's "
                f"max_allowed_packet is {limit:,}. Raise that, or set result_compression."
            )

    def fileno(self, connection: Any) -> int | None:
        if not getattr(connection, "open", False):
            return None
        return super().fileno(getattr(connection, "_sock", connection))

    def commit(self, connection: sa.Connection) -> None:
        # The drivers would spend a round trip on it either way.
        driver = connection.connection.dbapi_connection
        if driver is not None and not connection.dialect.detect_autocommit_setting(driver):
            connection.commit()

    def recognise(self, error: exc.DBAPIError) -> Fault | None:
        return faults.of_mysql(error)

    def equals(self, column: Expression, value: Any) -> Expression:
        # The first half uses the index, and the second is exact on tables of any collation.
        return sa.and_(column == value, _utf8_bytes(column) == _utf8_bytes(value))

    def same_instant(self, date_done: Expression, date_written: Expression) -> Expression:
        return sa.func.timestampdiff(sa.text("SECOND"), date_done, date_written) == 0

    def seconds_between(self, start: Expression, end: Expression) -> Expression:
        return sa.func.timestampdiff(sa.text("MICROSECOND"), start, end) / 1e6

    def upsert(
        self, table: sa.Table, key: str, columns: list[str], merge: Merge, when: Expression
    ) -> sa.Insert:
        insert = mysql.insert(table)
        # This clause also fires when the new id is another task's. No id holds ~0, so that fails.
        own_row = table.c[key] == insert.inserted[key]
        changes: list[tuple[str, Any]] = [
            ("id", sa.case((own_row, table.c.id), else_=sa.literal_column("~0")))
        ]
        # Each assignment sees the ones before it, so what `when` reads is assigned last.
        for name in sorted(columns, key=lambda name: name == "status"):
            merged = merge(name, insert.inserted[name])
            changes.append((name, sa.case((when, merged), else_=table.c[name])))
        return insert.on_duplicate_key_update(changes)


def _utf8_bytes(value: Any) -> Expression:
    return sa.cast(sa.cast(value, mysql.CHAR(charset="utf8mb4")), sa.BINARY)


def _add_connect_defaults(dialect: Any, _record: Any, _args: Any, given: dict[str, Any]) -> None:
    given.setdefault("connect_timeout", generic.CONNECT_TIMEOUT)
    given.setdefault("charset", "utf8mb4")
    if dialect.driver == "pymysql":
        given.setdefault("program_name", generic.APPLICATION_NAME)
        # PyMySQL's connect timeout stops short of the handshake, so that gets a read timeout.
        given.setdefault("read_timeout", _Handshake(given["connect_timeout"]))


class _Handshake(float):
    """A read timeout that is ours, to be lifted once connected."""


def _keep_alive(fileno: int) -> None:
    """Neither driver has options for this, and the system's default is two hours."""
    options = {
        "TCP_KEEPIDLE": generic.KEEPALIVE_IDLE,
        "TCP_KEEPINTVL": generic.KEEPALIVE_INTERVAL,
        "TCP_KEEPCNT": generic.KEEPALIVE_COUNT,
        "TCP_USER_TIMEOUT": generic.SILENCE_MS,
    }
    if os.name != "posix":
        return
    # The bare class: gevent's would make the driver's socket non-blocking.
    borrowed = socket.SocketType(fileno=fileno)
    try:
        if borrowed.family != socket.AF_UNIX:
            borrowed.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in options.items():
                if hasattr(socket, name):
                    borrowed.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    finally:
        borrowed.detach()
