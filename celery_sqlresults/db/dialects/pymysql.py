"""Connecting with PyMySQL, and the only uses of its undocumented names. Checked on 1.1 and 1.2.

PyMySQL builds a TLS context for each connection, and loads all the system's certificates into it.
Here one context serves all of an engine's connections.
"""

import importlib
import os
from collections.abc import Callable

from .generic import Connection, Options


class PyMySQLConnector:
    """Opens connections that share a TLS context, with a timeout on the handshake."""

    def __init__(self) -> None:
        self._cached: tuple[object, object] | None = None

    def connect(self, connect: Callable[..., Connection], given: Options) -> Connection:
        # Its connect timeout stops short of the handshake, so that gets a read timeout.
        connection = self._open(connect, {"read_timeout": given.get("connect_timeout")} | given)
        del connection._read_timeout  # raises if the name has gone
        connection._read_timeout = given.get("read_timeout")
        return connection

    def _open(self, connect: Callable[..., Connection], given: Options) -> Connection:
        tls = {name: value for name, value in given.items() if name.startswith("ssl")}
        reads_file = any(name.startswith("read_default") for name in given)
        if reads_file or tls.get("ssl_disabled") or (context := self._context(tls)) is None:
            return connect(**given)
        others = {name: value for name, value in given.items() if name not in tls}
        if any(tls.values()):
            # Required TLS rests on the public argument alone, so no renaming can make it optional.
            return connect(**others, ssl=context)
        # There is no argument for a context that is used only if the server offers TLS.
        connection = connect(**others | {"ssl_disabled": True, "defer_connect": True})
        connection.ssl, connection.ctx = True, context
        connection.connect()
        return connection

    def _context(self, tls: Options) -> object:
        """The one that PyMySQL makes of these options, for a connection that is never opened."""
        options = tls | tls["ssl"] if isinstance(tls.get("ssl"), dict) else tls
        files = (each for each in options.values() if isinstance(each, str | os.PathLike))
        key = options, [os.stat(each).st_mtime_ns for each in files if os.path.exists(each)]
        if self._cached is None or self._cached[0] != key:  # a certificate may have been renewed
            connections = importlib.import_module("pymysql.connections")
            model = connections.Connection(**tls, defer_connect=True)
            self._cached = key, model.ctx if model.ssl else None
        return self._cached[1]
