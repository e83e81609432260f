"""A random id that the database holds, so that a message can name it across a failover."""

import contextlib
import secrets
import zlib

import sqlalchemy as sa
from sqlalchemy import exc

from ..models import utcnow
from ..results import Store
from ..runtime import worker_state
from .messages import Address

_KIND = "identity"  # of its row in the adoption table
# The options of a URL that can name a server or a database.
_LOCATING_OPTIONS = ("host", "hostaddr", "port", "dbname", "service", "unix_socket", "odbc_connect")


class DatabaseIdentity:
    """A worker's main process reads the id, and its children find it in shared memory."""

    def __init__(self, store: Store) -> None:
        self._store = store
        url = store.database.engine.url
        options = [url.query.get(name) for name in _LOCATING_OPTIONS]
        location = url.host, url.port, url.database, options, str(store.schema.names.task)
        self._url = zlib.crc32(repr(location).encode())

    def last_known(self) -> Address:
        state = worker_state.shared
        is_known = state.database_id and state.database_url == self._url
        return Address(state.database_id if is_known else None, self._url)

    def read(self) -> Address:
        """Ask the database, and give it an id if it has none."""
        self._store.layout  # noqa: B018 - makes sure that the tables exist
        table, run = self._store.schema.own.adoption, self._store.database.run
        select = sa.select(table.c.last_id).where(table.c.kind == _KIND)
        if (found := run(lambda c: c.scalar(select), is_small=True)) is None:
            # Tables that were made again get the id that outcomes were addressed to.
            new = self.last_known().id or secrets.randbits(52) + 1
            row = {"kind": _KIND, "last_id": new, "date_adopted": utcnow(), "uses_sequence": False}
            with contextlib.suppress(exc.DBAPIError):  # another worker was first, or we may not
                run(lambda c: c.execute(sa.insert(table), row))
            found = run(lambda c: c.scalar(select), is_small=True)
        state = worker_state.shared
        state.database_id, state.database_url = found or 0, self._url
        return self.last_known()
