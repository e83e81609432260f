"""The queue in which the broker keeps outcomes that the database could not take."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import kombu
from celery import Celery

from ..results import Store
from ..runtime import now, worker_state
from . import messages
from .identity import DatabaseIdentity
from .messages import Outcome

# SQS refuses a queue with any of these attributes unless its name ends in ".fifo".
_FIFO_ATTRIBUTES = {
    "FifoQueue",
    "ContentBasedDeduplication",
    "DeduplicationScope",
    "FifoThroughputLimit",
}


class FallbackQueue:
    """Names the queue and connects to it. It holds no tasks, so no task consumer reads it."""

    def __init__(self, app: Celery, store: Store) -> None:
        self.identity = DatabaseIdentity(store)
        self._app = app
        # Not by host, because after an outage the database may come back on another.
        where = f"{store.database.engine.url.database} {store.schema.names.task}"
        self._digest = f"{zlib.crc32(where.encode()):08x}"

    @cached_property
    def broker_type(self) -> str:
        """Such as "amqp", "redis" or "sqs"."""
        return str(self._app.connection_for_write().transport.driver_type)

    @cached_property
    def name(self) -> str:
        """As an operator must spell it."""
        name = f"{self._app.conf.task_default_queue}.sqlresults.{self._digest}"
        if self.broker_type != "sqs":
            return name
        # kombu would add the prefix and replace punctuation in some of its calls, and not in all.
        options = self._app.conf.broker_transport_options
        name = options.get("queue_name_prefix", "") + name
        name = "".join(
            each if each.isalnum() or each in "-_" else "_" for each in name.replace(".", "-")
        )
        is_fifo = _FIFO_ATTRIBUTES & set(options.get("sqs-creation-attributes") or ())
        is_predefined_fifo = f"{name}.fifo" in (options.get("predefined_queues") or ())
        return f"{name}.fifo" if is_fifo or is_predefined_fifo else name

    @contextmanager
    def connect(self) -> Iterator["OpenQueue"]:
        """On a connection of its own, so that it never shares a socket with the main loop."""
        options = {
            "amqp": {"confirm_publish": True},
            # A long poll would take a message on behalf of a process that has meanwhile exited.
            "sqs": {"queue_name_prefix": "", "wait_time_seconds": 1},
        }.get(self.broker_type)
        with self._app.connection_for_write(heartbeat=0, transport_options=options) as connection:
            connection.ensure_connection(
                max_retries=len(connection.alt), interval_start=0, interval_step=0
            )
            yield OpenQueue(self._declare(connection))

    def _declare(self, connection: kombu.Connection) -> kombu.Queue:
        """A queue that exists is taken as it is, since we may have no right to configure it."""
        is_quorum = self._app.conf.task_default_queue_type == "quorum"
        arguments = {"x-queue-type": "quorum"} if is_quorum and self.broker_type == "amqp" else None
        queue = kombu.Queue(self.name, kombu.Exchange(""), self.name, queue_arguments=arguments)
        try:
            queue(connection.default_channel).queue_declare(passive=True)
        except connection.channel_errors:
            queue(connection.default_channel).queue_declare()
        return queue(connection.default_channel)

    def send(self, outcome: Outcome) -> None:
        """Returns once the broker has it."""
        with self.connect() as queue:
            queue.put(messages.encode(outcome, self.identity.last_known()))
        worker_state.shared.last_outage = now()

    def try_out(self) -> None:
        """Write to the queue and read from it, and raise whatever the broker says."""
        with self.connect() as queue:
            queue.put(messages.PROBE)
            if message := queue.get():
                if message.body in (messages.PROBE, messages.PROBE.encode()):
                    message.ack()
                else:
                    queue.put_back(message)


class OpenQueue:
    """The fallback queue on an open channel, with only the calls that every transport has."""

    def __init__(self, queue: kombu.Queue) -> None:
        self._queue = queue
        self._producer = kombu.Producer(queue.channel, auto_declare=False)

    def put(self, body: bytes | str) -> None:
        self._producer.publish(
            body,
            routing_key=self._queue.name,
            content_type="application/json",
            content_encoding="utf-8",
            delivery_mode=2,
        )

    def get(self) -> kombu.Message | None:
        return self._queue.get(no_ack=False)

    def put_back(self, message: kombu.Message) -> None:
        """As a new message, at the back. A requeue would count against its limit of deliveries."""
        self.put(message.body)
        message.ack()
