"""Pickles in rows: written without credentials, and read without running code."""

import collections
import datetime
import decimal
import fractions
import io
import ipaddress
import operator
import pathlib
import pickle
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

from .budget import Budget
from .unpickler import Unpickler

CONTENT_TYPE = "application/x-python-serialize"
_PROTOCOL_HEADERS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


def looks_pickled(payload: bytes) -> bool:
    return payload.startswith(_PROTOCOL_HEADERS) and payload.endswith(b".")


def dumps(value: object) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer, pickle_protocol).dump(value)
    return buffer.getvalue()


def load_trusted(payload: bytes, app: Celery) -> object:
    return _TrustingUnpickler(payload, app).load()


def load_plain(payload: bytes, app: Celery, stored_size: int) -> object:
    """For an app that does not accept pickle: plain data, exceptions and result objects only."""
    return Unpickler(_PlainDataPolicy(app), Budget(stored_size)).load(payload)


class _Pickler(pickle.Pickler):
    """Keeps the app's and the backend's passwords out of a row."""

    def reducer_override(self, value: object) -> Any:
        # A result object would bring its backend, and the backend its password. Every Celery
        # release rebuilds the object from these ids.
        if isinstance(value, AsyncResult | GroupResult) and not isinstance(value, EagerResult):
            return result_from_tuple, (value.as_tuple(),)
        if isinstance(value, ResultSet):
            return ResultSet, (value.results,)
        if isinstance(value, Backend | Celery):
            raise pickle.PicklingError(f"a {type(value).__name__} object holds credentials")
        return NotImplemented


class _TrustingUnpickler(pickle.Unpickler):
    """Loads anything, but binds result objects to the reader's backend, not the stored one."""

    def __init__(self, payload: bytes, app: Celery) -> None:
        super().__init__(io.BytesIO(payload))
        self._app = app

    def find_class(self, module: str, name: str) -> object:
        path = f"{module}.{name}"
        if path in _RESULTS:
            return partial(_RESULTS[path], self._app)
        return (
            self._app_attribute if path == _APP_ATTRIBUTE_PATH else super().find_class(module, name)
        )

    def _app_attribute(self, name: str, args: tuple[object, ...]) -> object:
        if build := _RESULTS.get(f"celery.result.{name}"):
            return build(self._app, *args)
        return operator.attrgetter(name)(self._app)(*args)


class _PlainDataPolicy:
    """The names that an untrusted pickle may import, and the calls that it may make."""

    def __init__(self, app: Celery) -> None:
        self._app = app

    def find(self, module: str, name: str) -> object:
        path = f"{'builtins' if module == '__builtin__' else module}.{name}"
        if path in _RESULTS:
            return partial(_RESULTS[path], self._app)
        if path == _APP_ATTRIBUTE_PATH:
            return self._app_attribute
        if found := _TYPES.get(path) or _BUILDERS.get(path):
            return found
        if exception := _loaded_exception(module, name):
            return exception
        raise _refusal(f"needs {path}")

    def call(self, function: object, arguments: tuple[object, ...]) -> object:
        if function in _NEVER_CALLED or not callable(function):
            raise _refusal(f"calls {getattr(function, '__name__', 'a value')}")
        if function in _MAPPINGS and any(type(each) is not dict for each in arguments):
            raise _refusal("fills a mapping from something else")
        if function is collections.defaultdict:  # its factory, and nothing to fill it from
            arguments = arguments[:1]
        return function(*arguments)

    def _app_attribute(self, name: str, args: tuple[object, ...]) -> object:
        if build := _RESULTS.get(f"celery.result.{name}"):
            return build(self._app, *args)
        raise _refusal(f"needs the app's {name!s:.100}")


def _refusal(reason: str) -> ContentDisallowed:
    return ContentDisallowed(
        f"The stored pickle {reason:.300}, so it is not plain data and reading it could run code. "
        "To allow that, add 'pickle' to result_accept_content."
    )


def _loaded_exception(module: str, name: str) -> type[BaseException] | None:
    """An exception class that is already imported: Celery builds those from JSON, too."""
    found = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    return found if isinstance(found, type) and issubclass(found, BaseException) else None


def _checked_result_tuple(node: Any) -> object:
    """Refuse anything but nested lists and tuples, which the budget has charged for.

    Celery would make a result object of any pair, even of a two-byte string.
    """
    if not (isinstance(node, tuple | list) and isinstance(node[0], tuple | list)):
        raise pickle.UnpicklingError("a result's ids are not as Celery writes them")
    (_, parent), members = node
    for each in [*([parent] if parent else []), *(members or ())]:
        _checked_result_tuple(each)
    return node


def _zone_loader(owner: object, name: object) -> Callable[..., zoneinfo.ZoneInfo]:
    """Stands in for `getattr`, which a pickled ZoneInfo calls, and allows only that call."""
    if owner is not zoneinfo.ZoneInfo or name != "_unpickle":
        raise _refusal("needs builtins.getattr")
    return lambda key, _cached: zoneinfo.ZoneInfo(key)


def _pytz_zone(key: str, offset: int | None = None, *_: object) -> datetime.tzinfo:
    """A pytz zone as one of the standard library's, so that pytz need not be installed."""
    if offset is None:
        return zoneinfo.ZoneInfo(key)
    return datetime.timezone(datetime.timedelta(seconds=offset))


def _fraction(*parts: Any) -> fractions.Fraction:
    if len(parts) == 1:  # "3/4", from Python 3.9 and older
        parts = tuple(map(int, parts[0].split("/")))
    return fractions.Fraction(*map(operator.index, parts))


def _by_path(*things: type) -> dict[str, type]:
    return {f"{each.__module__}.{each.__name__}": each for each in things}


# The function that Celery names in pickles of `app.AsyncResult` and its like. These paths are
# stored data, and are never imported.
_APP_ATTRIBUTE_PATH = "celery.app.base._unpickle_appattr"
# How to rebuild result objects from their ids alone, on the reader's backend.
_RESULTS: dict[str, Callable[..., object]] = {
    "celery.backends.base.unpickle_backend": lambda app, *_: None,
    "celery.backends.database.DatabaseBackend": lambda app, *_: None,
    "celery.result.AsyncResult": lambda app, *a: app.AsyncResult(a[0], parent=a[-1]),
    "celery.result.GroupResult": lambda app, *a: app.GroupResult(*a),
    "celery.result.ResultSet": lambda app, *a: app.ResultSet(*a),
    "celery.result.result_from_tuple": lambda app, *a: result_from_tuple(
        _checked_result_tuple(a[0]), app
    ),
}

# Plain data names these, as a defaultdict's factory say, but has no need to call them.
_NEVER_CALLED = (bool, int, float, str, list, tuple, dict, uuid.UUID)
_MAPPINGS = (collections.OrderedDict, collections.Counter)
_TYPES = _by_path(
    *_NEVER_CALLED,
    *_MAPPINGS,
    *(complex, set, frozenset, slice, collections.defaultdict, collections.deque),
    *(datetime.date, datetime.time, datetime.datetime, datetime.timedelta, datetime.timezone),
    *(decimal.Decimal, zoneinfo.ZoneInfo, ipaddress.IPv4Address, ipaddress.IPv6Address),
)

_PATH_CLASSES = ("PurePosixPath", "PureWindowsPath", "PosixPath", "WindowsPath")
# Most of these stand in for a function that would be unsafe or costly with other arguments.
_BUILDERS: dict[str, Callable[..., object]] = {
    **{
        f"{module}.{name}": getattr(pathlib, name)
        for module in ("pathlib", "pathlib._local")
        for name in _PATH_CLASSES
    },
    "builtins.bytes": lambda: b"",
    "builtins.bytearray": lambda data=b"": bytearray(memoryview(data)),
    "builtins.getattr": _zone_loader,
    "_codecs.encode": lambda text, _encoding: str.encode(text, "latin-1"),
    "fractions.Fraction": _fraction,
    "pytz._UTC": lambda: datetime.timezone.utc,
    "pytz._p": _pytz_zone,
}
