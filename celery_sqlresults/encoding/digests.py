"""What a search by error or by argument compares, in forms that no serializer changes."""

import zlib
from collections.abc import Mapping

# Each takes six characters of the column's 255.
_MAX_DIGESTED_KWARGS = 40
_COLLECTIONS = (Mapping, list, tuple, set, frozenset, bytes, bytearray)
# Values of these modules' types are spelt the same after a round trip through any serializer.
_STABLE_MODULES = frozenset(("builtins", "collections", "datetime", "decimal", "uuid"))


def error_type(value: object) -> tuple[str, str] | None:
    """The module and the name of a stored failure's exception."""
    if isinstance(value, Mapping) and value.get("exc_type"):
        return str(value.get("exc_module") or ""), str(value["exc_type"])
    if isinstance(value, BaseException):
        # Celery wraps one that cannot be pickled, and the wrapper names it.
        module = getattr(value, "exc_module", type(value).__module__)
        return str(module), str(getattr(value, "exc_cls_name", type(value).__qualname__))
    return None


def is_collection(value: object) -> bool:
    return isinstance(value, _COLLECTIONS)


def spelling(value: object) -> str:
    """A value as one would type it. All collections are spelt alike."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, int):  # an Enum by its value, as serializers store it
        return int.__repr__(value) if value.bit_length() < 4096 else hex(value)
    if isinstance(value, str):
        return str.__str__(value)
    return "[]" if is_collection(value) else str(value)


def token(key: object, spelt: str) -> str:
    """A short hash of one keyword argument."""
    return f"{zlib.crc32(f'{key}={spelt}'.encode(errors='replace')) >> 8:06x}"


def digest(kwargs: object) -> str | None:
    """The tokens of all keyword arguments, by which SQL can skip rows that lack one.

    None if there can be no digest, and a search must then decode the row's arguments.
    """
    if not isinstance(kwargs, Mapping) or len(kwargs) > _MAX_DIGESTED_KWARGS:
        return None
    if not all(type(value).__module__ in _STABLE_MODULES for value in kwargs.values()):
        return None
    return "-" + "".join(token(key, spelling(value)) for key, value in kwargs.items())
