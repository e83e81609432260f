"""Widen ids to 64 bits and lift the limits on values."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from celery_sqlresults.config.names import TableRef
from celery_sqlresults.db.dialects.pgnames import quoted
from celery_sqlresults.db.dialects.types import exact_collation
from celery_sqlresults.errors import SchemaError
from celery_sqlresults.schema.catalog import Catalog
from celery_sqlresults.schema.ddl import Statement, alter_table

revision = "heavy_0002"
down_revision = "heavy_0001"

LOCKS = {
    "postgresql": "Rewrites each table, and blocks its reads and writes until that is done.",
    "mysql": "Copies each table, and blocks its writes until that is done.",
    "other": "Locks nothing.",
}

LABELS = ("name", "worker", "queue")
BLOBS = ("result", "children", "args", "kwargs", "stamps")


def changes(catalog: Catalog) -> list[Any]:
    # SQLite enforces no widths, and other databases' tables are left as they were adopted.
    widen = {"postgresql": postgresql, "mysql": mysql}.get(catalog.database)
    return [
        statement
        for ref in catalog.names.refs
        if widen and (columns := catalog.columns(ref))
        for statement in widen(catalog, ref, columns)
    ]


def is_short_text(columns: dict[str, Any], name: str) -> bool:
    return name in columns and getattr(columns[name]["type"], "length", None) is not None


def postgresql(catalog: Catalog, ref: TableRef, columns: dict[str, Any]) -> list[Any]:
    clauses = [f"ALTER COLUMN {name} TYPE text" for name in LABELS if is_short_text(columns, name)]
    if not isinstance(columns["id"]["type"], sa.BigInteger):
        clauses.append("ALTER COLUMN id TYPE bigint")
    narrow_sequences = catalog.rows(
        "SELECT nspname, relname FROM pg_sequence JOIN pg_class ON pg_class.oid = seqrelid "
        "JOIN pg_namespace ON pg_namespace.oid = relnamespace "
        "WHERE seqmax <= 2147483647 AND seqrelid IN "
        "(to_regclass(:sequence), to_regclass(pg_get_serial_sequence(:name, 'id')))",
        sequence=quoted(ref.schema, ref.sequence),
        name=quoted(ref.schema, ref.name),
    )
    statements = [alter_table(ref, ", ".join(clauses))] if clauses else []
    return statements + [widen_sequence(*row) for row in narrow_sequences]


def widen_sequence(schema: str, name: str) -> Statement:
    sequence = sa.Sequence(name, schema=schema)
    return Statement(
        lambda preparer: (
            f"ALTER SEQUENCE {preparer.format_sequence(sequence)} AS bigint NO MAXVALUE"
        )
    )


def mysql(catalog: Catalog, ref: TableRef, columns: dict[str, Any]) -> list[Any]:
    found = catalog.rows(
        "SELECT column_name, data_type, collation_name FROM information_schema.columns "
        "WHERE table_schema = COALESCE(:schema, DATABASE()) AND table_name = :name",
        schema=ref.schema,
        name=ref.name,
    )
    exact = exact_collation(catalog.dialect)
    clauses = []
    for name, kind, collation in found:
        is_utf8mb4 = (collation or "").startswith("utf8mb4")
        if name == "id" and kind != "bigint":
            automatic = " AUTO_INCREMENT" if columns["id"].get("autoincrement") is True else ""
            clauses.append(f"MODIFY id BIGINT NOT NULL{automatic}")
        elif name in (ref.key, "status") and collation != exact:
            length = max(columns[name]["type"].length or 0, 50 if name == "status" else 155)
            clauses.append(f"MODIFY {name} VARCHAR({length}) CHARACTER SET utf8mb4 COLLATE {exact}")
        elif name in BLOBS and kind != "longblob":
            clauses.append(f"MODIFY {name} LONGBLOB")
        elif name == "traceback" and (kind != "longtext" or not is_utf8mb4):
            clauses.append("MODIFY traceback LONGTEXT CHARACTER SET utf8mb4")
        elif name in LABELS and kind == "varchar":
            clauses.append(f"MODIFY {name} TEXT CHARACTER SET utf8mb4")
    # One statement, so that the table is copied once and an interruption changes nothing.
    return [alter_table(ref, ", ".join(clauses))] if clauses else []


def upgrade() -> None:
    for statement in changes(Catalog.current()):
        op.execute(statement)


def downgrade() -> None:
    raise SchemaError("There is no downgrade. To go back, change the URL to db+ again.")
