"""What each database's errors are known to mean. None stands for an error that is not known."""

import enum
import re
from collections.abc import Iterable, Mapping

from sqlalchemy import exc


class ErrorKind(enum.Enum):
    """What an error says about trying again."""

    # Transient.
    UNAVAILABLE = enum.auto()  # an outage, or any error that is not known to be something else
    CONTENDED = enum.auto()  # another transaction was in the way
    # These last until an operator fixes something.
    REFUSED = enum.auto()  # a login, a right, a certificate or a file is wrong
    SCHEMA_CHANGED = enum.auto()  # the tables are not what the statement took them for
    # These come from the value or the statement, and so would come again.
    TOO_LARGE = enum.auto()  # a value does not fit its column
    OUT_OF_IDS = enum.auto()
    PERMANENT = enum.auto()


def _by_code(codes: Mapping[ErrorKind, Iterable[object]]) -> dict[object, ErrorKind]:
    return {code: kind for kind, each in codes.items() for code in each}


# By SQLSTATE, or else by its class.
_POSTGRESQL = _by_code(
    {
        ErrorKind.UNAVAILABLE: (
            *("08", "53", "57"),  # no connection; out of resources; shutting down or starting up
            "25006",  # read-only: no longer the primary
            *("26000", "42P05"),  # a pooler lost a prepared statement, or passed on another's
        ),
        ErrorKind.CONTENDED: ("40", "55P03", "57014"),  # deadlock, lock timeout, statement timeout
        ErrorKind.REFUSED: ("28", "3D000", "42501"),  # the login, the database, a right
        ErrorKind.SCHEMA_CHANGED: (
            *("3F000", "42P01", "42703", "42704"),  # no such schema, table, column or object
            *("42P10", "0A000"),  # the keys have changed, or the table has been distributed
        ),
        ErrorKind.TOO_LARGE: ("22001", "22P05", "54000"),  # 22P05: for the database's encoding
        ErrorKind.OUT_OF_IDS: ("22003", "2200H"),
        ErrorKind.PERMANENT: ("21", "22", "23", "2B", "42", "44", "54"),
    }
)
# Errors that share a SQLSTATE with an error in the value, by the routine that raised them.
_POSTGRESQL_ROUTINES = _by_code(
    {
        # A migration outdated a prepared statement; transaction ids are about to wrap around.
        ErrorKind.UNAVAILABLE: (
            "RevalidateCachedQuery",
            "GetNewTransactionId",
            "GetNewMultiXactId",
        ),
        ErrorKind.REFUSED: ("ExecFindPartition",),  # nobody has made the row's partition yet
    }
)
# libpq gives no SQLSTATE for a failed connection and PgBouncer gives one for all, so the words
# must decide. A server in another language is retried like one that is down.
_POSTGRESQL_REFUSALS = (
    "authentication failed",
    "no password",
    "does not exist",
    "no such database",
    "no such user",
    "pg_hba.conf",
    "permission denied for database",
    "is not permitted to log in",
    "certificate",
    "does not support SSL",
    "refuses SSL",
)


def of_postgresql(error: exc.DBAPIError) -> ErrorKind | None:
    if isinstance(fields := _first_argument(error), dict):  # pg8000
        code, routine = fields.get("C"), fields.get("R")
    else:
        diagnosis = getattr(error.orig, "diag", None)
        code = getattr(diagnosis, "sqlstate", None)
        routine = getattr(diagnosis, "source_function", None)
    if code in (None, "08P01") and _failed_to_connect(error, _POSTGRESQL_REFUSALS):
        return ErrorKind.REFUSED
    if code is None:
        return _of_driver(error)
    return _POSTGRESQL_ROUTINES.get(routine) or _POSTGRESQL.get(code) or _POSTGRESQL.get(code[:2])


_MYSQL = _by_code(
    {
        ErrorKind.UNAVAILABLE: (
            *(2002, 2003, 2005, 2006, 2013, 2014, 2055),  # no server, or lost it
            *(1053, 1152, 1158, 1159, 1160, 1161, 1927, 4031),  # shut down, killed or timed out
            *(1290, 1792, 1836),  # read-only: no longer the primary
            *(1047, 3032, 3100, 4094),  # offline, or its cluster is changing its primary
        ),
        ErrorKind.CONTENDED: (
            *(1020, 1180, 1205, 1213, 1412, 3101),  # a lock, a deadlock or a cluster's conflict
            *(1317, 1969, 3024),  # interrupted, or timed out
            *(1845, 1846, 4092),  # a column cannot be added in an instant
        ),
        ErrorKind.REFUSED: (
            *(1045, 1129, 1130, 1251, 1698, 2059, 2061, 3159),  # the login
            *(1820, 1862, 3118, 3955, 4151),  # an expired password or a locked account
            *(1044, 1046, 1049, 1142, 1143, 1227),  # the database, or a right
            1526,  # nobody has made the row's partition yet
        ),
        ErrorKind.SCHEMA_CHANGED: (1051, 1054, 1109, 1146, 4091),
        ErrorKind.TOO_LARGE: (1118, 1153, 1301, 1366, 1406, 2020, 3988),
        ErrorKind.OUT_OF_IDS: (167, 1264, 1467, 4084),
        ErrorKind.PERMANENT: (
            *(1048, 1062, 1364, 1451, 1452, 3819, 4025),  # a constraint
            *(1265, 1267, 1270, 1271, 1292, 1300, 1525, 1690, 3854),  # a value
            *(1059, 1064, 1067, 1071, 1093, 1103, 1193, 1235, 1273, 1305, 1800),  # a statement
            *(1050, 1060, 1061, 1091),  # a change that has been made already
        ),
    }
)
_UNKNOWN_DATABASE, _TIMED_OUT = 1049, 3024
# A failed TLS handshake has one code, whether it was cut short or can never succeed.
_MYSQL_REFUSALS = ("certificate", "SSL is required")


def of_mysql(error: exc.DBAPIError) -> ErrorKind | None:
    code = getattr(error.orig, "errno", None) or _first_argument(error)
    if isinstance(code, str) and (number := re.search(r"\((\d+)\) \(SQL", str(error.orig))):
        code = int(number[1])  # ODBC gives a SQLSTATE, and the number only in its words
    if _failed_to_connect(error, _MYSQL_REFUSALS):
        return ErrorKind.REFUSED
    if not isinstance(code, int) or code <= 0:
        return _of_driver(error)
    if code == _UNKNOWN_DATABASE and error.statement:
        return ErrorKind.SCHEMA_CHANGED  # it is what the others call a schema
    if code == _TIMED_OUT and not error.statement:
        return ErrorKind.UNAVAILABLE  # mysql-connector's word for a silent server
    return _MYSQL.get(code) or _of_value(error)


# Python 3.10 and SQLCipher give no code, only the library's words, which are never translated.
_SQLITE = {
    ErrorKind.CONTENDED: ("is locked", "locking protocol", "interrupted"),
    ErrorKind.REFUSED: (
        "unable to open",
        "readonly database",
        "not a database",
        "permission denied",
    ),
    ErrorKind.SCHEMA_CHANGED: (
        *("no such table", "no such column", "has no column named", "unknown database"),
        "ON CONFLICT clause does not match",
    ),
    ErrorKind.PERMANENT: (
        *("syntax error", "no such function", "too many SQL variables", "integer overflow"),
        *("already exists", "duplicate column name", "Could not decode"),
    ),
}


def of_sqlite(error: exc.DBAPIError) -> ErrorKind | None:
    words = str(error.orig).partition(" with text ")[0]  # what follows is a row's
    known = (kind for kind, each in _SQLITE.items() if any(part in words for part in each))
    return _of_value(error) or next(known, None) or _of_driver(error)


# Their drivers give these the same class as an outage.
_ORACLE = _by_code(
    {
        ErrorKind.REFUSED: (1017, 1031, 1045, 1950, 28000, 28001),
        ErrorKind.SCHEMA_CHANGED: (904, 942, 2289),
        ErrorKind.TOO_LARGE: (1461, 12899),
        ErrorKind.OUT_OF_IDS: (1438, 8004),
    }
)
_SQL_SERVER = _by_code(
    {
        ErrorKind.REFUSED: (229, 262, 18456, "28000"),  # pymssql gives a number, ODBC a SQLSTATE
        ErrorKind.TOO_LARGE: (2628, 8152),
    }
)


def of_oracle(error: exc.DBAPIError) -> ErrorKind | None:
    return _ORACLE.get(getattr(_first_argument(error), "code", None)) or of_any_database(error)


def of_sql_server(error: exc.DBAPIError) -> ErrorKind | None:
    code = _first_argument(error)
    return _SQL_SERVER.get(code[0] if isinstance(code, tuple) else code) or of_any_database(error)


def of_any_database(error: exc.DBAPIError) -> ErrorKind | None:
    if error.statement and not error.connection_invalidated:
        if isinstance(error, exc.ProgrammingError):
            return ErrorKind.SCHEMA_CHANGED
        if isinstance(error, exc.OperationalError):
            return ErrorKind.CONTENDED
    return _of_value(error)


def _of_value(error: exc.DBAPIError) -> ErrorKind | None:
    """The two classes of error on which all drivers agree."""
    if isinstance(error, exc.DataError):
        return ErrorKind.TOO_LARGE
    return ErrorKind.PERMANENT if isinstance(error, exc.IntegrityError) else None


def _of_driver(error: exc.DBAPIError) -> ErrorKind | None:
    """An error that the driver did not get from a server."""
    if isinstance(error, exc.ProgrammingError) and not error.connection_invalidated:
        return ErrorKind.PERMANENT if error.statement else ErrorKind.REFUSED
    return _of_value(error)


def _first_argument(error: exc.DBAPIError) -> object:
    return next(iter(getattr(error.orig, "args", ())), None)


def _failed_to_connect(error: exc.DBAPIError, reasons: Iterable[str]) -> bool:
    return error.statement is None and any(words in str(error.orig) for words in reasons)
