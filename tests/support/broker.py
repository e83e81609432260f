"""Private brokers on loopback: Redis, RabbitMQ 4, and moto as SQS."""

import importlib.util
import json
import os
import socket
import sys

import kombu
import redis

from .servers import HOST, Server, free_port

# What Celery asks of an app whose queues are quorum queues.
QUORUM_SETTINGS = {
    "task_default_queue_type": "quorum",
    "task_default_exchange_type": "topic",
    "broker_transport_options": {"confirm_publish": True},
    "broker_native_delayed_delivery_queue_type": "classic",  # 28 queues, which start quicker so
}


def _accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


class Redis(Server):
    """Redis. Arguments are options of redis-server."""

    binaries = ("redis-server",)

    def __init__(self, *options):
        super().__init__({})
        self._options = options
        self.url = f"redis://{HOST}:{self.port}/0"

    def _initialize(self):
        pass

    def _command(self):
        return ["redis-server", "--bind", HOST, "--port", self.port, "--save", "", *self._options]

    def _ready(self):
        try:
            with redis.Redis.from_url(self.url) as client:
                return client.ping()
        except redis.ConnectionError:
            return False


def rabbitmq_url(port, vhost, user="operator"):
    return f"amqp://{user}:{user}@{HOST}:{port}/{vhost}"


def _rabbitmq_folder():
    return os.environ.get("TEST_RABBITMQ4", "/var/tmp/celery-sqlresults-servers/rabbitmq/bin")


class _Epmd(Server):
    """Erlang's port mapper. Left to itself, RabbitMQ would start one that outlives it."""

    binaries = ("epmd",)
    folder = staticmethod(_rabbitmq_folder)

    def _initialize(self):
        pass

    def _command(self):
        return ["epmd", "-address", HOST, "-port", self.port]

    def _ready(self):
        return _accepts(self.port)


class RabbitMQ(Server):
    """RabbitMQ 4, from the folder in TEST_RABBITMQ4. Keyword arguments are lines of its settings.

    The virtual host `quorum` makes quorum queues by default, and `classic` and `restricted` do not.
    The user `operator` may do anything, and `app` may configure only Celery's own names.
    """

    binaries = ("rabbitmq-server", "erl")
    folder = staticmethod(_rabbitmq_folder)
    start_seconds = 160
    _CELERYS_NAMES = r"^(celery|sqlresults-[0-9a-f]+|celeryev.*|.*\.pidbox|amq\.gen.*)$"

    def __init__(self, **settings):
        super().__init__(settings)
        self._epmd = _Epmd({})
        self._distribution_port = free_port()

    def close(self):
        super().close()
        self._epmd.close()

    def _initialize(self):
        self._epmd.create()
        self._epmd.start()
        types = {"classic": "classic", "quorum": "quorum", "restricted": "classic"}
        rights = [("operator", vhost, ".*") for vhost in types]
        rights.append(("app", "restricted", self._CELERYS_NAMES))
        definitions = {
            "users": [{"name": name, "password": name, "tags": []} for name in ("operator", "app")],
            "vhosts": [
                {"name": name, "metadata": {"default_queue_type": queue_type}}
                for name, queue_type in types.items()
            ],
            "permissions": [
                {"user": user, "vhost": vhost, "configure": names, "write": ".*", "read": ".*"}
                for user, vhost, names in rights
            ],
            "policies": [
                {
                    "name": "two-deliveries",
                    "vhost": "quorum",
                    "pattern": "^two-deliveries-",
                    "definition": {"delivery-limit": 2},
                    "apply-to": "queues",
                    "priority": 0,
                }
            ],
        }
        settings = {
            "listeners.tcp.1": f"{HOST}:{self.port}",
            "distribution.listener.interface": HOST,
            "load_definitions": self._write("definitions.json", json.dumps(definitions)),
            "log.console": "true",
            "log.file": "false",
            **self.settings,
        }
        self._write("rabbitmq.conf", "".join(f"{k} = {v}\n" for k, v in settings.items()))
        self._write("plugins", "[].\n")

    def _environment(self):
        return {
            "PATH": os.pathsep.join([self.folder(), *os.get_exec_path()]),
            "LC_ALL": "C.UTF-8",
            "ERL_EPMD_ADDRESS": HOST,
            "ERL_EPMD_PORT": str(self._epmd.port),
            # For every Erlang process that it starts: loopback only, one scheduler, no spinning.
            "ERL_AFLAGS": "-kernel inet_dist_use_interface {127,0,0,1} +S 1:1"
            " +sbwt none +sbwtdcpu none +sbwtdio none",
            "ERL_CRASH_DUMP_SECONDS": "0",
            "RABBITMQ_NODENAME": f"rabbit{self.port}@localhost",
            "RABBITMQ_DIST_PORT": str(self._distribution_port),
            "RABBITMQ_CONFIG_FILE": str(self.directory / "rabbitmq.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(self.directory / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(self.data),
            "RABBITMQ_LOG_BASE": str(self.directory),
        }

    def _command(self):
        return ["rabbitmq-server"]

    def _ready(self):
        if not _accepts(self.port):
            return False
        with kombu.Connection(rabbitmq_url(self.port, "quorum")) as connection:
            try:
                connection.connect()
            except (*connection.connection_errors, kombu.exceptions.OperationalError):
                return False
        return True


class Moto(Server):
    """A stand-in for Amazon SQS, which takes any keys."""

    binaries = (os.path.basename(sys.executable),)
    # Only SQS is loaded, which is quicker and needs none of moto's other dependencies.
    _SCRIPT = """
import logging, sys
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import run_simple
logging.getLogger("werkzeug").setLevel(logging.ERROR)
run_simple(sys.argv[1], int(sys.argv[2]), create_backend_app("sqs"), threaded=True)
"""

    def __init__(self):
        super().__init__({})
        self.endpoint = f"http://{HOST}:{self.port}"
        self.url = f"sqs://dummy:dummy@{HOST}:{self.port}"
        # Whatever a client leaves unsaid, it reaches neither AWS nor a metadata service.
        self.client_environment = {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }

    @classmethod
    def folder(cls):
        return os.path.dirname(sys.executable)

    @classmethod
    def available(cls):
        return all(map(importlib.util.find_spec, ("moto", "boto3", "flask_cors")))

    def _identity(self):
        return {}  # another user may not be able to read this Python

    def _environment(self):
        return self.client_environment

    def _initialize(self):
        pass

    def _command(self):
        return [*self.binaries, "-c", self._SCRIPT, HOST, self.port]

    def _ready(self):
        return _accepts(self.port)
