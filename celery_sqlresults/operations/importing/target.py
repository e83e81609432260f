"""Writing many rows at once, with their own dates, and never over a newer one."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import cast

import sqlalchemy as sa
from celery import states

from ...encoding.metas import Row, provenance
from ...models import Model
from ...results.expiry import ANY_ZONE
from ...results.store import ResultTable, Store

Values = Mapping[str, object]
# They show how new a stored row is, and whether it has changed since it was read.
_AGE_COLUMNS = ("status", "date_done", "date_written", "checksum")


class Target:
    """The task table or the group table, as the importer writes to it."""

    def __init__(self, store: Store, rows: ResultTable, model: type[Model]) -> None:
        self.ref = rows.ref
        self._rows = rows
        self._dialect = store.dialect
        # With the details' columns, which the table has even if this app does not fill them.
        self._table = table = rows.table.to_metadata(sa.MetaData())
        absent = store.layout.lacks(rows.ref.kind)
        for column in model.__table__.c:
            if column.key not in table.c and column.key not in absent:
                table.append_column(sa.Column(column.key, column.type))
        self._key = table.c[rows.ref.key]
        self._names = {column.key for column in table.c} - {"id"}

    def write(self, connection: sa.Connection, rows: Sequence[Values]) -> list[Values]:
        """Returns the rows written. Raises IntegrityError if a worker inserts one meanwhile."""
        stored = self._stored(connection, [row[self._key.key] for row in rows])
        new = [row for row in rows if row[self._key.key] not in stored]
        if new:
            names = self._names & {name for row in new for name in row}
            insert = sa.insert(self._table).values(self._rows.new_id).inline()
            connection.execute(insert, [{name: row.get(name) for name in names} for row in new])
        return new + [
            row
            for row in rows
            if (old := stored.get(row[self._key.key])) and self._replace(connection, old, row)
        ]

    def _stored(self, connection: sa.Connection, keys: list[object]) -> dict[object, Row]:
        columns = [self._table.c[name] for name in _AGE_COLUMNS if name in self._names]
        query = sa.select(self._key, *columns).where(self._dialect.among(self._key, "ids"))
        found = connection.execute(query, {"ids": keys}).mappings()
        return {row[self._key.key]: cast(Row, dict(row)) for row in found}

    def _replace(self, connection: sa.Connection, old: Row, row: Values) -> bool:
        """Overwrite a stored row, but only if it is surely older and not a SUCCESS."""
        date, done = cast(datetime, row["date_done"]), old["date_done"]
        # A row with no date is one that db+ is running.
        if row.get("is_undated") or done is None or old.get("status") == states.SUCCESS:
            return False
        if date <= (old.get("date_written") or done):
            return False
        has_key = self._dialect.equals(self._key, row[self._key.key])
        whole = connection.execute(sa.select(self._table).where(has_key)).mappings().first()
        is_ours = whole is not None and provenance(cast(Row, dict(whole)))[0] is not None
        if not is_ours and date <= done + ANY_ZONE:  # db+ may have stamped it in any zone
            return False
        unchanged = [self._table.c[name] == old.get(name) for name in _AGE_COLUMNS if name in old]
        changes = {name: value for name, value in row.items() if name in self._names}
        del changes[self._key.key]
        update = sa.update(self._table).where(has_key, *unchanged).values(changes)
        return connection.execute(update).rowcount > 0
