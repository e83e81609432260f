"""Reading a table in which some values are corrupt: a date of infinity, bad UTF-8, a wrong type.

One such value fails the whole query in the driver. The query is then split until the value is
found, so that it costs only its own row.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any, cast, get_type_hints

import sqlalchemy as sa
from sqlalchemy import exc

from ..db.database import Database
from ..db.dialects import ErrorKind
from ..db.dialects.generic import Expression
from ..encoding import Row
from ..errors import describe

# SQLAlchemy 2.0 and 2.1 have no common way to say "of any columns".
Select = Any

# For the two keys that every row must have.
_PLACEHOLDERS = {"task_id": "(unreadable)", "status": "(unreadable)"}
_MAX_REASON_CHARACTERS = 200
_TYPES = get_type_hints(Row)


class _CorruptValue(Exception):
    """A query's answer holds a value that cannot be read."""


def read(
    database: Database,
    columns: Sequence[Expression],
    where: Expression,
    order: Iterable[Expression] = (),
    limit: int | None = None,
) -> list[Row]:
    """The rows, by column key. One that is "damaged" lacks what could not be read, and says why.

    The first column must be one of the table's own.
    """
    query = sa.select(*columns).where(where).order_by(*order).limit(limit)
    try:
        return _fetch(database, query)
    except _CorruptValue:
        id = cast("sa.Column[object]", columns[0]).table.c.id
        # If the query itself is at fault, one of these fails too, with the driver's own error.
        ids = [row[0] for row in _execute(database, query.with_only_columns(id))]
        _execute(database, sa.select(*columns).where(sa.false()))
        return _bisect(database, columns, id, ids)


def read_groups(database: Database, query: Select, texts: int) -> Sequence[Sequence[Any]]:
    """The rows of a grouped query whose first columns are text, with bad bytes replaced."""
    try:
        rows = _execute(database, query)
    except exc.DBAPIError as error:
        if not _is_caused_by_a_value(database, error):
            raise
        columns = list(query.selected_columns)
        as_bytes = [sa.cast(column, sa.LargeBinary) for column in columns[:texts]]
        try:
            rows = _execute(database, query.with_only_columns(*as_bytes, *columns[texts:]))
        except exc.DBAPIError:
            raise error from None
    return [
        [value.decode(errors="replace") if isinstance(value, bytes) else value for value in row]
        for row in rows
    ]


def _bisect(
    database: Database, columns: Sequence[Expression], id: Expression, ids: Sequence[int]
) -> list[Row]:
    if len(ids) <= database.dialect.max_ids:
        try:
            found = _fetch(database, sa.select(*columns, id.label("row_id")).where(id.in_(ids)))
        except _CorruptValue:
            if len(ids) == 1:
                return [_read_each_column(database, columns, id == ids[0])]
        else:
            by_id = {cast(dict[str, int], row).pop("row_id"): row for row in found}
            return [by_id[each] for each in ids if each in by_id]
    half = len(ids) // 2
    return _bisect(database, columns, id, ids[:half]) + _bisect(database, columns, id, ids[half:])


def _read_each_column(database: Database, columns: Sequence[Expression], where: Expression) -> Row:
    row: dict[str, object] = dict(_PLACEHOLDERS)
    for column in columns:
        try:
            for found in _fetch(database, sa.select(column).where(where)):
                row |= found
        except _CorruptValue as error:
            reason = str(error)[:_MAX_REASON_CHARACTERS]
            row["damaged"] = f"Its {column.key} cannot be read: {reason}"
    return cast(Row, row)


def _fetch(database: Database, query: Select) -> list[Row]:
    def select(connection: sa.Connection) -> Sequence[Any] | _CorruptValue:
        # Returned and not raised, which would have the connection closed as suspect.
        try:
            return connection.execute(query).all()
        except exc.DBAPIError as error:
            if not _is_caused_by_a_value(database, error):
                raise
            return _CorruptValue(describe(error))
        except (ValueError, TypeError, OverflowError) as error:  # from a column type's conversion
            return _CorruptValue(describe(error))

    if isinstance(rows := database.run(select), _CorruptValue):
        raise rows
    keys = query.selected_columns.keys()
    found = [dict(zip(keys, row, strict=True)) for row in rows]
    for key in _TYPES.keys() & set(keys):
        for row in found:
            if row[key] is not None:
                _check_value(key, row[key])
    return cast(list[Row], found)


def _check_value(key: str, value: object) -> None:
    """SQLite keeps any value in any column, and some drivers pass on a bad date without a word."""
    if not isinstance(value, _TYPES[key]):
        raise _CorruptValue(f"it holds a value of type {type(value).__name__}")
    if isinstance(value, datetime):
        # Only date_done may have a zone, in a table that its owner has altered.
        has_stray_zone = value.tzinfo is not None and key != "date_done"
        if has_stray_zone or value in (datetime.min, datetime.max):
            raise _CorruptValue(f"{value} is no date that the backend wrote")


def _execute(database: Database, query: Select) -> Sequence[Any]:
    return database.run(lambda connection: connection.execute(query).all())


def _is_caused_by_a_value(database: Database, error: exc.DBAPIError) -> bool:
    return database.dialect.classify(error) in (ErrorKind.PERMANENT, ErrorKind.TOO_LARGE)
