"""One TLS context for all of an engine's PyMySQL connections.

PyMySQL builds one for each attempt to connect, wanted or not, and loads every certificate that the
system trusts into it. Handing it a context instead would turn TLS from preferred into required.
"""

import importlib
import os
from collections.abc import Callable

from .generic import Connection, Options

_TLS_STATE = ("ssl", "ctx", "_ssl_required", "client_flag")


class SharedTLS:
    def __init__(self) -> None:
        self._known: tuple[object, Options] | None = None

    def connect(self, connect: Callable[..., Connection], given: Options) -> Connection:
        if given.get("ssl_disabled") or any(name.startswith("read_default") for name in given):
            return connect(**given)
        state = self._state(given)
        plain = {name: value for name, value in given.items() if not name.startswith("ssl")}
        connection = connect(**plain | {"ssl_disabled": True, "defer_connect": True})
        for name, value in state.items():
            setattr(connection, name, value)
        connection.connect()
        return connection

    def _state(self, given: Options) -> Options:
        """What PyMySQL makes of the options, read from a connection that is never opened."""
        tls = {name: value for name, value in given.items() if name.startswith("ssl")}
        if isinstance(tls.get("ssl"), dict):
            tls |= tls.pop("ssl")
        files = (each for each in tls.values() if isinstance(each, str | os.PathLike))
        key = tls, [os.stat(each).st_mtime_ns for each in files if os.path.exists(each)]
        if self._known is None or self._known[0] != key:  # a certificate may have been renewed
            connections = importlib.import_module("pymysql.connections")
            model = vars(connections.Connection(**given | {"defer_connect": True}))
            self._known = key, {name: model[name] for name in _TLS_STATE if name in model}
        return self._known[1]
