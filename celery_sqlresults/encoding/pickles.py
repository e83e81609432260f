"""Pickles in rows: written without credentials, and read without running code."""

import collections
import datetime
import decimal
import fractions
import io
import ipaddress
import pathlib
import pickle
import pickletools
import sys
import uuid
import zoneinfo
from collections.abc import Callable
from functools import partial
from typing import Any

from celery import Celery
from celery.backends.base import Backend
from celery.result import AsyncResult, EagerResult, GroupResult, ResultSet, result_from_tuple
from kombu.exceptions import ContentDisallowed
from kombu.serialization import pickle_protocol

CONTENT_TYPE = "application/x-python-serialize"


def looks_pickled(payload: bytes) -> bool:
    return payload[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05") and payload.endswith(
        b"."
    )


def dumps(value: Any) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer, pickle_protocol).dump(value)
    return buffer.getvalue()


def loads(payload: bytes, app: Any, *, trusted: bool) -> Any:
    if not trusted:
        _check_opcodes(payload)
    return _Unpickler(payload, app, trusted).load()


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # A result object would bring its backend, and the backend its password. Every Celery
        # release rebuilds the object from these ids.
        if isinstance(value, AsyncResult | GroupResult) and not isinstance(value, EagerResult):
            return result_from_tuple, (value.as_tuple(),)
        if isinstance(value, ResultSet):
            return ResultSet, (value.results,)
        if isinstance(value, Backend | Celery):
            raise pickle.PicklingError(f"a {type(value).__name__} object holds credentials")
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    def __init__(self, payload: bytes, app: Any, trusted: bool) -> None:
        super().__init__(io.BytesIO(payload))
        self._app = app
        self._trusted = trusted

    def find_class(self, module: str, name: str) -> Any:
        path = f"{'builtins' if module == '__builtin__' else module}.{name}"
        if path in _RESULTS:
            return partial(_RESULTS[path], self._app)
        if path == "celery.app.base._unpickle_appattr":
            return self._app_attribute
        if self._trusted:
            return super().find_class(module, name)
        if path in _TYPES:
            return _TYPES[path]
        if build := _BUILDERS.get(path) or _loaded_exception(module, name):
            # A throwaway, since a pickle can set attributes on whatever it is handed.
            return lambda *args: build(*args)
        raise _refusal(f"needs {path}")

    def _app_attribute(self, name: str, args: Any) -> Any:
        """How the result classes that are bound to an app pickle themselves."""
        if build := _RESULTS.get(f"celery.result.{name}"):
            return build(self._app, *args)
        if not self._trusted:
            raise _refusal(f"needs the app's {name}")
        return self._app._rgetattr(name)(*args)


def _refusal(reason: str) -> ContentDisallowed:
    return ContentDisallowed(
        f"The stored pickle {reason}, so it is not plain data and reading it could run code. "
        "To allow that, add 'pickle' to result_accept_content."
    )


def _check_opcodes(payload: bytes) -> None:
    for opcode, argument, _ in pickletools.genops(payload):
        if opcode.name.startswith("EXT"):  # these find classes behind find_class's back
            raise _refusal("uses the extension registry")
        # The unpickler would allocate that many slots or bytes before noticing the damage.
        if opcode.name in ("PUT", "LONG_BINPUT", "FRAME") and int(argument or 0) > len(payload):
            raise pickle.UnpicklingError(f"{opcode.name} points past the end")


def _loaded_exception(module: str, name: str) -> Callable[..., Any] | None:
    """An exception class that is already imported: Celery builds those from JSON, too."""
    found = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    return found if isinstance(found, type) and issubclass(found, BaseException) else None


def _zone_loader(owner: Any, name: Any) -> Callable[..., zoneinfo.ZoneInfo]:
    if owner is not zoneinfo.ZoneInfo or name != "_unpickle":
        raise _refusal("needs builtins.getattr")
    return lambda key, _cached: zoneinfo.ZoneInfo(key)


def _pytz_zone(key: str, offset: int | None = None, *_: Any) -> datetime.tzinfo:
    if offset is None:
        return zoneinfo.ZoneInfo(key)
    return datetime.timezone(datetime.timedelta(seconds=offset))


def _fraction(*parts: Any) -> fractions.Fraction:
    if len(parts) == 1:  # "3/4", from Python 3.9 and older
        parts = tuple(map(int, parts[0].split("/")))
    return fractions.Fraction(*parts)


def _by_path(*things: Any) -> dict[str, Any]:
    return {f"{each.__module__}.{each.__name__}": each for each in things}


# Result objects are rebuilt from their ids alone, on the reader's backend and not the stored one.
_RESULTS: dict[str, Callable[..., Any]] = {
    "celery.backends.base.unpickle_backend": lambda app, *_: None,
    "celery.backends.database.DatabaseBackend": lambda app, *_: None,
    "celery.result.AsyncResult": lambda app, *a: app.AsyncResult(a[0], parent=a[-1]),
    "celery.result.GroupResult": lambda app, *a: app.GroupResult(*a),
    "celery.result.ResultSet": lambda app, *a: app.ResultSet(*a),
    "celery.result.result_from_tuple": lambda app, *a: result_from_tuple(a[0], app),
}

# Handed over as they are: a pickle cannot alter these classes.
_TYPES = _by_path(
    *(bool, int, float, complex, str, list, tuple, dict, set, frozenset, slice),
    *(datetime.date, datetime.time, datetime.datetime, datetime.timedelta, datetime.timezone),
    *(collections.OrderedDict, collections.defaultdict, collections.deque),
    *(decimal.Decimal, uuid.UUID, zoneinfo.ZoneInfo),
)

_PATHS = ("PurePosixPath", "PureWindowsPath", "PosixPath", "WindowsPath")
_BUILDERS: dict[str, Callable[..., Any]] = {
    **_by_path(collections.Counter),
    **_by_path(ipaddress.IPv4Address, ipaddress.IPv6Address),
    **{
        f"{module}.{name}": getattr(pathlib, name)
        for module in ("pathlib", "pathlib._local")
        for name in _PATHS
    },
    "builtins.bytes": lambda: b"",
    "builtins.bytearray": lambda data=b"": bytearray(memoryview(data)),
    "builtins.getattr": _zone_loader,
    "_codecs.encode": lambda text, _encoding: str.encode(text, "latin-1"),
    "fractions.Fraction": _fraction,
    "pytz._UTC": lambda: datetime.timezone.utc,
    "pytz._p": _pytz_zone,
}
