"""Values to bytes and back, and text made fit for a column."""

import json
import re
from collections.abc import Callable, Collection
from decimal import Decimal
from importlib import import_module
from typing import Any

from celery import Celery
from kombu import serialization
from kombu.exceptions import ContentDisallowed, DecodeError, EncodeError
from kombu.utils import json as kombu_json
from kombu.utils.encoding import ensure_bytes

from ..errors import reraise_time_limit
from ..runtime import kombu_internals
from . import budget, compression, pickles

MAX_ID_LENGTH = 155
MAX_STATE_LENGTH = 50

_JSON = "application/json"
_MSGPACK = "application/x-msgpack"
# msgpack refuses an array that claims more items than the payload has bytes, so nested arrays in
# a payload this small can reserve only a few megabytes.
_SMALL_MSGPACK_BYTES = 1024
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")


def _typed_value(found: dict[str, object]) -> object:
    """kombu's hook for dates, decimals and the like, refusing a decimal that is too costly."""
    value = kombu_json.object_hook(found)
    if type(value) is Decimal:
        budget.check_number(value)
    return value


# kombu builds one of these for each value, which takes longer than encoding a small one.
_encode_json = kombu_json.JSONEncoder().encode
_decode_json = json.JSONDecoder().decode
_decode_typed_json = json.JSONDecoder(object_hook=_typed_value).decode


class Codec:
    """Encodes and decodes as one app is configured to, within the limits of `budget`."""

    def __init__(
        self,
        app: Celery,
        serializer: str,
        accept: Collection[str] | None,
        compression_method: str | None = None,
    ) -> None:
        self._app = app
        self._serializer = serializer
        self._compression = compression_method
        self._accept = serialization.prepare_accept_content(accept)
        self.content_type: str = serialization.registry.name_to_type[serializer]

    def dumps(self, value: object) -> bytes:
        try:
            payload = self._dump(value)
        except Exception as error:  # pickling runs the value's own code
            reraise_time_limit(error)
            raise EncodeError(
                f"result_serializer is {self._serializer!r}, which cannot store this value: "
                f"{error}. Return data that it can, or choose another result_serializer."
            ) from error
        return compression.pack(payload, self._compression) if self._compression else payload

    def _dump(self, value: object) -> bytes:
        if self._serializer == "pickle":
            return pickles.dumps(value)
        encode = kombu_internals.encoder_for(self._serializer)
        payload: bytes = (
            _encode_json(value).encode()
            if encode is kombu_json.dumps
            else ensure_bytes(encode(value))
        )
        return payload

    def loads(self, payload: bytes, content_type: str | None = None) -> Any:
        """Decode a value. One that Celery's own backend wrote has no content type."""
        payload, size = bytes(payload), len(payload)
        if payload.startswith(compression.MARKER):
            payload = compression.unpack(payload)
            if not (self._trusts_rows() or budget.fits_in_memory(payload, size)):
                raise budget.too_costly("inflates to far more than its size")
        if content_type is not None:
            return self._load(payload, content_type, size)
        if pickles.looks_pickled(payload):  # up to Celery 5.6, db+ pickles every result
            return self._unpickle(payload, size)
        try:
            return self._load(payload, self.content_type, size)
        except DecodeError:
            # The serializer may have been changed since. Only JSON is strict enough that another
            # format's bytes will not decode as some wrong value.
            if self.content_type == _JSON or not self._accepts(_JSON):
                raise
            return self._load(payload, _JSON, size)

    def _accepts(self, content_type: str) -> bool:
        if self._accept is None:
            return not kombu_internals.is_disabled(content_type)
        return content_type in self._accept

    def _trusts_rows(self) -> bool:
        """An app that accepts pickle lets a row run any code, so no limit would protect it."""
        return self._accepts(pickles.CONTENT_TYPE)

    def _load(self, payload: bytes, content_type: str, size: int) -> object:
        if not self._accepts(content_type):
            raise ContentDisallowed(
                f"The value is stored as {content_type}, which this app does not accept. "
                "Add it to result_accept_content."
            )
        if content_type == pickles.CONTENT_TYPE:
            return self._unpickle(payload, size)
        if (decode := kombu_internals.decoder_for(content_type)) is None:
            raise DecodeError(f"No serializer is registered for {content_type}.")
        try:
            return self._decode(decode, payload, content_type)
        except DecodeError:
            raise
        except Exception as error:  # each serializer has errors of its own
            reraise_time_limit(error)
            reason = f"{str(error) or type(error).__name__:.300}"
            raise DecodeError(f"The stored value is not valid {content_type}: {reason}") from error

    def _decode(
        self, decode: Callable[[bytes], object], payload: bytes, content_type: str
    ) -> object:
        if decode is kombu_json.loads:
            if payload == b"null":
                return None
            if b'"__type__"' not in payload:
                return _decode_json(payload.decode())
            if not self._trusts_rows():
                return _decode_typed_json(payload.decode())
        elif content_type == _MSGPACK and len(payload) > _SMALL_MSGPACK_BYTES:
            # Decoding reserves memory for each array at the length that it claims. Skipping over
            # the value reserves none, and fails if the claims are false.
            unpacker = import_module("msgpack").Unpacker(max_buffer_size=len(payload))
            unpacker.feed(payload)
            unpacker.skip()
        return decode(payload)

    def _unpickle(self, payload: bytes, size: int) -> object:
        try:
            if self._trusts_rows():
                return pickles.load_trusted(payload, self._app)
            return pickles.load_plain(payload, self._app, size)
        except (ContentDisallowed, DecodeError):
            raise
        except Exception as error:  # a damaged pickle can raise anything
            reraise_time_limit(error)
            raise DecodeError(f"The stored pickle cannot be read: {error!r:.300}") from error


def storable_text(value: object) -> str | None:
    """Text with NUL and lone surrogates, which databases refuse, written as escapes."""
    if value is None:
        return None
    return _UNSTORABLE.sub(lambda found: ascii(found[0])[1:-1], str(value))


def checked_key(value: object, what: str = "id", longest: int = MAX_ID_LENGTH) -> str:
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
