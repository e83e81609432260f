"""A chord's body: kept as bytes, and sent to a broker that may be down or may refuse it."""

from collections.abc import Callable

from celery import Celery
from celery.canvas import Signature, maybe_signature
from celery.exceptions import ChordError
from kombu.exceptions import EncodeError, OperationalError

from ..encoding import Codec
from ..errors import reraise_time_limit
from .store import Chord


class Bodies:
    def __init__(self, app: Celery, broker_works: Callable[[], bool]) -> None:
        self._app = app
        self._broker_works = broker_works

    def encode(self, body: Signature) -> tuple[str, bytes]:
        try:
            codec = self._codec(self._app.conf.task_serializer)
            return codec.content_type, codec.dumps(body)
        except EncodeError:  # the header's tasks, which carry the body, may be sent as pickles
            codec = self._codec("pickle")
            return codec.content_type, codec.dumps(body)

    def signature(self, chord: Chord, carried: Signature | None = None) -> Signature:
        """The one that a member `carried`, or else the stored one."""
        body = carried or self._codec().loads(chord["body"], chord["content_type"])
        return maybe_signature(body, app=self._app)

    def _codec(self, serializer: str = "json") -> Codec:
        # A body is a task message in waiting, and is trusted as one.
        return Codec(self._app, serializer, self._app.conf.accept_content)

    def send(self, body: Signature, values: list[object]) -> None:
        """Raises OperationalError if it should be tried later, and ChordError if never."""
        # Celery 5.7 retries a publish that the broker refuses.
        publish = getattr(self._app.amqp, "_retry_publish", lambda send, *args: send(*args))
        for is_last_try in (False, True):
            try:
                publish(body.delay, values)
                return
            except Exception as error:
                reraise_time_limit(error)
                # A broker that refuses a message looks like one that is down, but takes others.
                is_brokers = isinstance(error, OperationalError)
                if is_brokers and not self._broker_works():
                    raise
                if is_last_try or not is_brokers:
                    raise ChordError(f"Callback error: {error!r}") from error
