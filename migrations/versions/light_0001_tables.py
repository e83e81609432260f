"""Create the tables that are missing, and note how existing ones number their rows.

Like every revision, it checks the catalog before each step, so it can be interrupted and repeated.
"""

from datetime import datetime, timezone
from typing import Any

import sqlalchemy as sa
from alembic import op

from celery_sqlresults.config.names import TableRef, derived
from celery_sqlresults.db.dialects.types import Blob, Identifier, Instant, Key, Label, LongText
from celery_sqlresults.errors import SchemaError
from celery_sqlresults.schema.catalog import Catalog

revision = "light_0001"
down_revision = None
branch_labels = ("light",)

LOCKS = {"other": "Locks no existing table."}


def upgrade() -> None:
    catalog = Catalog.current()
    names = catalog.names
    adoption = create(
        catalog,
        names.schema,
        names.adoption,
        sa.Column("kind", Identifier(10), primary_key=True),
        sa.Column("date_adopted", Instant, nullable=False),
        sa.Column("last_id", sa.BigInteger, nullable=False),
        sa.Column("uses_sequence", sa.Boolean, nullable=False),
    )
    take_over(catalog, names.task, adoption, task_columns())
    take_over(catalog, names.group, adoption, [])
    create(
        catalog,
        names.schema,
        names.chords,
        sa.Column("chord_id", Identifier(155), primary_key=True),
        sa.Column("header", Blob, nullable=False),
        sa.Column("body", Blob, nullable=False),
        sa.Column("body_task", Label),
        sa.Column("content_type", Identifier(155), nullable=False),
        sa.Column("claim", Identifier(32)),
        sa.Column("date_created", Instant, nullable=False),
        sa.Column("date_due", Instant, nullable=False),
    )
    create(
        catalog,
        names.schema,
        names.members,
        sa.Column("chord_id", Identifier(155), primary_key=True),
        sa.Column("task_id", Identifier(155), primary_key=True),
        sa.Column("awaited_by", Identifier(155)),
        sa.Column("added", sa.BigInteger),
        sa.Column("status", Identifier(50)),
        sa.Column("result", Blob),
        sa.Column("content_type", Identifier(155)),
        sa.Column("date_done", Instant),
        sa.Column("errbacks", LongText),
    )
    index = derived(names.task_table, "members_idx")
    if all(each["name"] != index for each in catalog.indexes(names.schema, names.members)):
        op.create_index(index, names.members, ["awaited_by"], schema=names.schema)


def downgrade() -> None:
    raise SchemaError("There is no downgrade. To go back, change the URL to db+ again.")


def task_columns() -> list[sa.Column[Any]]:
    return [
        sa.Column("status", Identifier(50)),
        sa.Column("traceback", LongText),
        *(sa.Column(name, Blob) for name in ("children", "args", "kwargs", "stamps")),
        *(sa.Column(name, Label) for name in ("name", "worker", "queue", "parent_id", "group_id")),
        sa.Column("retries", sa.Integer),
        sa.Column("date_created", Instant),
        sa.Column("date_started", Instant),
    ]


def create(catalog: Catalog, schema: str | None, name: str, *columns: Any, **options: Any) -> Any:
    if catalog.has_table(schema, name):
        return sa.Table(name, sa.MetaData(), *columns, schema=schema)
    return op.create_table(name, *columns, schema=schema, **options)


def take_over(
    catalog: Catalog, ref: TableRef, adoption: sa.Table, columns: list[sa.Column[Any]]
) -> None:
    if present := catalog.columns(ref):
        if missing := {"id", ref.key, "result", "date_done"} - set(present):
            raise SchemaError(
                f"{ref} is not a table of Celery results: it lacks {', '.join(sorted(missing))}. "
                "Choose another name in database_table_names."
            )
        highest = sa.func.max(sa.table(ref.name, sa.column("id"), schema=ref.schema).c.id)
        last_id = catalog.rows(sa.select(highest))[0][0] or 0
        uses_sequence = needs_sequence(catalog, ref, present["id"], last_id)
    else:
        last_id, uses_sequence = 0, offers_sequences(catalog)
    if uses_sequence and not catalog.has_sequence(ref):
        sequence = sa.Sequence(ref.sequence, start=last_id + 1, schema=ref.schema)
        op.execute(sa.schema.CreateSequence(sequence))
    if not present:
        create_results(catalog, ref, uses_sequence, columns)
    noted = catalog.has_table(adoption.schema, adoption.name) and catalog.rows(
        sa.select(adoption).where(adoption.c.kind == ref.kind)
    )
    if not noted:
        now = datetime.now(timezone.utc).replace(tzinfo=None)
        op.execute(
            sa.insert(adoption).values(
                kind=ref.kind, date_adopted=now, last_id=last_id, uses_sequence=uses_sequence
            )
        )


def create_results(
    catalog: Catalog, ref: TableRef, uses_sequence: bool, columns: list[sa.Column[Any]]
) -> None:
    """A new table is made in its final shape, so that it never has a heavy change pending."""
    indexes = [sa.Index(derived(ref.name, "date_done_idx"), "date_done")]
    if ref.kind == "task":
        indexes.append(sa.Index(derived(ref.name, "status_idx"), "status", "date_done"))
    create(
        catalog,
        ref.schema,
        ref.name,
        sa.Column("id", Key, primary_key=True, autoincrement=not uses_sequence),
        sa.Column(ref.key, Identifier(155), unique=True),
        sa.Column("result", Blob),
        sa.Column("date_done", sa.DateTime),
        *columns,
        sa.Column("content_type", Identifier(155)),
        sa.Column("checksum", sa.Integer),
        sa.Column("date_written", Instant),
        *indexes,
        sqlite_autoincrement=True,
    )


def offers_sequences(catalog: Catalog) -> bool:
    # Galera keeps AUTO_INCREMENT apart between its nodes, and refuses an ordinary sequence.
    if catalog.database == "mysql" and catalog.rows(
        "SHOW VARIABLES WHERE Variable_name = 'wsrep_on' AND Value = 'ON'"
    ):
        return False
    return catalog.dialect.supports_sequences


def needs_sequence(catalog: Catalog, ref: TableRef, key: Any, last_id: int) -> bool:
    """Whether to take ids from Celery's sequence, as `db+` does, or let the column make them."""
    if not catalog.dialect.supports_sequences:
        return False
    if not (key.get("identity") or key.get("default") or key.get("autoincrement") is True):
        return True
    if (key.get("identity") or {}).get("always") or not catalog.has_sequence(ref):
        return False
    # Both exist. If the sequence has fallen behind the table, it is not the one in use.
    position = {"postgresql": "last_value", "mysql": "next_not_cached_value"}.get(catalog.database)
    if position is None:
        return True
    sequence = sa.table(ref.sequence, sa.column(position), schema=ref.schema)
    return bool(catalog.rows(sa.select(sequence))[0][0] >= last_id)
