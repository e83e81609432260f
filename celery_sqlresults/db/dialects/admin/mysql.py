"""Migrating and inspecting MySQL."""

import contextlib
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy import event, exc

from ....config.names import Place
from . import generic


class MySQLAdmin(generic.Admin):
    move_sequence = "SELECT SETVAL({name}, {next}, 0)"  # MariaDB's, which never goes back

    @contextlib.contextmanager
    def migrating(
        self,
        connection: sa.Connection,
        lock: str,
        *,
        start_up: bool,
        altering: Sequence[Place] = (),
    ) -> Iterator[None]:
        name = sa.func.concat(f"sqlresults.{zlib.crc32(lock.encode())}.", _DATABASE_HASH)
        try:
            # On Galera this locks one node only. There, steps collide harmlessly and are retried.
            if not connection.scalar(sa.select(sa.func.get_lock(name, 1))):
                raise exc.TimeoutError("Another process is migrating the result tables.")
            connection.exec_driver_sql("SET SESSION lock_wait_timeout = 1")  # its shortest wait
            if start_up:
                event.listen(connection, "before_cursor_execute", _bound_alter, retval=True)
            yield
            connection.exec_driver_sql("SET SESSION lock_wait_timeout = DEFAULT")
            connection.scalar(sa.select(sa.func.release_lock(name)))
        except BaseException:
            connection.invalidate()  # which drops the lock and the session's setting
            raise

    def table_bytes(self, connection: sa.Connection, table: sa.Table) -> int | None:
        size = sa.text(
            "SELECT data_length + index_length FROM information_schema.tables "
            "WHERE table_schema = COALESCE(:schema, DATABASE()) AND table_name = :name"
        )
        return int(connection.scalar(size, {"schema": table.schema, "name": table.name}))

    def may_migrate(self, connection: sa.Connection, schema: str | None, table: str) -> bool:
        grants = " ".join(connection.exec_driver_sql("SHOW GRANTS").scalars())
        return "ALL PRIVILEGES" in grants or ("CREATE" in grants and "ALTER" in grants)

    def connection_use(self, connection: sa.Connection) -> tuple[int, int]:
        limits = connection.exec_driver_sql("SELECT @@max_connections, @@max_user_connections")
        limit = min(each for each in limits.one() if each > 0)
        used = connection.exec_driver_sql("SHOW STATUS LIKE 'Threads_connected'").one()[1]
        return limit, int(used)


_DATABASE_HASH = sa.func.crc32(sa.func.coalesce(sa.func.database(), ""))


def _bound_alter(connection: Any, _cursor: Any, statement: str, parameters: Any, *_: Any) -> Any:
    """At start-up a table is never rebuilt, and MariaDB can wait less than a whole second."""
    if statement.startswith("ALTER TABLE") and not statement.endswith("ALGORITHM=INSTANT"):
        statement += ", ALGORITHM=INSTANT"
        if connection.dialect.is_mariadb:
            statement = f"SET STATEMENT max_statement_time = {generic.LOCK_TIMEOUT} FOR {statement}"
    return statement, parameters
