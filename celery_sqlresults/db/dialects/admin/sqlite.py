"""Migrating and inspecting SQLite."""

import contextlib
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from ....config.names import Place
from . import generic


class SQLiteAdmin(generic.Admin):
    wide_integers = sa.Integer

    @contextlib.contextmanager
    def migrating(
        self,
        connection: sa.Connection,
        lock: str,
        *,
        start_up: bool,
        altering: Sequence[Place] = (),
    ) -> Iterator[None]:
        with generic.explicit_transaction(connection, "BEGIN IMMEDIATE"):
            yield

    def table_bytes(self, connection: sa.Connection, table: sa.Table) -> int | None:
        if not connection.scalar(sa.text("SELECT sqlite_compileoption_used('ENABLE_DBSTAT_VTAB')")):
            return None
        size = sa.text(
            "SELECT sum(pgsize) FROM dbstat "
            "WHERE name IN (SELECT name FROM sqlite_master WHERE tbl_name = :name)"
        )
        return connection.scalar(size, {"name": table.name})  # type: ignore[no-any-return]
