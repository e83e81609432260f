"""Column types. Released migrations use them, so add a new one rather than changing one."""

import sqlalchemy as sa
from sqlalchemy.dialects import mysql

_MYSQL = ("mysql", "mariadb")


def exact_collation(dialect: sa.Dialect) -> str:
    """The collation that tells `abc` from `ABC` and `abc `. Plain `_bin` pads with spaces."""
    if getattr(dialect, "is_mariadb", False):
        return "utf8mb4_nopad_bin"
    is_old = (dialect.server_version_info or (8, 0, 17)) < (8, 0, 17)
    return "utf8mb4_bin" if is_old else "utf8mb4_0900_bin"  # the nearest that an old server has


class Identifier(sa.TypeDecorator[str]):
    """Short text that is compared exactly."""

    impl = sa.String
    cache_ok = True

    def load_dialect_impl(self, dialect: sa.Dialect) -> sa.types.TypeEngine[str]:
        length = self.length
        if dialect.name in _MYSQL:
            return mysql.VARCHAR(length, charset="utf8mb4", collation=exact_collation(dialect))
        if dialect.name == "mssql":
            return sa.Unicode(length, collation="Latin1_General_100_BIN2")
        return sa.String(length)


# SQLite numbers rows only for a key declared INTEGER, which has 64 bits there.
Key = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
Blob = sa.LargeBinary().with_variant(mysql.LONGBLOB(), *_MYSQL)
LongText = (
    sa.Text()
    .with_variant(mysql.LONGTEXT(charset="utf8mb4"), *_MYSQL)
    .with_variant(sa.Unicode(), "mssql")
)
# Text that is searched for. Oracle cannot compare a CLOB.
Label = (
    sa.Text()
    .with_variant(mysql.TEXT(charset="utf8mb4"), *_MYSQL)
    .with_variant(sa.Unicode(), "mssql")
    .with_variant(sa.String(1000), "oracle")
)
Instant = sa.DateTime().with_variant(mysql.DATETIME(fsp=6), *_MYSQL)
