"""Oracle and SQL Server, which get the portable SQL and differ only in their errors."""

from sqlalchemy import exc

from . import error_codes
from .error_codes import ErrorKind
from .generic import Dialect


class Oracle(Dialect):
    """Portable SQL, with Oracle's error codes."""

    def recognise(self, error: exc.DBAPIError) -> ErrorKind | None:
        return error_codes.of_oracle(error)


class SQLServer(Dialect):
    """Portable SQL, with SQL Server's error codes."""

    def recognise(self, error: exc.DBAPIError) -> ErrorKind | None:
        return error_codes.of_sql_server(error)
