"""Users' values as text and as JSON's types, whatever they hold."""

import math
from collections.abc import Iterable, Mapping
from datetime import datetime

_MAX_DEPTH = 200
_MAX_ITEMS = 50_000_000
# Python refuses to write an integer of more than 4,300 decimal digits.
_MAX_DECIMAL_BITS = 14_000


def brief(value: object, limit: int | None = 60) -> str:
    """Its repr, cut to `limit` characters."""
    if limit is not None and isinstance(value, str | bytes):
        value = value[:limit]
    try:
        return cut(repr(value), limit)
    except Exception as error:  # a huge integer, or an object's own code
        return cut(f"(unreadable: {error})", limit)


def cut(text: str, limit: int | None) -> str:
    return text if limit is None or len(text) <= limit else f"{text[: max(limit - 3, 0)]}..."


def check_finite(value: object) -> None:
    """A pickle can hold itself, or one list so many times over that it cannot be written out."""
    sizes: dict[int, int] = {}

    def size(value: object, depth: int) -> int:
        if (items := _items(value)) is None:
            return 1
        if depth > _MAX_DEPTH:
            raise ValueError("it holds itself, or is nested too deeply to show")
        if id(value) not in sizes:
            sizes[id(value)] = 1 + sum(size(item, depth + 1) for item in items)
        return sizes[id(value)]

    if size(value, 0) > _MAX_ITEMS:
        raise ValueError("it repeats its parts too often to show")


def _items(value: object) -> Iterable[object] | None:
    if isinstance(value, str | int | float | None):
        return None
    if isinstance(value, Mapping):
        return (*value.keys(), *value.values())
    if isinstance(value, BaseException):
        return value.args
    return value if isinstance(value, list | tuple | set | frozenset) else None


def plain(value: object) -> object:
    """The value in JSON's types."""
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(each) for each in value]
    if isinstance(value, BaseException):
        kind = type(value)
        return {
            "exc_type": kind.__qualname__,
            "exc_message": plain(value.args),
            "exc_module": kind.__module__,
        }
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # JSON has no NaN
    if isinstance(value, int) and value.bit_length() > _MAX_DECIMAL_BITS:
        return hex(value)
    return value if isinstance(value, str | int | float | None) else str(value)
