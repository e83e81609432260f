"""What the database lets this user do, found by statements that touch no row."""

import sqlalchemy as sa
from sqlalchemy import exc

from ..db.dialects import ErrorKind
from ..errors import describe
from ..results.store import Store
from .groups import has_chord_tables


def refused(store: Store) -> dict[str, str]:
    """Each right that is lacking, with the server's words."""
    own, trials = store.schema.own, dict[str, sa.Executable]()
    ours = (own.chords, own.members) if has_chord_tables(store) else ()
    inserted = {table: list(table.c) for table in ours}
    for rows in (store.tasks, store.groups):
        inserted[rows.table] = list(rows.table.c) if rows.new_id else rows.columns
    never = sa.literal_column("1") == sa.literal_column("0")
    for table, columns in inserted.items():
        nothing, name = sa.select(*columns).where(never), table.fullname
        changed = "result" if "result" in table.c else "content_type"
        trials |= {
            f"SELECT on {name}": nothing,
            f"INSERT on {name}": sa.insert(table).from_select(columns, nothing),
            f"UPDATE on {name}": sa.update(table).where(never).values({changed: table.c[changed]}),
            f"DELETE on {name}": sa.delete(table).where(never),
        }
    for rows in (store.tasks, store.groups):
        if rows.new_id:
            trials[f"use of the sequence {rows.ref.sequence}"] = sa.select(rows.new_id["id"])
    refusals = {right: _refusal(store, trial) for right, trial in trials.items()}
    return {right: cause for right, cause in refusals.items() if cause}


def _refusal(store: Store, statement: sa.Executable) -> str | None:
    try:
        store.database.run(lambda connection: connection.execute(statement).close())
    except exc.DBAPIError as error:
        # A complaint about the statement, such as of a missing id, means that it was allowed.
        if store.database.dialect.classify(error) is not ErrorKind.PERMANENT:
            return describe(error)
    return None
