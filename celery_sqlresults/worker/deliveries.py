"""Keeps each message that a worker receives within reach of the backend, in case its task fails.

No signal will do: Celery reports a revoked, expired or unregistered task to the backend before it
sends one. So the consumer's handler of task messages is wrapped.
"""

import contextlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from celery import bootsteps
from celery.app.task import Context
from kombu.exceptions import KombuError
from kombu.message import Message

from ..results import requests
from ..results.messages import Payload, Properties

Handler = Callable[[Message], object]


def attach(worker: Any) -> None:
    """For a worker that is being built, or one that is running already."""
    if worker.blueprint is None:
        worker.app.steps["consumer"].add(KeepMessages)
        return
    consumer = worker.consumer
    KeepMessages(consumer)
    if (running := consumer.task_consumer) and running.on_message:
        running.on_message = partial(_on_message, consumer, running.on_message)


class KeepMessages(bootsteps.Step):  # type: ignore[misc]
    """Wraps the handler that the consumer creates each time it connects to the broker."""

    def __init__(self, consumer: Any, **options: object) -> None:
        super().__init__(consumer, **options)
        create_handler = consumer.create_task_handler

        def create_task_handler(*args: object, **kwargs: object) -> Handler:
            return partial(_on_message, consumer, create_handler(*args, **kwargs))

        consumer.create_task_handler = create_task_handler


def _on_message(consumer: Any, handle: Handler, message: Message) -> object:
    headers = message.headers
    message.properties = properties = Properties(message.properties)
    properties.payload = Payload(
        message.body, message.content_type, message.content_encoding, headers
    )
    name = headers.get("task") if isinstance(headers, Mapping) else None
    if isinstance(name, str) and name not in consumer.strategies and headers.get("id"):
        correlation_id = properties.setdefault("correlation_id", headers["id"])
        requests.unregistered[str(correlation_id)] = _request_of(message, consumer.hostname)
    return handle(message)


def _request_of(message: Message, hostname: str) -> Context:
    """Celery builds no request for a task whose code the worker lacks."""
    request = Context(
        message.headers,
        hostname=hostname,
        properties=message.properties,
        delivery_info=message.delivery_info,
    )
    # The arguments are only for show, and their classes may be as absent as the task.
    with contextlib.suppress(KombuError, TypeError, ValueError):
        request.args, request.kwargs, _ = message.decode()
    return request
