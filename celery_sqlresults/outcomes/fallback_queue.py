"""The queue in which the broker keeps outcomes. Only our workers read it, so none is swallowed."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import partial

import kombu
from celery import Celery
from kombu.utils import json

from ..config import TableRef
from ..encoding import Row
from ..runtime import Deadline, threads

_PATIENCE = 5.0
_FORMAT = 1


@dataclass
class Outcome:
    row: Row
    date: datetime  # when it came about, in UTC
    is_stored: bool = True  # if not, it is only for its chord
    chord_id: str | None = None
    chord_index: int | None = None

    def __str__(self) -> str:
        return f"{self.row['status']} of task {self.row['task_id']}"


class FallbackQueue:
    def __init__(self, app: Celery, database_name: str | None, table: TableRef) -> None:
        self._app = app
        self.last_needed = -math.inf  # by this process
        # Not by host: after an outage the database may well come back on another.
        digest = zlib.crc32(f"{database_name} {table}".encode())
        name = f"{app.conf.task_default_queue}.sqlresults.{digest:08x}"
        self.queue = kombu.Queue(name, kombu.Exchange(""), name, durable=True)

    @contextmanager
    def connected(self) -> Iterator[kombu.Connection]:
        """A connection of its own, on which a publish returns once the broker has the message."""
        options = {"confirm_publish": True}
        with self._app.connection_for_write(heartbeat=0, transport_options=options) as connection:
            connection.ensure_connection(
                max_retries=len(connection.alt), interval_start=0, interval_step=0
            )
            self.queue(connection).declare()
            yield connection

    def publish(self, connection: kombu.Connection, body: bytes | str) -> None:
        producer = kombu.Producer(connection, auto_declare=False)
        kind = {"content_type": "application/json", "content_encoding": "utf-8"}
        producer.publish(body, routing_key=self.queue.name, delivery_mode=2, **kind)

    def send(self, outcome: Outcome | None) -> None:
        body = json.dumps({"format": _FORMAT, "outcome": outcome and asdict(outcome)})
        threads.call_with_deadline(partial(self._send, body), Deadline(_PATIENCE))

    def _send(self, body: str) -> None:
        with self.connected() as connection:
            self.publish(connection, body)

    def works(self) -> bool:
        """Whether the broker takes a small message."""
        try:
            self.send(None)
        except Exception:  # each transport has errors of its own
            return False
        return True

    @staticmethod
    def read(body: bytes | str) -> Outcome | None:
        """None for a message that only tried the broker."""
        fields = json.loads(body)["outcome"]
        return None if fields is None else Outcome(**fields)
