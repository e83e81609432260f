"""A PostgreSQL sequence that is behind its table, as after a restore or logical replication."""

from typing import NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from ....config.names import TableRef
from ..pgnames import quoted
from .generic import explicit_transaction, highest_id

_DRAW = sa.text("SELECT max(nextval(CAST(:name AS regclass))) FROM generate_series(1, :count)")
# How many ids one statement draws, by `nextval` and by inserting.
_MAX_DRAWS = 200_000
_DRAWS_BY_INSERT = 2000


class _Sequence(NamedTuple):
    """The source of a table's ids, and what this user may do with it."""

    name: str
    may_set: bool
    may_draw: bool


def _sequence_of(connection: sa.Connection, ref: TableRef, sequenced: bool) -> _Sequence | None:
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
    return _Sequence(*row) if row else None


def _draw(connection: sa.Connection, sequence: _Sequence, count: int = 1) -> int:
    return int(connection.execute(_DRAW, {"name": sequence.name, "count": count}).scalar_one())


def ids_behind(connection: sa.Connection, ref: TableRef, sequenced: bool) -> int:
    sequence = _sequence_of(connection, ref, sequenced)
    if sequence is None or not sequence.may_draw:
        return 0
    return max(0, highest_id(connection, ref) + 1 - _draw(connection, sequence))


def catch_up_ids(connection: sa.Connection, ref: TableRef, sequenced: bool) -> bool:
    sequence = _sequence_of(connection, ref, sequenced)
    if sequence is None:
        return False
    highest = highest_id(connection, ref)
    if not sequence.may_draw:
        return not sequenced and _draw_by_inserting(connection, ref, highest)
    drawn = _draw(connection, sequence)
    if drawn > highest:
        return False
    if sequence.may_set:
        # Others may have caught up meanwhile, and must not be set back.
        move = "SELECT setval(s, greatest(nextval(s), :highest)) FROM CAST(:name AS regclass) AS s"
        connection.execute(sa.text(move), {"name": sequence.name, "highest": highest}).close()
        return True
    while drawn < highest:
        drawn = _draw(connection, sequence, min(highest - drawn, _MAX_DRAWS))
    return True


def _draw_by_inserting(connection: sa.Connection, ref: TableRef, highest: int) -> bool:
    """Draw ids through inserts that are rolled back.

    An identity column numbers the rows even of a user who has no right to its sequence.
    """
    table = sa.table(ref.name, sa.column("id"), sa.column(ref.key), schema=ref.schema)
    count, drawn = 1, 0
    while drawn <= highest:
        keys = sa.select(sa.func.concat("(unused) ", sa.func.generate_series(1, count)))
        insert = postgresql.insert(table).from_select([ref.key], keys).on_conflict_do_nothing()
        with explicit_transaction(connection, "BEGIN", "ROLLBACK"):
            drawn = max(connection.scalars(insert.returning(table.c.id)), default=0)
        if count == 1 and drawn > highest:
            return False
        count = _DRAWS_BY_INSERT
    return True
