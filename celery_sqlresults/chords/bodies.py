"""A chord's body: how it is stored, which queue it goes to, and sending it."""

import json
import logging
import re
import zlib
from typing import Any, TypedDict

from celery import Celery
from celery.canvas import Signature, maybe_signature
from celery.exceptions import ChordError
from kombu import Exchange, Queue
from kombu.common import Broadcast
from kombu.exceptions import EncodeError, OperationalError

from ..encoding import Codec
from ..errors import UNREADABLE, reraise_time_limit
from ..runtime import celery_internals
from .headers import first_tasks, task_signatures
from .store import Chord

logger = logging.getLogger(__name__)

# Options for apply_async as plain data, with the queue's definition under "queue".
Route = dict[str, Any]

_SENDER_KEY = "sqlresults"  # in the stored body, beside the signature's own keys
_DESTINATION = ("queue", "exchange", "routing_key")
_QUEUE_OPTIONS = (
    "routing_key",
    "durable",
    "auto_delete",
    "no_declare",
    "queue_arguments",
    "expires",
    "message_ttl",
    "max_length",
    "max_length_bytes",
    "max_priority",
)
# Transport options that divide one broker into several.
_NAMESPACES = ("global_keyprefix", "queue_name_prefix", "data_folder_out")


class Sender(TypedDict):
    """Where the process that opened the chord would have sent the body's first tasks."""

    routes: dict[str, Route]  # by task name
    default: Route | None


class Bodies:
    """Encodes one app's chord bodies, and routes and sends them."""

    def __init__(self, app: Celery) -> None:
        self._app = app
        conf = app.conf
        address = re.sub(r"(?<=://)[^;]*@", "", str(conf.broker_write_url))  # less the password
        namespaces = [(conf.broker_transport_options or {}).get(name) for name in _NAMESPACES]
        described = json.dumps([address, conf.task_default_queue, namespaces], default=str)
        # Ends a chord's body_task column, to say which broker's workers should sweep it.
        self.mark = f" @{zlib.crc32(described.encode()):08x}"

    def columns(self, body: Signature) -> Chord:
        """The body's part of a new chord's row."""
        names = {task["task"] for task in first_tasks(body)}
        sender: Sender = {
            "routes": {name: route for name in names if (route := self._route(name))},
            "default": self._default_route(),
        }
        stored = {**body, _SENDER_KEY: sender}
        try:
            codec = self._codec(self._app.conf.task_serializer)
            payload = codec.dumps(stored)
        except EncodeError:  # the header's tasks, which carry the body, may be sent as pickles
            codec = self._codec("pickle")
            payload = codec.dumps(stored)
        name = next(task_signatures(body), body)["task"]
        return {"body": payload, "content_type": codec.content_type, "body_task": name + self.mark}

    def load(
        self, chord: Chord, carried: Signature | None = None
    ) -> tuple[Signature, Sender | None]:
        """The body that a member `carried`, or else the stored one, and its sender's routes."""
        try:
            stored = self._codec().loads(chord["body"], chord["content_type"])
        except UNREADABLE:
            if not carried:
                raise
            stored = {}
        sender = stored.pop(_SENDER_KEY, None)
        return maybe_signature(carried or stored, app=self._app), sender

    def _codec(self, serializer: str = "json") -> Codec:
        # A body is a task message that has yet to be sent, and is trusted as one.
        return Codec(self._app, serializer, self._app.conf.accept_content)

    def _set_routes(self, body: Signature, sender: Sender) -> None:
        """Give the body's first tasks a destination, where this worker's own would be wrong.

        The sender's route comes first, then this worker's, then this worker's default queue if it
        has the task's code, and last the sender's default queue.
        """
        for task in first_tasks(body):
            name, options = task["task"], task["options"]
            if task.get("subtask_type") or any(options.get(key) for key in _DESTINATION):
                continue
            route, own_route = sender["routes"].get(name), self._route(name)
            if not (route or own_route or name in self._app.tasks):
                route = sender["default"]
            # If both agree, Celery routes it as usual, and a router function gets the arguments.
            if route and route != own_route:
                options.update(route | options, queue=self._queue(route.get("queue")))

    def _route(self, name: str) -> Route | None:
        """This app's route for a task, asked for without arguments, as db+ asks."""
        router, task = self._app.amqp.router, self._app.tasks.get(name)
        try:
            found = router.lookup_route(name, (), {}, {}, task) or {}
            options = router.expand_destination(found if isinstance(found, str) else dict(found))
            if queue := getattr(task, "queue", None):
                options |= router.expand_destination({"queue": queue})
        except Exception as error:  # a router function may need the arguments
            reraise_time_limit(error)
            logger.debug("Task %s has no route without its arguments: %r", name, error)
            return None
        queue, exchange = options.get("queue"), options.get("exchange")
        if isinstance(queue, Broadcast) or not any(map(options.get, _DESTINATION)):
            return None
        route = {key: value for key, value in options.items() if isinstance(value, str | int)}
        if isinstance(exchange, Exchange):
            route |= {"exchange": exchange.name, "exchange_type": exchange.type}
        return route | {"queue": queue and _definition(queue)}

    def _default_route(self) -> Route | None:
        try:
            return {"queue": _definition(self._app.amqp.queues[self._app.conf.task_default_queue])}
        except KeyError:  # task_queues lacks it, and missing queues are not created
            return None

    def _queue(self, definition: dict[str, Any] | None) -> Queue | str | None:
        if definition is None:
            return None
        if definition["name"] in self._app.amqp.queues:
            return str(definition["name"])
        # A broker refuses to declare a queue again with other arguments, so use the sender's.
        exchange = Exchange(definition["exchange"], definition["exchange_type"])
        return Queue(**definition | {"exchange": exchange})

    def send(self, body: Signature, values: list[object], sender: Sender | None) -> None:
        """Raises OperationalError if it should be tried later, and ChordError if never."""
        if sender:
            self._set_routes(body, sender)
        for is_last_try in (False, True):
            try:
                celery_internals.publish_with_retry(self._app, body.delay, values)
                return
            except Exception as error:
                reraise_time_limit(error)
                is_brokers = isinstance(error, OperationalError)
                # A broker that refuses a message looks like one that is down, but takes others.
                if is_brokers and self._is_broker_down():
                    raise
                if is_last_try or not is_brokers:
                    raise ChordError(f"Callback error: {error!r}") from error

    def _is_broker_down(self) -> bool:
        """Tries it with a built-in task that does nothing."""
        try:
            self._app.send_task("celery.accumulate", ignore_result=True, add_to_parent=False)
        except Exception as error:  # each transport has errors of its own
            reraise_time_limit(error)
            return isinstance(error, OperationalError)
        return False


def _definition(queue: Queue) -> dict[str, Any]:
    exchange = queue.exchange or Exchange("")
    return {
        "name": queue.name,
        "exchange": exchange.name,
        "exchange_type": exchange.type,
        **{key: getattr(queue, key) for key in _QUEUE_OPTIONS},
    }
