"""Every setting, read and checked once."""

import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, TypeVar

from celery.app.defaults import _TO_OLD_KEY
from celery.exceptions import ImproperlyConfigured
from celery.utils.imports import symbol_by_name
from kombu import compression, serialization

from .names import GROUP_TABLE, TASK_TABLE, Names
from .urls import trimmed

T = TypeVar("T")

_UNSET: Any = object()
_TRUE = ("true", "yes", "on", "1")
_FALSE = ("false", "no", "off", "0", "")


@dataclass(frozen=True)
class Settings:
    url: Any = field(default=None, repr=False)
    names: Names = field(default_factory=Names)
    create_tables_at_setup: bool = True
    auto_migrate: bool = True

    engine_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    engine_callback: Callable[[Any], object] | None = None
    short_lived_sessions: bool = False
    pool_idle_timeout: float | None = 300.0
    pool_reaping_frequency: float = 60.0

    extended: bool = False
    track_sent: bool = False
    serializer: str = "json"
    accept: tuple[str, ...] | None = ("json",)
    compression: str | None = None

    # For these two, None follows `expires` and 0 means never.
    failure_expires: float | None = None
    chord_expires: float | None = None
    expires: float | None = 86400.0
    cleanup_batch_size: int = 5000

    outage_timeout: float = 300.0
    # None unless the user set them.
    always_retry: bool | None = None
    max_retries: float | None = None
    base_sleep_ms: float = 25
    max_sleep_ms: float = 2000

    @classmethod
    def read(cls, conf: Any, **overrides: Any) -> "Settings":
        """The app's settings. An override, by field name, wins unless it is None."""
        conf.finalize()
        values = {}
        for name, (key, parse) in _FIELDS.items():
            value = overrides.get(name)
            value = _configured(conf, key) if value is None else value
            if value is not _UNSET and (value is not None or name in _NONE_MEANS_NEVER):
                values[name] = _parsed(key, parse, value)
        if values.get("accept") is None:
            values["accept"] = _parsed("accept_content", _content_types, conf.accept_content)
        tables, schemas = values.pop("tables", {}), values.pop("schemas", {})
        values["names"] = Names(
            tables.get("task", TASK_TABLE),
            tables.get("group", GROUP_TABLE),
            schemas.get("task"),
            schemas.get("group"),
        )
        if str(values["names"].task) == str(values["names"].group):
            raise ImproperlyConfigured("database_table_names gives tasks and groups one table.")
        return cls(**values)


def _configured(conf: Any, key: str) -> Any:
    """What the user set, in any spelling. Celery's own check for that varies by release."""
    spellings = [key, _TO_OLD_KEY.get(key) or f"CELERY_{key.upper()}"]
    if prefix := conf.prefix:
        spellings.insert(0, prefix + (key.upper() if prefix.isupper() else key))
    for source in conf.maps[:-1]:  # the last holds Celery's defaults
        for spelling in spellings:
            if spelling in source:
                return source[spelling]
    return _UNSET


def _parsed(key: str, parse: Callable[[Any], T], value: Any) -> T:
    try:
        return parse(trimmed(value) if isinstance(value, str) else value)
    except ValueError as error:
        # Engine options can hold a password.
        shown = "" if key == "database_engine_options" else f" is {value!r}, but"
        raise ImproperlyConfigured(f"The setting {key}{shown} {error}.") from None


def _is_none(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.lower() in ("", "none", "null"))


def _optional(parse: Callable[[Any], T]) -> Callable[[Any], T | None]:
    return lambda value: None if _is_none(value) else parse(value)


def _flag(value: Any) -> bool:
    if str(value).lower() not in _TRUE + _FALSE:
        raise ValueError("must be true or false")
    return str(value).lower() in _TRUE


def _number(value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not number >= 0:
        raise ValueError("must be a number, zero or more")
    return number


def _seconds(value: Any) -> float:
    return _number(value.total_seconds() if isinstance(value, timedelta) else value)


def _lifetime(value: Any) -> float | None:
    if _is_none(value):
        return None
    seconds = 0.0 if value is False else _seconds(value)
    # A thousand years is for ever, and more would not fit in a date.
    return 0.0 if seconds > 3e10 else seconds


def _period(value: Any) -> float:
    if not 0 < _seconds(value) < math.inf:
        raise ValueError("must be a number of seconds above zero")
    return _seconds(value)


def _integer(value: Any) -> int:
    if not re.fullmatch(r"[-+]?\d+(\.0*)?", str(value).strip()):
        raise ValueError("must be a whole number")
    return int(float(value))


def _count(value: Any) -> int:
    if _integer(value) < 1:
        raise ValueError("must be a whole number above zero")
    return _integer(value)


def _mapping(value: Any) -> dict[str, Any]:
    try:
        value = json.loads(value or "{}") if isinstance(value, str) else value
    except ValueError:
        value = None
    if not isinstance(value, Mapping):
        raise ValueError("must be a dictionary")
    return dict(value)


def _by_table(value: Any) -> dict[str, str]:
    chosen = {kind: name for kind, name in _mapping(value).items() if name}
    if set(chosen) - {"task", "group"}:
        raise ValueError("its only keys are 'task' and 'group'")
    if not all(isinstance(name, str) and name.isprintable() for name in chosen.values()):
        raise ValueError("each name must be printable text")
    return chosen


def _engine_options(value: Any) -> dict[str, Any]:
    options = _mapping(value)
    for option, parse in _POOL_OPTIONS.items():
        try:
            if isinstance(options.get(option), str):
                options[option] = parse(options[option].strip())
        except ValueError as error:
            raise ValueError(f"has a {option} that {error}") from None
    return options


def _callback(value: Any) -> Any:
    try:
        value = symbol_by_name(value)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"it cannot be imported: {error}") from None
    if not callable(value):
        raise ValueError("must be callable")
    return value


def _serializer(value: Any) -> str:
    if value not in (known := sorted(serialization.registry.name_to_type)):
        raise ValueError(f"the registered serializers are {', '.join(known)}")
    return str(value)


def _content_types(value: Any) -> tuple[str, ...] | None:
    if value is None:
        return None
    names = re.findall(r"[\w/.+-]+", value) if isinstance(value, str) else value
    if not isinstance(names, Iterable):
        raise ValueError("must be a list of serializers or content types")
    return tuple(name if "/" in str(name) else _serializer(name) for name in names)


def _compression(value: Any) -> str | None:
    if not value or _is_none(value):
        return None
    try:
        compression.get_encoder(value)
    except KeyError:
        raise ValueError(f"the installed methods are {', '.join(compression.encoders())}") from None
    return str(value)


_POOL_OPTIONS: dict[str, Callable[[Any], Any]] = {
    "pool_size": _integer,
    "max_overflow": _integer,
    "pool_recycle": _integer,
    "pool_timeout": _seconds,
    "pool_pre_ping": _flag,
    "pool_use_lifo": _flag,
}

_NONE_MEANS_NEVER = {"expires", "pool_idle_timeout"}

_FIELDS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "url": ("database_url", lambda url: url),
    "tables": ("database_table_names", _by_table),
    "schemas": ("database_table_schemas", _by_table),
    "create_tables_at_setup": ("database_create_tables_at_setup", _flag),
    "auto_migrate": ("database_auto_migrate", _flag),
    "engine_options": ("database_engine_options", _engine_options),
    "engine_callback": ("database_engine_callback", _optional(_callback)),
    "short_lived_sessions": ("database_short_lived_sessions", _flag),
    "pool_idle_timeout": ("database_pool_idle_timeout", _lifetime),
    "pool_reaping_frequency": ("database_pool_reaping_frequency", _period),
    "extended": ("result_extended", _flag),
    "track_sent": ("database_track_sent", _flag),
    "serializer": ("result_serializer", _serializer),
    "accept": ("result_accept_content", _optional(_content_types)),
    "compression": ("result_compression", _compression),
    "expires": ("result_expires", _lifetime),
    "failure_expires": ("result_failure_expires", _lifetime),
    "chord_expires": ("result_chord_expires", _lifetime),
    "cleanup_batch_size": ("database_cleanup_batch_size", _count),
    "outage_timeout": ("database_outage_timeout", _seconds),
    "always_retry": ("result_backend_always_retry", _flag),
    "max_retries": ("result_backend_max_retries", _optional(_number)),
    "base_sleep_ms": ("result_backend_base_sleep_between_retries_ms", _number),
    "max_sleep_ms": ("result_backend_max_sleep_between_retries_ms", _number),
}
