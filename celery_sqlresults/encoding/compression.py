"""Compressed values, in the envelope that Celery 5.7 reads: marker, method, NUL, body."""

import zlib
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Protocol

from kombu import compression
from kombu.exceptions import DecodeError

from ..errors import reraise_time_limit
from .budget import affords_inflated

MARKER = b"\x00celery-compressed\x00"
LIMIT = 256 * 2**20


class _Stream(Protocol):
    @property
    def eof(self) -> bool: ...

    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


def pack(payload: bytes, method: str | None) -> bytes:
    if method is None or len(payload) > LIMIT:  # no reader would inflate it
        return payload
    body, name = compression.compress(payload, method)
    if not affords_inflated(payload, len(body)):
        return payload
    return b"%s%s\x00%s" % (MARKER, name.encode(), body)


def unpack(payload: bytes) -> bytes:
    name, _, body = payload.removeprefix(MARKER).partition(b"\x00")
    method = name[:100].decode("ascii", "replace")
    if method not in compression.encoders():
        raise DecodeError(f"The value is compressed with {method!r}, which is not installed.")
    try:
        plain, whole = _inflate(method, body)
    except Exception as error:  # each library has errors of its own
        reraise_time_limit(error)
        raise DecodeError(f"The value is not valid {method}: {error}") from error
    if len(plain) > LIMIT:
        raise DecodeError(f"The value inflates to more than the limit of {LIMIT >> 20} MiB.")
    if not whole:
        raise DecodeError(f"The value is not valid {method}: it is cut short.")
    return plain


def _inflate(method: str, body: bytes) -> tuple[bytes, bool]:
    """At most a little over LIMIT bytes of the value, and whether that is all of it."""
    if method == "application/x-brotli" and find_spec("brotli"):
        stream = import_module("brotli").Decompressor()
        if hasattr(stream, "can_accept_more_data"):  # Brotli 1.2 and later
            return stream.process(body, output_buffer_limit=LIMIT + 1), stream.is_finished()
    if method in _STREAMS and (stream := _STREAMS[method]()):
        return stream.decompress(body, LIMIT + 1), stream.eof
    return compression.decompress(body, method), True


def _zstd() -> _Stream | None:
    for module in ("compression.zstd", "backports.zstd"):
        try:
            stream: _Stream = import_module(module).ZstdDecompressor()
        except ImportError:
            continue
        return stream
    return None


_STREAMS: dict[str, Callable[[], _Stream | None]] = {
    "application/x-gzip": zlib.decompressobj,
    "application/x-bz2": lambda: import_module("bz2").BZ2Decompressor(),
    "application/x-lzma": lambda: import_module("lzma").LZMADecompressor(memlimit=LIMIT),
    "application/zstd": _zstd,
}
