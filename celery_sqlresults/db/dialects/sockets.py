"""The socket under a driver's connection, which few drivers show."""

import contextlib
import os
import socket
from operator import attrgetter
from typing import NamedTuple

# A peer that has gone silent is given up on after 10 + 3 x 5 seconds.
KEEPALIVE_IDLE, KEEPALIVE_INTERVAL, KEEPALIVE_COUNT = 10, 5, 3
SILENCE_MS = (KEEPALIVE_IDLE + KEEPALIVE_INTERVAL * KEEPALIVE_COUNT) * 1000

# Where the drivers that are written in Python keep it, by their package.
_PLACES = {
    "pymysql": attrgetter("_sock"),
    "pg8000": attrgetter("_usock"),
    "cymysql": attrgetter("socket._sock"),
    "mysql": attrgetter("_socket.sock"),
}


def _package(connection: object) -> str:
    """By way of the base classes, since the connection may be a subclass or a tracer's proxy."""
    packages = (each.__module__.partition(".")[0] for each in connection.__class__.__mro__)
    return next((each for each in packages if each in (*_PLACES, "mariadb")), "")


def python_socket(connection: object) -> socket.socket | None:
    with contextlib.suppress(KeyError, AttributeError):
        found: socket.socket | None = _PLACES[_package(connection)](connection)
        return found
    return None


def fileno(connection: object) -> int | None:
    number: int = -1
    if (found := python_socket(connection)) is not None:
        number = found.fileno()
    elif _package(connection) == "mariadb":
        number = attrgetter("_get_socket")(connection)()  # its `socket` would close it twice
    elif hasattr(connection, "fileno") and not getattr(connection, "closed", False):
        number = connection.fileno()
    return number if number >= 0 else None


class Noted(NamedTuple):
    number: int
    inode: int

    def fileno(self) -> int | None:
        """None once the socket has been closed, even if another file has its number."""
        return self.number if _inode(self.number) == self.inode else None


def note(connection: object) -> Noted | None:
    number = fileno(connection)
    return None if number is None or (inode := _inode(number)) is None else Noted(number, inode)


def _inode(number: int) -> int | None:
    try:
        return os.fstat(number).st_ino
    except OSError:
        return None


def lift_timeout(connection: object) -> None:
    """For drivers that would apply their connect timeout to every statement."""
    if (found := python_socket(connection)) is not None:
        found.settimeout(None)


def keep_alive(connection: object) -> None:
    """For drivers that have no options for this. The system's default is two hours."""
    options = {
        "TCP_KEEPIDLE": KEEPALIVE_IDLE,
        "TCP_KEEPINTVL": KEEPALIVE_INTERVAL,
        "TCP_KEEPCNT": KEEPALIVE_COUNT,
        "TCP_USER_TIMEOUT": SILENCE_MS,
    }
    if os.name != "posix" or (number := fileno(connection)) is None:
        return
    # The bare class: gevent's would make the driver's socket non-blocking.
    borrowed = socket.SocketType(fileno=number)
    try:
        if borrowed.family != socket.AF_UNIX:
            borrowed.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in options.items():
                if hasattr(socket, name):
                    borrowed.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    finally:
        borrowed.detach()
