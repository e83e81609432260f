"""Reading rows of which some hold what the driver cannot: a date of infinity, bad UTF-8."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any, cast

import sqlalchemy as sa
from sqlalchemy import exc

from ..db.database import Database
from ..db.dialects import ErrorKind
from ..db.dialects.generic import Expression
from ..encoding import Row
from ..errors import describe

Column = sa.ColumnElement[Any]

_DATES = frozenset(key for key in Row.__annotations__ if key.startswith("date_"))
_STAND_INS = {"task_id": "(unreadable)", "status": "(unreadable)"}


class _Damage(Exception):
    pass


def read(
    database: Database,
    columns: Sequence[Column],
    where: Expression,
    order: Iterable[Column] = (),
    limit: int | None = None,
) -> list[Row]:
    """The rows, by column key. One that is "damaged" lacks what could not be read, and says why.

    The first column must be one of the table's own.
    """
    query = sa.select(*columns).where(where).order_by(*order).limit(limit)
    try:
        return _fetch(database, query)
    except _Damage:
        id = cast("sa.Column[object]", columns[0]).table.c.id
        # If the query itself is at fault, this fails too, and with the driver's own error.
        ids = database.run(lambda c: c.scalars(query.with_only_columns(id)).all())
        database.run(lambda c: c.execute(sa.select(*columns).where(sa.false())).all())
        return _halving(database, columns, id, ids)


def _halving(
    database: Database, columns: Sequence[Column], id: Column, ids: Sequence[int]
) -> list[Row]:
    if len(ids) <= database.dialect.max_ids:
        try:
            query = sa.select(*columns, id.label("place")).where(id.in_(ids))
            rows = {cast(dict[str, int], row).pop("place"): row for row in _fetch(database, query)}
            return [rows[each] for each in ids if each in rows]
        except _Damage:
            if len(ids) == 1:
                return [_column_by_column(database, columns, id == ids[0])]
    half = len(ids) // 2
    return [
        row for part in (ids[:half], ids[half:]) for row in _halving(database, columns, id, part)
    ]


def _column_by_column(database: Database, columns: Sequence[Column], where: Expression) -> Row:
    row: dict[str, object] = dict(_STAND_INS)
    for column in columns:
        try:
            for found in _fetch(database, sa.select(column).where(where)):
                row |= found
        except _Damage as damage:
            row["damaged"] = f"Its {column.key} cannot be read: {str(damage)[:200]}"
    return cast(Row, row)


def _fetch(database: Database, query: "sa.Select[Any]") -> list[Row]:
    keys = query.selected_columns.keys()

    def select(connection: sa.Connection) -> list[Row] | _Damage:
        try:
            result = connection.execute(query)
            rows = [dict(zip(keys, values, strict=True)) for values in result.all()]
        except exc.DBAPIError as error:
            if database.dialect.classify(error) not in (ErrorKind.PERMANENT, ErrorKind.TOO_LARGE):
                raise
            return _Damage(describe(error))
        except (ValueError, TypeError, OverflowError) as error:  # from a conversion
            return _Damage(describe(error))
        for date in (row[key] for key in keys if key in _DATES for row in rows):
            # Some drivers do not complain, and hand over text or the nearest date.
            if isinstance(date, str) or date in (datetime.min, datetime.max):
                return _Damage(f"{date} is no real date")
        return cast(list[Row], rows)

    if isinstance(found := database.run(select), _Damage):
        raise found
    return found
