"""Database URLs: tidying what people type, choosing a driver, hiding passwords."""

import re
from collections.abc import Mapping
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote, unquote_plus

from celery.exceptions import ImproperlyConfigured
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from .names import Names
from .values import trimmed

# SQLAlchemy's name for the driver -> (its module, our extra), in order of preference.
_MYSQL = {"mysqldb": ("MySQLdb", "mysqlclient"), "pymysql": ("pymysql", "pymysql")}
_DRIVERS = {
    "postgresql": {"psycopg": ("psycopg", "psycopg"), "psycopg2": ("psycopg2", "psycopg2")},
    "mysql": _MYSQL,
    "mariadb": _MYSQL,
}
_SECRET = re.compile(r"pass(?!file)|pwd|secret|token", re.IGNORECASE)
_MASK = "**"
_DATABASES = ("postgres", "postgresql", "mysql", "mariadb", "sqlite", "mssql", "oracle")
# What follows the @ that SQLAlchemy takes to end the password.
_AFTER_PASSWORD = re.compile(r"[^:]*://[^:/]*:[^@]*@(.*)", re.DOTALL)
# A URL with no password and an @ in its query. SQLAlchemy reads the port as a password's start.
_AT_SIGN_AFTER_PORT = re.compile(r"[^:]*://[^/]*:\d+/[^@]*\?\w+=[^@]*@[^/]*$")
_SSL_MODES = ("DISABLED", "PREFERRED", "REQUIRED", "VERIFY_CA", "VERIFY_IDENTITY")
# PostgreSQL's words for the same modes, which people also put in MySQL's URLs.
_LIBPQ_MODES = dict(
    zip(("DISABLE", "PREFER", "REQUIRE", "VERIFY_CA", "VERIFY_FULL"), _SSL_MODES, strict=True)
)


def tidy(url: str | URL | None) -> str:
    """The URL as SQLAlchemy spells it, or "" if there is none."""
    if isinstance(url, URL):
        url = url.render_as_string(hide_password=False)
    text = re.sub(r"^(sqlresults|db|database)(\+|://$)", "", trimmed(str(url or "")))
    text = re.sub(r"^[\w+]+(?=://)", lambda scheme: scheme[0].lower(), text)
    return re.sub(r"^postgres(?=[+:])", "postgresql", text)


def resolve(text: str) -> URL:
    """Parse a tidy URL and name an installed driver in it. No error repeats the URL."""
    if _has_stray_at_sign(text):
        raise ImproperlyConfigured(
            "The result backend's URL has an @ that does not end the password. Write each @ in "
            "the password, or after the host, as %40."
        )
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        raise ImproperlyConfigured(
            "The result backend's URL cannot be parsed. It should look like "
            "sqlresults+postgresql://user:password@host:5432/database."
        ) from None
    url = _with_ssl_mode(_with_driver(url))
    try:
        asynchronous = url.get_dialect().is_async
    except ArgumentError:
        raise ImproperlyConfigured(
            f"SQLAlchemy knows no database or driver called {url.drivername!r}."
        ) from None
    if asynchronous:
        raise ImproperlyConfigured(
            f"{url.drivername} is an asyncio driver, and the result backend needs a blocking "
            f"one. Start the URL with sqlresults+{url.get_backend_name()}://."
        )
    return url


def _has_stray_at_sign(text: str) -> bool:
    """Whether SQLAlchemy would take part of a password for the host, the database or an option."""
    if _AT_SIGN_AFTER_PORT.match(text):
        return True
    rest = found[1] if (found := _AFTER_PASSWORD.match(text)) else ""
    if "@" not in rest:
        return False
    # In an option's value an @ is harmless, unless a host and a database might follow it.
    options = re.fullmatch(r"[^@?]*/[^@?]*\?(.*)", rest, re.DOTALL)
    return not options or not all(
        re.fullmatch(r"[^@]*|[a-z][\w-]{2,}=[^/:]*|[\w-]+=/.*", option)
        for option in options[1].split("&")
    )


def _with_ssl_mode(url: URL) -> URL:
    """Translate the mysql client's ssl-mode, which hosting providers put in URLs, for a driver."""
    driver = url.drivername.partition("+")[2]
    if driver not in _MYSQL:
        return url
    query = {re.sub(r"(?i)^ssl-", "ssl_", key): value for key, value in url.query.items()}
    keys = [key for key in query if key.lower() in ("ssl_mode", "sslmode")]
    if not keys:
        return url.set(query=query)
    mode = str([query.pop(key) for key in keys][-1]).upper().replace("-", "_")
    mode = _LIBPQ_MODES.get(mode, mode)
    if mode not in _SSL_MODES:
        raise ImproperlyConfigured(f"The URL's ssl-mode must be one of {', '.join(_SSL_MODES)}.")
    if mode.startswith("VERIFY") and "ssl_ca" not in query:
        raise ImproperlyConfigured(f"ssl-mode={mode} needs ssl-ca=<file> in the URL too.")
    if driver == "mysqldb":
        query["ssl_mode"] = mode
    elif mode == "DISABLED":
        query["ssl_disabled"] = "1"
    elif mode != "PREFERRED":
        if version("pymysql").startswith(("0.", "1.0.", "1.1.")):  # they fall back to plain text
            raise ImproperlyConfigured(f"ssl-mode={mode} needs PyMySQL 1.2 or later.")
        query["ssl_check_hostname"] = str(mode == "VERIFY_IDENTITY")
    return url.set(query=query)


def why_unknown(result_backend: str, error: Exception) -> str:
    """A message to replace Celery's for an unknown backend, since that one quotes the password."""
    found = re.match(r"(\w+)(\+\w+)?://", result_backend)
    if found and found[1].lower() in _DATABASES:
        return f"The result backend's URL lacks its prefix: start it with sqlresults+{found[0]}."
    if found := re.match(r"([\w.]+[.:]\w+)\+[\w+]+://", result_backend):
        return f"The result backend {found[1]} cannot be imported: {error}"
    return (
        "Celery knows no such result backend. The URL must start with sqlresults+, in lower case "
        "and with no space or quote before it, as in sqlresults+postgresql://host/database."
    )


def require_database(url: URL, engine_options: Mapping[str, object], names: Names) -> None:
    """Refuse a MySQL URL that names no database anywhere. The other servers have a default."""
    given = engine_options.get("connect_args")
    option_names = {*url.query, *engine_options, *(given if isinstance(given, Mapping) else ())}
    if _DRIVERS.get(url.get_backend_name()) is _MYSQL and not (
        url.database
        or (names.schema and names.group_schema)
        or option_names & {"database", "db", "creator", "init_command", "read_default_file"}
    ):
        raise ImproperlyConfigured(
            "The result backend's URL names no database. Put one after the host, as in "
            "sqlresults+mysql://user:password@host/database."
        )


def sqlite_file(url: URL) -> Path | None:
    """The database's file. None for one in memory, and for any other kind of database."""
    if url.get_backend_name() != "sqlite" or url.database in (None, "", ":memory:"):
        return None
    if "uri" not in url.query:
        return Path(str(url.database)).absolute()
    in_memory = url.query.get("mode") == "memory" or "vfs" in url.query
    path = unquote(re.sub(r"^file:(//[^/]*)?", "", str(url.database)))
    return None if in_memory or path == ":memory:" else Path(path).absolute()


def _with_driver(url: URL) -> URL:
    """Name the first installed driver, of those that the URL allows."""
    database, _, named = url.drivername.partition("+")
    known = _DRIVERS.get(database, {})
    candidates = {driver: each for driver, each in known.items() if named in ("", driver)}
    for driver, (module, _) in candidates.items():
        if find_spec(module):
            return url.set(drivername=f"{database}+{driver}")
    if candidates:
        extras = " or ".join(f"'celery-sqlresults[{extra}]'" for _, extra in candidates.values())
        raise ImproperlyConfigured(
            f"No driver for {url.drivername} is installed: pip install {extras}."
        )
    return url


def masked(text: str) -> str:
    """The URL with its password hidden, and those in its query and in an ODBC string."""
    password = "(?s:.*)" if _has_stray_at_sign(text) else "[^@]*"
    text = re.sub(rf"^([\w+]+://[^:/]*:){password}@", rf"\g<1>{_MASK}@", text)
    return re.sub(r"(?<=[?&])([^=&]+)=([^&]*)", _masked_parameter, text)


def _masked_parameter(match: re.Match[str]) -> str:
    key, value = match.groups()
    # A value that is itself a connection string is hidden whole: it has its own quoting.
    named = key + "".join(re.findall(r"\w+\s*=", unquote_plus(value)))
    return f"{key}={_MASK}" if _SECRET.search(unquote_plus(named)) else match[0]
