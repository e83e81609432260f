"""Oracle and SQL Server, which get the portable SQL and differ only in their errors."""

from sqlalchemy import exc

from . import faults
from .faults import Fault
from .generic import Dialect


class Oracle(Dialect):
    def recognise(self, error: exc.DBAPIError) -> Fault | None:
        return faults.of_oracle(error)


class SQLServer(Dialect):
    def recognise(self, error: exc.DBAPIError) -> Fault | None:
        return faults.of_sql_server(error)
