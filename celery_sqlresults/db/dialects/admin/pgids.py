"""A PostgreSQL sequence that is behind its table, as after a restore or logical replication."""

from typing import NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from ....config.names import TableRef
from ..pgnames import quoted
from .generic import explicit_transaction, highest_id

_DRAW = sa.text("SELECT max(nextval(CAST(:name AS regclass))) FROM generate_series(1, :count)")
_MOST_DRAWS = 200_000
_BLIND_DRAWS = 2000


class _Source(NamedTuple):
    name: str
    may_set: bool
    may_draw: bool


def _source(connection: sa.Connection, ref: TableRef, sequenced: bool) -> _Source | None:
    # A column's default may name a sequence that the column does not own.
    of_column = (
        "coalesce(pg_get_serial_sequence(:name, 'id'), (SELECT CAST(CAST(refobjid AS regclass) AS"
        " text) FROM pg_attrdef JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum"
        " JOIN pg_depend ON classid = CAST('pg_attrdef' AS regclass) AND objid = pg_attrdef.oid"
        " JOIN pg_sequence ON seqrelid = refobjid"
        " WHERE adrelid = CAST(CAST(:name AS text) AS regclass) AND attname = 'id'))"
    )
    query = sa.text(
        "SELECT name, has_sequence_privilege(name, 'UPDATE'), "
        "has_sequence_privilege(name, 'USAGE, UPDATE') "
        f"FROM CAST({':name' if sequenced else of_column} AS text) AS name WHERE name IS NOT NULL"
    )
    name = quoted(ref.schema, ref.sequence if sequenced else ref.name)
    row = connection.execute(query, {"name": name}).first()
    return _Source(*row) if row else None


def _draw(connection: sa.Connection, source: _Source, count: int = 1) -> int:
    return int(connection.execute(_DRAW, {"name": source.name, "count": count}).scalar_one())


def behind(connection: sa.Connection, ref: TableRef, sequenced: bool) -> int:
    source = _source(connection, ref, sequenced)
    if source is None or not source.may_draw:
        return 0
    return max(0, highest_id(connection, ref) + 1 - _draw(connection, source))


def catch_up(connection: sa.Connection, ref: TableRef, sequenced: bool) -> bool:
    source = _source(connection, ref, sequenced)
    if source is None:
        return False
    highest = highest_id(connection, ref)
    if not source.may_draw:
        return not sequenced and _draw_by_inserting(connection, ref, highest)
    drawn = _draw(connection, source)
    if drawn > highest:
        return False
    if source.may_set:
        # Others may have caught up meanwhile, and must not be set back.
        move = "SELECT setval(s, greatest(nextval(s), :highest)) FROM CAST(:name AS regclass) AS s"
        connection.execute(sa.text(move), {"name": source.name, "highest": highest}).close()
        return True
    while drawn < highest:
        drawn = _draw(connection, source, min(highest - drawn, _MOST_DRAWS))
    return True


def _draw_by_inserting(connection: sa.Connection, ref: TableRef, highest: int) -> bool:
    """An identity column serves a user who has no right to its sequence. No row is kept."""
    table = sa.table(ref.name, sa.column("id"), sa.column(ref.key), schema=ref.schema)
    count, drawn = 1, 0
    while drawn <= highest:
        keys = sa.select(sa.func.concat("(unused) ", sa.func.generate_series(1, count)))
        insert = postgresql.insert(table).from_select([ref.key], keys).on_conflict_do_nothing()
        with explicit_transaction(connection, "BEGIN", "ROLLBACK"):
            drawn = max(connection.scalars(insert.returning(table.c.id)), default=0)
        if count == 1 and drawn > highest:
            return False
        count = _BLIND_DRAWS
    return True
