"""The socket under a driver's connection, which few drivers show."""

import contextlib
import os
import socket
import struct
import sys
from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

# A peer that has gone silent is given up on after 10 + 3 x 5 seconds.
KEEPALIVE_IDLE_SECONDS = 10
KEEPALIVE_INTERVAL_SECONDS = 5
KEEPALIVE_COUNT = 3
SILENCE_MS = (KEEPALIVE_IDLE_SECONDS + KEEPALIVE_INTERVAL_SECONDS * KEEPALIVE_COUNT) * 1000

# Where the drivers that are written in Python keep it, by their package. These names are private,
# and were checked on PyMySQL 1.1 and 1.2, pg8000 1.31, CyMySQL 1.1 and Connector/Python 26.
_SOCKET_OF = {
    "pymysql": attrgetter("_sock"),
    "pg8000": attrgetter("_usock"),
    "cymysql": attrgetter("socket._sock"),
    "mysql": attrgetter("_socket.sock"),
}


def _package(connection: object) -> str:
    """By way of the base classes, since the connection may be a subclass or a tracer's proxy."""
    packages = (each.__module__.partition(".")[0] for each in connection.__class__.__mro__)
    return next((each for each in packages if each in (*_SOCKET_OF, "mariadb")), "")


def python_socket(connection: object) -> socket.socket | None:
    socket_of = _SOCKET_OF.get(_package(connection))
    return socket_of(connection) if socket_of else None


def fileno(connection: object) -> int | None:
    number: int = -1
    if (found := python_socket(connection)) is not None:
        number = found.fileno()
    elif _package(connection) == "mariadb":
        number = attrgetter("_get_socket")(connection)()  # its `socket` would close it twice
    elif hasattr(connection, "fileno") and not getattr(connection, "closed", False):
        number = connection.fileno()
    return number if number >= 0 else None


class Descriptor(NamedTuple):
    """A socket's file descriptor, with its inode to tell when the number has been reused."""

    number: int
    inode: int

    def fileno(self) -> int | None:
        """None once the socket has been closed, even if another file has its number."""
        return self.number if _inode(self.number) == self.inode else None


def descriptor(connection: object) -> Descriptor | None:
    number = fileno(connection)
    return (
        None if number is None or (inode := _inode(number)) is None else Descriptor(number, inode)
    )


def _inode(number: int) -> int | None:
    try:
        return os.fstat(number).st_ino
    except OSError:
        return None


def lift_timeout(connection: object) -> None:
    """For drivers that would apply their connect timeout to every statement."""
    if (found := python_socket(connection)) is not None:
        found.settimeout(None)


def is_unanswered(number: int | None) -> bool:
    """Whether a TCP socket has received nothing since it last sent, over a second ago."""
    if number is None or sys.platform != "linux":
        return False
    with _borrowed(number) as borrowed:
        if borrowed.family == socket.AF_UNIX:
            return False
        info = borrowed.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 56)
    # tcpi_last_data_sent and tcpi_last_data_recv, in milliseconds ago
    sent, received = struct.unpack_from("I4xI", info, 44)
    return bool(1000 < sent <= received)


@contextlib.contextmanager
def _borrowed(number: int) -> Iterator[socket.SocketType]:
    # The bare class, because gevent's would make the driver's socket non-blocking.
    borrowed = socket.SocketType(fileno=number)
    try:
        yield borrowed
    finally:
        borrowed.detach()


def keep_alive(connection: object) -> None:
    """For drivers that have no options for this. The system's default is two hours."""
    options = {
        "TCP_KEEPIDLE": KEEPALIVE_IDLE_SECONDS,
        "TCP_KEEPINTVL": KEEPALIVE_INTERVAL_SECONDS,
        "TCP_KEEPCNT": KEEPALIVE_COUNT,
        "TCP_USER_TIMEOUT": SILENCE_MS,
    }
    if os.name != "posix" or (number := fileno(connection)) is None:
        return
    with _borrowed(number) as borrowed:
        if borrowed.family != socket.AF_UNIX:
            borrowed.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in options.items():
                if hasattr(socket, name):
                    borrowed.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
