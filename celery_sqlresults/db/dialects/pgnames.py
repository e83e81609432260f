"""How PostgreSQL is told a name: quoted, as a regclass, or as an advisory lock's key."""

import zlib

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql


def quoted(schema: str | None, name: str) -> str:
    return ".".join('"' + part.replace('"', '""') + '"' for part in (schema, name) if part)


def regclass(schema: str | None, name: str) -> sa.ColumnElement[str]:
    return sa.cast(sa.literal(quoted(schema, name)), postgresql.REGCLASS)


def lock_key(name: str) -> int:
    return 0x53514C52 << 32 | zlib.crc32(name.encode())  # "SQLR", clear of an app's own keys
