"""A failed task's call, from its kept message or else from its row, and publishing it again."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from celery import Celery
from celery.app.amqp import task_message
from celery.exceptions import QueueNotFound
from celery.utils.functional import maybe_list
from celery.utils.saferepr import saferepr
from kombu import Producer, serialization
from kombu.common import Broadcast
from kombu.exceptions import ContentDisallowed, DecodeError, EncodeError

from ..encoding import Row
from ..results.filters import fits
from ..results.messages import SENT_ALONE, Message
from ..results.workflows import Step, steps_of

_LINKS = ("callbacks", "errbacks", "chain", "chord")
_UNKNOWN_QUEUE = "its queue is not in task_queues"
_UNFIT = "its arguments no longer fit the task or its serializer"


class Refusal(Exception):
    """Why a task is not sent, in words that can follow "because"."""


class Call:
    """A kept message, decoded if the app would accept it from the broker."""

    def __init__(self, app: Celery, message: Message) -> None:
        self._app = app
        self.message = message
        body, content_type, encoding, self.headers = message.payload
        accept = serialization.prepare_accept_content(app.conf.accept_content)
        try:
            decoded = serialization.loads(body, content_type, encoding, accept=accept)
            self._serializer = serialization.registry.type_to_name[content_type]
            if isinstance(decoded, Mapping):
                self.headers, decoded = _from_protocol_1(self.headers, decoded)
            self._args, self._kwargs, links = decoded
            self.links: dict[str, Any] = dict(links or {})
        except ContentDisallowed:
            raise Refusal(f"its message is {content_type}, which accept_content lacks") from None
        except (DecodeError, KeyError, TypeError, ValueError):
            raise Refusal("its message cannot be decoded by this app") from None

    @property
    def is_linked(self) -> bool:
        """Whether anything follows its success or its failure."""
        return any(self.links.get(name) for name in _LINKS)

    @cached_property
    def later_steps(self) -> list[Step]:
        chain = list(reversed(self.links.get("chain") or ()))
        return list(steps_of([self.links.get("callbacks"), chain, self.links.get("chord")]))

    @property
    def chord_id(self) -> str | None:
        """Of the chord that it is a member of."""
        group_id = self.headers.get("group")
        return str(group_id) if group_id and self.links.get("chord") else None

    def route(self) -> dict[str, Any]:
        """The options that publish to where the message came from."""
        queues, exchange, key = (
            self._app.amqp.queues,
            self.message.exchange,
            self.message.routing_key,
        )
        if not exchange:  # the default exchange, on which the key is the queue's name
            try:
                return {"queue": queues[key], "exchange_type": "direct"}
            except KeyError:
                raise Refusal(_UNKNOWN_QUEUE) from None
        routed = self._app.amqp.router.route({}, self.headers["task"], self._args, self._kwargs)
        bound = [
            queue.exchange if isinstance(queue, Broadcast) else queue
            for queue in [*queues.values(), routed["queue"]]
            if queue.exchange and queue.exchange.name == exchange
        ]
        # Other brokers have no exchanges: kombu routes for them, by what this process declared.
        if not bound and self._app.connection_for_write().transport.driver_type != "amqp":
            raise Refusal("its exchange is not in task_queues")
        # For "direct" Celery would replace an empty key, and the exchange with it.
        return {
            "exchange": exchange,
            "routing_key": key,
            "exchange_type": "topic",
            "declare": bound,
        }

    def publish(self, producer: Producer, masks: Mapping[str, object], *, alone: bool) -> None:
        """With a fresh count of retries and no ETA or expiry; if `alone`, without its workflow."""
        # The row is marked as PENDING, so the outcome must be stored even if it was ignored.
        fresh = {"retries": 0, "eta": None, "expires": None, "ignore_result": False}
        headers, links = {**self.headers, **masks, **fresh}, self.links
        headers.pop(SENT_ALONE, None)
        if alone and self.is_linked:
            headers[SENT_ALONE], links = True, dict.fromkeys(_LINKS)
            if self.chord_id:
                headers |= {"group": None, "group_index": None}
        compression = headers.pop("compression", None)
        event = _sent_event(headers) if self._app.conf.task_send_sent_event else None
        properties = dict(self.message.properties)
        delivery_mode = properties.pop("delivery_mode", None)
        body = self._args, self._kwargs, links
        try:
            self._app.amqp.send_task_message(
                producer,
                headers["task"],
                task_message(headers, properties, body, event),
                serializer=self._serializer,
                compression=compression,
                delivery_mode=delivery_mode,
                **self.route(),
            )
        except EncodeError:
            raise Refusal(_UNFIT) from None

    def publish_next(self, result: object) -> None:
        """Send its callbacks and the next step of its chain, as a worker does after a success."""
        task_id, chain = self.headers["id"], self.links.get("chain")
        options = {"parent_id": task_id, "root_id": self.headers.get("root_id") or task_id}
        for callback in maybe_list(self.links.get("callbacks")) or ():
            self._app.signature(callback).apply_async((result,), **options)
        if chain:
            self._app.signature(chain[-1]).apply_async((result,), chain=chain[:-1], **options)


def _from_protocol_1(
    headers: Mapping[str, Any], body: Mapping[str, Any]
) -> tuple[dict[str, Any], object]:
    """It has in its body what protocol 2 has in its headers."""
    fields = {k: v for k, v in body.items() if k not in ("args", "kwargs", *_LINKS)}
    links = {name: body.get(name) for name in _LINKS}
    args, kwargs = body.get("args") or (), body.get("kwargs") or {}
    fields |= {"argsrepr": saferepr(args), "kwargsrepr": saferepr(kwargs)}
    fields["group"] = body.get("group") or body.get("taskset")
    return {**fields, **headers}, (args, kwargs, links)


def _sent_event(headers: Mapping[str, Any]) -> dict[str, object]:
    names = {"uuid": "id", "name": "task", "args": "argsrepr", "kwargs": "kwargsrepr"}
    same = ("root_id", "parent_id", "retries", "eta", "expires")
    return {key: headers.get(names.get(key, key)) for key in (*names, *same)}


def publish_rebuilt(
    app: Celery,
    producer: Producer,
    row: Row,
    args: object,
    kwargs: object,
    masks: Mapping[str, object],
) -> None:
    """For a row without a message: its name, arguments and queue are all that is known."""
    if not (isinstance(args, list | tuple) and isinstance(kwargs, dict)):
        raise Refusal("its arguments were not stored, or cannot be read")
    name = str(row["name"])
    try:
        # The registered task, if there is one, adds its own serializer, priority and limits.
        app.signature(name, args, kwargs).apply_async(
            task_id=row["task_id"],
            parent_id=row.get("parent_id"),
            producer=producer,
            ignore_result=False,
            add_to_parent=False,
            **masks,
            **_destination(app, name, row.get("queue"), args, kwargs),
        )
    except (TypeError, EncodeError):
        raise Refusal(_UNFIT) from None
    except QueueNotFound:
        raise Refusal(_UNKNOWN_QUEUE) from None


def _destination(
    app: Celery, name: str, key: str | None, args: object, kwargs: object
) -> dict[str, str]:
    """What is stored as the queue is the routing key, which as a rule is the queue's name."""
    if key is None:
        return {}
    if key not in app.amqp.queues:
        if app.amqp.router.route({}, name, args, kwargs).get("routing_key") == key:
            return {}
        for queue in app.amqp.queues.values():
            if fits(str(queue.routing_key).replace("#", "*"), key):
                return {"queue": queue.name, "routing_key": key}
    return {"queue": key}
