"""Compressed values, in the envelope that Celery 5.7 reads: marker, method, NUL, body."""

import zlib
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Protocol

from kombu import compression
from kombu.exceptions import DecodeError

from ..errors import reraise_time_limit
from .budget import fits_in_memory

MARKER = b"\x00celery-compressed\x00"
MAX_INFLATED_BYTES = 256 * 2**20


class _Decompressor(Protocol):
    """The standard library's incremental decompressors, which can stop at a length."""

    @property
    def eof(self) -> bool: ...

    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


def pack(payload: bytes, method: str) -> bytes:
    """Compress a value, unless readers would refuse the result as a decompression bomb."""
    if len(payload) > MAX_INFLATED_BYTES:
        return payload
    body, name = compression.compress(payload, method)
    if not fits_in_memory(payload, len(body)):
        return payload
    return b"%s%s\x00%s" % (MARKER, name.encode(), body)


def unpack(payload: bytes) -> bytes:
    name, _, body = payload.removeprefix(MARKER).partition(b"\x00")
    method = name[:100].decode("ascii", "replace")
    if method not in compression.encoders():
        raise DecodeError(f"The value is compressed with {method!r}, which is not installed.")
    try:
        plain, is_complete = _inflate(method, body)
    except Exception as error:  # each library has errors of its own
        reraise_time_limit(error)
        raise DecodeError(f"The value is not valid {method}: {error}") from error
    if len(plain) > MAX_INFLATED_BYTES:
        limit = f"{MAX_INFLATED_BYTES >> 20} MiB"
        raise DecodeError(f"The value inflates to more than the limit of {limit}.")
    if not is_complete:
        raise DecodeError(f"The value is not valid {method}: it is cut short.")
    return plain


def _inflate(method: str, body: bytes) -> tuple[bytes, bool]:
    """The value, cut off just past the limit where the library can, and whether it ended."""
    limit = MAX_INFLATED_BYTES + 1
    if method == "application/x-brotli" and find_spec("brotli"):
        stream = import_module("brotli").Decompressor()
        if hasattr(stream, "can_accept_more_data"):  # Brotli 1.2 and later
            return stream.process(body, output_buffer_limit=limit), stream.is_finished()
    if method in _DECOMPRESSORS and (stream := _DECOMPRESSORS[method]()):
        return stream.decompress(body, limit), stream.eof
    return compression.decompress(body, method), True


def _zstd() -> _Decompressor | None:
    for module in ("compression.zstd", "backports.zstd"):
        try:
            stream: _Decompressor = import_module(module).ZstdDecompressor()
        except ImportError:
            continue
        return stream
    return None


_DECOMPRESSORS: dict[str, Callable[[], _Decompressor | None]] = {
    "application/x-gzip": zlib.decompressobj,
    "application/x-bz2": lambda: import_module("bz2").BZ2Decompressor(),
    "application/x-lzma": lambda: import_module("lzma").LZMADecompressor(
        memlimit=MAX_INFLATED_BYTES
    ),
    "application/zstd": _zstd,
}
