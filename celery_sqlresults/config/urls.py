"""Database URLs: tidying what people type, choosing a driver, hiding passwords."""

import re
from importlib.util import find_spec
from urllib.parse import unquote_plus

from celery.exceptions import ImproperlyConfigured
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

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


def tidy(url: str | URL | None) -> str:
    """The URL as SQLAlchemy spells it, or "" if there is none."""
    if isinstance(url, URL):
        url = url.render_as_string(hide_password=False)
    text = re.sub(r"^(sqlresults|db|database)(\+|://$)", "", trimmed(str(url or "")))
    text = re.sub(r"^[\w+]+(?=://)", lambda scheme: scheme[0].lower(), text)
    return re.sub(r"^postgres(?=[+:])", "postgresql", text)


def resolve(text: str) -> URL:
    """Parse a tidy URL and name an installed driver in it. No error repeats the URL."""
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        raise ImproperlyConfigured(
            "The result backend's URL cannot be parsed. It should look like "
            "sqlresults+postgresql://user:password@host:5432/database."
        ) from None
    if url.password and "@" in f"{url.host}{url.database}":
        raise ImproperlyConfigured("Write the @ in the result backend's password as %40.")
    url = _with_driver(url)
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


def _with_driver(url: URL) -> URL:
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
    text = re.sub(r"^([\w+]+://[^:/]*:)[^@]*@", rf"\g<1>{_MASK}@", text)
    return re.sub(r"(?<=[?&])([^=&]+)=([^&]*)", _masked_parameter, text)


def _masked_parameter(match: re.Match[str]) -> str:
    key, value = match.groups()
    # A value that is itself a connection string is hidden whole: it has its own quoting.
    named = key + "".join(re.findall(r"\w+\s*=", unquote_plus(value)))
    return f"{key}={_MASK}" if _SECRET.search(unquote_plus(named)) else match[0]
