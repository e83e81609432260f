"""All that differs between databases. `generic.Dialect` is the interface and the fallback."""

from .citus import Citus
from .generic import Dialect, Fault
from .mysql import MySQL
from .postgresql import PostgreSQL
from .sqlite import SQLite

__all__ = ["Citus", "Dialect", "Fault", "dialect_for"]

BY_NAME: dict[str, type[Dialect]] = {
    "postgresql": PostgreSQL,
    "mysql": MySQL,
    "mariadb": MySQL,
    "sqlite": SQLite,
}


def dialect_for(name: str) -> Dialect:
    return BY_NAME.get(name, Dialect)()
