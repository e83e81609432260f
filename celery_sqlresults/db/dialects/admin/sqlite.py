"""Migrating and inspecting SQLite."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import sqlalchemy as sa

from ....config.names import TableRef
from . import generic


class SQLiteAdmin(generic.Admin):
    """A migration is one transaction, which holds the file's write lock."""

    wide_integers = sa.Integer  # all of SQLite's integers have 64 bits

    @contextlib.contextmanager
    def migrating(
        self,
        connection: sa.Connection,
        lock: str,
        *,
        start_up: bool,
        altering: Sequence[TableRef] = (),
    ) -> Iterator[None]:
        with generic.explicit_transaction(connection, "BEGIN IMMEDIATE"):
            yield

    def is_read_only(self, connection: sa.Connection) -> bool:
        path = connection.exec_driver_sql("PRAGMA database_list").all()[0].file
        # The folder must be writable too, since the journal is made beside the file.
        is_protected = path and not all(os.access(p, os.W_OK) for p in (path, Path(path).parent))
        query = connection.engine.url.query
        is_opened_read_only = query.get("mode") == "ro" or query.get("immutable") in ("1", "true")
        is_query_only = connection.scalar(sa.text("PRAGMA query_only"))
        return bool(is_protected or is_opened_read_only or is_query_only)

    def table_bytes(self, connection: sa.Connection, table: sa.Table) -> int | None:
        if not connection.scalar(sa.text("SELECT sqlite_compileoption_used('ENABLE_DBSTAT_VTAB')")):
            return None
        size = sa.text(
            "SELECT sum(pgsize) FROM dbstat "
            "WHERE name IN (SELECT name FROM sqlite_master WHERE tbl_name = :name)"
        )
        return connection.scalar(size, {"name": table.name})  # type: ignore[no-any-return]
