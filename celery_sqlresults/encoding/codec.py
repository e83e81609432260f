"""Values to bytes and back, and text made fit for a column."""

import re
from collections.abc import Collection
from typing import Any

from kombu import serialization
from kombu.exceptions import ContentDisallowed, DecodeError, EncodeError
from kombu.utils.encoding import ensure_bytes

from ..errors import reraise_time_limit
from . import compression, pickles

MAX_ID_LENGTH = 155
MAX_STATE_LENGTH = 50

_JSON = "application/json"
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")


class Codec:
    def __init__(
        self,
        app: Any,
        serializer: str,
        accept: Collection[str] | None,
        compression_method: str | None = None,
    ) -> None:
        self._app = app
        self._serializer = serializer
        self._compression = compression_method
        self._accept = serialization.prepare_accept_content(accept)
        self.content_type: str = serialization.registry.name_to_type[serializer]

    def dumps(self, value: Any) -> bytes:
        try:
            if self._serializer == "pickle":
                payload = pickles.dumps(value)
            else:
                payload = ensure_bytes(serialization.dumps(value, self._serializer)[2])
        except Exception as error:  # pickling runs the value's own code
            reraise_time_limit(error)
            raise EncodeError(
                f"result_serializer is {self._serializer!r}, which cannot store this value: "
                f"{error}. Return data that it can, or choose another result_serializer."
            ) from error
        return compression.pack(payload, self._compression)

    def loads(self, payload: bytes, content_type: str | None = None) -> Any:
        """Decode a value. One that Celery's own backend wrote has no content type."""
        payload = compression.unpack(bytes(payload))
        if content_type is not None:
            return self._load(payload, content_type)
        if pickles.looks_pickled(payload):  # as all results up to Celery 5.6 are
            return self._unpickle(payload)
        try:
            return self._load(payload, self.content_type)
        except DecodeError:
            # JSON is the one format strict enough to try blindly.
            if self.content_type == _JSON or not self._accepts(_JSON):
                raise
            return self._load(payload, _JSON)

    def _accepts(self, content_type: str) -> bool:
        if self._accept is None:
            return content_type not in serialization.registry._disabled_content_types
        return content_type in self._accept

    def _load(self, payload: bytes, content_type: str) -> Any:
        if not self._accepts(content_type):
            raise ContentDisallowed(
                f"The value is stored as {content_type}, which this app does not accept. "
                "Add it to result_accept_content."
            )
        if content_type == pickles.CONTENT_TYPE:
            return self._unpickle(payload)
        # Not kombu's loads, which hands back empty or unknown content undecoded.
        if (decode := serialization.registry._decoders.get(content_type)) is None:
            raise DecodeError(f"No serializer is registered for {content_type}.")
        try:
            return decode(payload)
        except Exception as error:  # each serializer has errors of its own
            reraise_time_limit(error)
            raise DecodeError(f"The stored value is not valid {content_type}: {error}") from error

    def _unpickle(self, payload: bytes) -> Any:
        try:
            return pickles.loads(payload, self._app, trusted=self._accepts(pickles.CONTENT_TYPE))
        except ContentDisallowed:
            raise
        except Exception as error:  # a damaged pickle can raise anything
            reraise_time_limit(error)
            raise DecodeError(f"The stored pickle cannot be read: {error!r}") from error


def storable_text(value: Any) -> str | None:
    """Text with NUL and lone surrogates, which databases refuse, written as escapes."""
    if value is None:
        return None
    return _UNSTORABLE.sub(lambda found: ascii(found[0])[1:-1], str(value))


def checked_key(value: Any, what: str = "id", longest: int = MAX_ID_LENGTH) -> str:
    """An id or a state as text. Unlike other text it is never altered, only refused."""
    if type(value) is str and len(value) <= longest and value.isprintable():
        return value
    text = value.decode() if isinstance(value, bytes) else value
    text = str.__str__(text) if isinstance(text, str) else str(text)  # a str Enum by its value
    if len(text) > longest:
        raise ValueError(
            f"The {what} {text[:20]!r}... has {len(text)} characters; the limit is {longest}."
        )
    if _UNSTORABLE.search(text):
        raise ValueError(f"The {what} {text!r} holds a NUL or a lone surrogate.")
    return text
