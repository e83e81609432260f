"""Which broker a chord belongs to, and whether a worker of ours is serving that broker."""

import contextlib
import json
import re
import zlib
from datetime import timedelta

import sqlalchemy as sa
from celery import Celery
from sqlalchemy import exc

from ..models import utcnow
from ..results import Store
from ..runtime import now

# In seconds: between a worker's announcements, how long one holds, and a client's memory of it.
_BEAT, _VALID, _MEMORY = 10.0, 45.0, 2.0
_NAMESPACES = ("global_keyprefix", "queue_name_prefix", "data_folder_out")


class Presence:
    """Workers keep one row of the adoption table fresh for each broker."""

    def __init__(self, app: Celery, store: Store) -> None:
        conf = app.conf
        address = re.sub(r"(?<=://)[^;]*@", "", str(conf.broker_write_url))  # less the password
        options = [(conf.broker_transport_options or {}).get(name) for name in _NAMESPACES]
        described = json.dumps([address, conf.task_default_queue, options], default=str)
        self._broker = f"{zlib.crc32(described.encode()):08x}"
        self._store = store
        self._table = table = store.schema.own.adoption
        self._its_row = table.c.kind == f"w{self._broker}"
        self._seen_until = self._next_beat = 0.0

    def marked(self, task_name: str) -> str:
        """How a chord names its body, so that only this broker's workers sweep it."""
        return f"{task_name} @{self._broker}"

    def has_worker(self) -> bool:
        if now() >= self._seen_until:
            fresh = self._table.c.date_adopted > utcnow() - timedelta(seconds=_VALID)
            if not self._run(sa.select(self._table.c.kind).where(self._its_row, fresh)):
                return False
            self._seen_until = now() + _MEMORY
        return True

    def announce(self) -> None:
        if now() < self._next_beat:
            return
        if not self._run(sa.update(self._table).where(self._its_row).values(date_adopted=utcnow())):
            row = {"kind": f"w{self._broker}", "last_id": 0, "uses_sequence": False}
            with contextlib.suppress(exc.IntegrityError):  # another worker was first
                self._run(sa.insert(self._table).values(date_adopted=utcnow(), **row))
        self._next_beat = now() + _BEAT

    def withdraw(self) -> None:
        """If other workers remain, they will soon say so."""
        if self._next_beat:
            self._next_beat = 0
            self._run(sa.delete(self._table).where(self._its_row))

    def _run(self, statement: sa.Executable) -> bool:
        """Whether it met a row."""

        def run(connection: sa.Connection) -> bool:
            result = connection.execute(statement)
            return bool(result.all() if result.returns_rows else result.rowcount)

        self._store.layout  # noqa: B018 - makes sure that the tables exist
        return self._store.database.run(run)
