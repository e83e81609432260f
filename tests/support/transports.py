"""The ways in which a fleet can use a broker, by name, each with queues of the fleet's own."""

import atexit
import contextlib
import fcntl
import functools
import os
import tempfile
import uuid
from pathlib import Path
from types import MappingProxyType

import amqp
import kombu

from examples import folder_broker

from .broker import QUORUM_SETTINGS, Moto, RabbitMQ, rabbitmq_url
from .databases import RABBITMQ, REDIS, is_listening, require


@functools.cache
def _rabbitmq4_port():
    """One server for all the processes of a test run, since starting it takes 7 s of CPU."""
    require(RabbitMQ.available(), "RabbitMQ 4 (TEST_RABBITMQ4)")
    run = os.environ.get("PYTEST_XDIST_TESTRUNUID") or uuid.uuid4().hex
    path = Path(tempfile.gettempdir(), f"sqlresults-rabbitmq-{run}")
    with open(path, "a+") as record:
        fcntl.flock(record, fcntl.LOCK_EX)
        if not path.read_text():
            # It is closed when this process exits, which xdist delays until every test has run.
            server = RabbitMQ().__enter__()
            atexit.register(path.unlink)
            record.write(str(server.port))
            record.flush()
        return int(path.read_text())


@functools.cache
def _moto():
    require(Moto.available(), "moto")
    server = Moto().__enter__()  # it is closed when this process exits
    os.environ.update(server.client_environment)  # for this process and the workers it starts
    return server


class Transport:
    """A fleet's settings for one broker, and what an operator can do there."""

    def __init__(self, folder):
        self.queue = f"sqlresults-{uuid.uuid4().hex}"
        self.conf = self._settings(folder)

    def provide(self, queue):
        """Make a queue that the app may not make for itself."""

    def count(self, app, queue):
        """How many messages wait in a queue."""
        with app.connection_for_write() as connection:
            return connection.default_channel.queue_declare(queue).message_count

    def clean_up(self, queues):
        """Remove what the fleet left on a server that outlives it."""


class Folder(Transport):
    """Files in a folder."""

    def _settings(self, folder):
        (path := folder / "broker").mkdir()
        return folder_broker.settings(path)


class SharedRedis(Transport):
    """The machine's Redis."""

    def _settings(self, _):
        require(is_listening(REDIS), "Redis")
        options = {"global_keyprefix": f"{self.queue}:", "polling_interval": 0.2}
        return {"broker_url": REDIS, "broker_transport_options": options}

    def clean_up(self, queues):
        import redis

        with redis.Redis.from_url(REDIS) as client:
            for key in client.scan_iter(f"{self.queue}:*", 1000):
                client.delete(key)


class SharedRabbitMQ(Transport):
    """The machine's RabbitMQ."""

    def _url(self):
        require(is_listening(RABBITMQ), "RabbitMQ")
        return RABBITMQ

    def _settings(self, _):
        self.operator_url = self._url()
        return {
            "broker_url": self.operator_url,
            "task_default_queue": self.queue,
            "worker_enable_remote_control": False,
        }

    def count(self, app, queue):
        with kombu.Connection(self.operator_url) as connection:
            try:
                return connection.default_channel.queue_declare(queue, passive=True).message_count
            except amqp.NotFound:
                return 0

    def clean_up(self, queues):
        with kombu.Connection(self.operator_url) as connection:
            connection.default_channel.exchange_delete(self.queue)
            for queue in queues:
                connection.default_channel.queue_delete(queue)


class Classic(SharedRabbitMQ):
    """RabbitMQ 4 with classic queues."""

    vhost = "classic"

    def _url(self, user="operator"):
        return rabbitmq_url(_rabbitmq4_port(), self.vhost, user)


class Quorum(Classic):
    """RabbitMQ 4 with default_queue_type = quorum."""

    vhost = "quorum"

    def _settings(self, folder):
        return super()._settings(folder) | QUORUM_SETTINGS


class QuorumTwoDeliveries(Quorum):
    """Quorum queues that drop a message after two returns, and not the usual twenty."""

    def _settings(self, folder):
        self.queue = f"two-deliveries-{self.queue}"
        return super()._settings(folder)


class Restricted(Classic):
    """RabbitMQ 4, as a user who may configure only Celery's own names."""

    vhost = "restricted"

    def _settings(self, folder):
        return super()._settings(folder) | {"broker_url": self._url("app")}

    def provide(self, queue):
        with kombu.Connection(self.operator_url) as connection:
            connection.default_channel.queue_declare(queue, durable=True, auto_delete=False)


class Sqs(Transport):
    """SQS, where the app makes its own queues."""

    options = MappingProxyType({"wait_time_seconds": 1})
    suffix = ""

    def _settings(self, _):
        self.queue += self.suffix
        options = {"is_secure": False, "region": "us-east-1", "polling_interval": 0.2}
        return {
            "broker_url": _moto().url,
            "broker_transport_options": options | self.options,
            "task_default_queue": self.queue,
            "worker_enable_remote_control": False,
        }


class SqsFifo(Sqs):
    """SQS, where every queue that the app makes is FIFO."""

    options = MappingProxyType(Sqs.options | {"sqs-creation-attributes": {"FifoQueue": "true"}})
    suffix = ".fifo"


class SqsLongPolling(Sqs):
    """SQS with the longest wait that it allows."""

    options = MappingProxyType({"wait_time_seconds": 20})


class SqsPredefined(Sqs):
    """SQS with predefined_queues."""

    def _settings(self, folder):
        self._predefined = {}
        self.provide(self.queue)
        settings = super()._settings(folder)
        settings["broker_transport_options"]["predefined_queues"] = self._predefined
        return settings

    def provide(self, queue):
        import boto3

        name = queue.replace(".", "-")  # as kombu spells it
        endpoint = _moto().endpoint
        with contextlib.closing(boto3.Session().client("sqs", endpoint_url=endpoint)) as client:
            self._predefined[name] = {"url": client.create_queue(QueueName=name)["QueueUrl"]}


class SqlAlchemy(Transport):
    """Kombu's SQLAlchemy transport, on SQLite."""

    def _settings(self, folder):
        url = f"sqla+sqlite:///{folder / 'broker.db'}"
        # Processes that start together would race to make the tables and the queue.
        with kombu.Connection(url) as connection:
            connection.default_channel.queue_declare("celery")
        return {"broker_url": url, "worker_enable_remote_control": False}


TRANSPORTS = {
    "folder": Folder,
    "redis": SharedRedis,
    "rabbitmq": SharedRabbitMQ,
    "classic": Classic,
    "quorum": Quorum,
    "quorum-two-deliveries": QuorumTwoDeliveries,
    "restricted": Restricted,
    "sqs": Sqs,
    "sqs-fifo": SqsFifo,
    "sqs-long-polling": SqsLongPolling,
    "sqs-predefined": SqsPredefined,
    "sqlalchemy": SqlAlchemy,
}
