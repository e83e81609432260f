"""All that differs between databases. `generic.Dialect` is the interface and the fallback."""

from .citus import Citus
from .error_codes import ErrorKind
from .generic import Dialect
from .mysql import MySQL
from .others import Oracle, SQLServer
from .postgresql import PostgreSQL
from .sqlite import SQLite

__all__ = ["Citus", "Dialect", "ErrorKind", "dialect_for"]

BY_NAME: dict[str, type[Dialect]] = {
    "postgresql": PostgreSQL,
    "mysql": MySQL,
    "mariadb": MySQL,
    "sqlite": SQLite,
    "mssql": SQLServer,
    "oracle": Oracle,
}


def dialect_for(name: str) -> Dialect:
    return BY_NAME.get(name, Dialect)()
