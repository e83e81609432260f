"""Whether the worker is shutting down, in memory that a prefork pool's children share."""

import mmap

from .clock import now

_began = memoryview(bytearray(8)).cast("d")


def prepare() -> None:
    """Before the pool forks."""
    global _began
    _began = memoryview(mmap.mmap(-1, 8)).cast("d")


def begin(**_: object) -> None:
    _began[0] = _began[0] or now()


def has_begun() -> bool:
    return bool(_began[0])


def seconds_since() -> float:
    return now() - _began[0] if has_begun() else 0
