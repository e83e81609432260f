"""Migrating and inspecting MySQL and MariaDB."""

import contextlib
import shlex
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import sqlalchemy as sa
from sqlalchemy import event, exc

from ....config.names import TableRef
from ....errors import MIGRATE
from . import generic

# The server's codes for "this ALTER TABLE cannot be done with LOCK=NONE".
_NOT_ONLINE_ERRORS = (1845, 1846)
# A table with fewer rows is rebuilt so quickly that start-up may do it, on an old server.
_SMALL_TABLE_ROWS = 1000
# Named locks belong to the whole server, so their names include the database.
_DATABASE_HASH = sa.func.crc32(sa.func.coalesce(sa.func.database(), ""))


class MySQLAdmin(generic.Admin):
    """DDL commits by itself here, so migrations exclude each other with a named lock."""

    move_sequence = "SELECT SETVAL({name}, {next}, 0)"  # MariaDB's, which never goes back
    # Each ALTER TABLE can deadlock a store by db+, which gives up at its fourth deadlock. On an old
    # server each also rebuilds the table.
    adds_columns_together = True

    @contextlib.contextmanager
    def migrating(
        self,
        connection: sa.Connection,
        lock: str,
        *,
        start_up: bool,
        altering: Sequence[TableRef] = (),
    ) -> Iterator[None]:
        name = sa.func.concat(f"sqlresults.{zlib.crc32(lock.encode())}.", _DATABASE_HASH)
        try:
            # On Galera this locks one node only. There, steps collide harmlessly and are retried.
            if not connection.scalar(sa.select(sa.func.get_lock(name, 1))):
                raise exc.TimeoutError("Another process is migrating the result tables.")
            connection.exec_driver_sql("SET SESSION lock_wait_timeout = 1")  # its shortest wait
            if start_up and altering:
                self._forbid_rebuilding(connection, altering)
            yield
            connection.exec_driver_sql("SET SESSION lock_wait_timeout = DEFAULT")
            connection.scalar(sa.select(sa.func.release_lock(name)))
        except BaseException:
            connection.invalidate()  # which drops the lock and the session's setting
            raise

    def _forbid_rebuilding(self, connection: sa.Connection, refs: Sequence[TableRef]) -> None:
        is_instant = _is_at_least(connection, mysql=(8, 0, 12), mariadb=(10, 3, 7))
        if is_instant or any(_has_many_rows(connection, ref) for ref in refs):
            rewrite = partial(_limit_alter, is_instant)
            event.listen(connection, "before_cursor_execute", rewrite, retval=True)

    def lift_time_limits(self, connection: sa.Connection) -> None:
        if _is_mariadb(connection):  # MySQL's own limit is only for SELECT
            connection.exec_driver_sql("SET SESSION max_statement_time = 0")

    def forecast(self, connection: sa.Connection, ref: TableRef, clauses: str) -> generic.Forecast:
        if _copies_online(connection):
            return generic.Forecast(False, [f"{ref} is copied while writes go on."])
        return generic.Forecast(True, _advice_on_blocking(connection, ref, clauses))

    def alter_online(
        self,
        connection: sa.Connection,
        ref: TableRef,
        clauses: str,
        announce: Callable[[str], object],
    ) -> None:
        table = sa.table(ref.name, schema=ref.schema)
        name = connection.dialect.identifier_preparer.format_table(table)
        with self.migrating(connection, str(ref.schema), start_up=False):
            try:
                connection.exec_driver_sql(f"ALTER TABLE {name} {clauses}, LOCK=NONE", ())
            except exc.DBAPIError as error:
                cause = error.orig or error
                if (getattr(cause, "errno", None) or cause.args[0]) not in _NOT_ONLINE_ERRORS:
                    raise
                for line in _advice_on_blocking(connection, ref, clauses):
                    announce(line)

    def table_bytes(self, connection: sa.Connection, table: sa.Table) -> int | None:
        return _statistic(connection, "data_length + index_length", table.schema, table.name)

    def is_read_only(self, connection: sa.Connection) -> bool:
        found = connection.exec_driver_sql(
            "SHOW VARIABLES WHERE Variable_name IN "
            "('read_only', 'innodb_read_only', 'transaction_read_only', 'tx_read_only')"
        )
        return any(row[1] != "OFF" for row in found.all())

    def may_migrate(self, connection: sa.Connection, schema: str | None, table: str) -> bool:
        grants = " ".join(connection.exec_driver_sql("SHOW GRANTS").scalars())
        return "ALL PRIVILEGES" in grants or ("CREATE" in grants and "ALTER" in grants)

    def connection_use(self, connection: sa.Connection) -> tuple[int, int]:
        limits = connection.exec_driver_sql("SELECT @@max_connections, @@max_user_connections")
        limit = min(each for each in limits.one() if each > 0)
        used = connection.exec_driver_sql("SHOW STATUS LIKE 'Threads_connected'").one()[1]
        return limit, int(used)


def _is_mariadb(connection: sa.Connection) -> bool:
    return bool(getattr(connection.dialect, "is_mariadb", False))


def _is_at_least(
    connection: sa.Connection, mysql: tuple[int, ...], mariadb: tuple[int, ...]
) -> bool:
    version = connection.dialect.server_version_info or ()
    return version >= (mariadb if _is_mariadb(connection) else mysql)


def _copies_online(connection: sa.Connection) -> bool:
    if not _is_mariadb(connection) or (connection.dialect.server_version_info or ()) < (11, 2):
        return False
    galera = connection.exec_driver_sql("SHOW VARIABLES WHERE Variable_name = 'wsrep_on'")
    return all(row[1] == "OFF" for row in galera.all())


def _has_many_rows(connection: sa.Connection, ref: TableRef) -> bool:
    ids = sa.select(sa.table(ref.name, sa.column("id"), schema=ref.schema))
    return connection.scalar(ids.offset(_SMALL_TABLE_ROWS).limit(1)) is not None


def _statistic(connection: sa.Connection, what: str, schema: str | None, table: str) -> int:
    query = sa.text(
        f"SELECT {what} FROM information_schema.tables "
        "WHERE table_schema = COALESCE(:schema, DATABASE()) AND table_name = :name"
    )
    expiry = "information_schema_stats_expiry"  # MySQL 8 keeps its answer for a day
    with contextlib.ExitStack() as stack:
        if connection.exec_driver_sql(f"SHOW VARIABLES WHERE Variable_name = '{expiry}'").all():
            connection.exec_driver_sql(f"SET SESSION {expiry} = 0")
            stack.callback(connection.exec_driver_sql, f"SET SESSION {expiry} = DEFAULT")
        return int(connection.scalar(query, {"schema": schema, "name": table}) or 0)


def _advice_on_blocking(connection: sa.Connection, ref: TableRef, clauses: str) -> list[str]:
    rows = _statistic(connection, "table_rows", ref.schema, ref.name)
    database = ref.schema or connection.scalar(sa.select(sa.func.database()))
    gh_ost = ["gh-ost", f"--database={database}", f"--table={ref.name}", f"--alter={clauses}"]
    source = f"D={database},t=" + ref.name.replace(",", r"\,")
    percona = ["pt-online-schema-change", "--alter", clauses, source]
    return [
        f"Writes to {ref} will block while about {rows:,} rows are copied. To avoid that, run "
        "one of these with your connection options first, and `migrate` will find it done:",
        *(f"  {shlex.join([*command, '--execute'])}" for command in (gh_ost, percona)),
    ]


def _limit_alter(
    is_instant: bool,
    connection: sa.Connection,
    _cursor: object,
    statement: str,
    parameters: object,
    *_: object,
) -> tuple[str, object]:
    """Make an ALTER TABLE at start-up fail rather than rebuild the table."""
    if statement.startswith("ALTER TABLE"):
        if not is_instant:
            raise exc.TimeoutError(f"this server must rebuild it, which is left to {MIGRATE}")
        statement += ", ALGORITHM=INSTANT"
        if _is_mariadb(connection):
            # Unlike lock_wait_timeout, this limit can be less than a whole second.
            limit = f"max_statement_time = {generic.LOCK_TIMEOUT_SECONDS}"
            statement = f"SET STATEMENT {limit} FOR {statement}"
    return statement, parameters
