"""Every setting, read and checked once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from celery.app.utils import Settings as Conf
from celery.exceptions import ImproperlyConfigured
from sqlalchemy import URL, Engine

from ..runtime.celery_internals import TO_OLD_SETTING_NAME
from . import values
from .names import GROUP_TABLE, TASK_TABLE, Names

Parse = Callable[[object], object]

_UNSET = object()


@dataclass(frozen=True)
class Settings:
    """An app's settings for the backend, parsed. Times are in seconds unless named otherwise."""

    url: str | URL | None = field(default=None, repr=False)
    names: Names = field(default_factory=Names)
    create_tables_at_setup: bool = True
    auto_migrate: bool = True

    engine_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    engine_callback: Callable[[Engine], object] | None = None
    short_lived_sessions: bool = False
    pool_idle_timeout: float | None = 300.0
    pool_reaping_frequency: float = 60.0

    extended: bool = False
    keep_messages: bool = True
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

    @property
    def can_resume(self) -> bool:
        """Whether failed tasks keep their messages, and failed chords their members."""
        return self.extended and self.keep_messages

    @classmethod
    def read(cls, conf: Conf, **overrides: object) -> "Settings":
        """The app's settings. An override, by field name, wins unless it is None."""
        conf.finalize()
        found: dict[str, Any] = {}
        for name, (key, parse) in _FIELDS.items():
            value = overrides.get(name)
            value = _configured(conf, key) if value is None else value
            if value is _UNSET or values.is_blank(value):
                continue
            if value is not None or name in _NONE_MEANS_NEVER:
                found[name] = _parsed(key, parse, value)
        if found.get("accept") is None:
            accept = ["json"] if values.is_blank(conf.accept_content) else conf.accept_content
            found["accept"] = _parsed("accept_content", values.content_types, accept)
        tables, schemas = found.pop("tables", {}), found.pop("schemas", {})
        found["names"] = Names(
            tables.get("task", TASK_TABLE),
            tables.get("group", GROUP_TABLE),
            schemas.get("task"),
            schemas.get("group"),
        )
        if str(found["names"].task) == str(found["names"].group):
            raise ImproperlyConfigured("database_table_names gives tasks and groups one table.")
        return cls(**found)


def _configured(conf: Conf, key: str) -> object:
    """What the user set, in any spelling. Celery's own check for that varies by release."""
    spellings = [key, TO_OLD_SETTING_NAME.get(key) or f"CELERY_{key.upper()}"]
    if prefix := conf.prefix:
        spellings.insert(0, prefix + (key.upper() if prefix.isupper() else key))
    for source in conf.maps[:-1]:  # the last holds Celery's defaults
        for spelling in spellings:
            if spelling in source:
                return source[spelling]
    return _UNSET


def _parsed(key: str, parse: Parse, value: object) -> object:
    try:
        return parse(values.trimmed(value) if isinstance(value, str) else value)
    except ValueError as error:
        # Engine options can hold a password.
        shown = "" if key == "database_engine_options" else f" is {value!r}, but"
        raise ImproperlyConfigured(f"The setting {key}{shown} {error}.") from None


def _optional(parse: Parse) -> Parse:
    return lambda value: None if values.is_none(value) else parse(value)


_NONE_MEANS_NEVER = {"expires", "pool_idle_timeout"}

_FIELDS: dict[str, tuple[str, Parse]] = {
    "url": ("database_url", lambda url: url),
    "tables": ("database_table_names", values.by_table),
    "schemas": ("database_table_schemas", values.by_table),
    "create_tables_at_setup": ("database_create_tables_at_setup", values.flag),
    "auto_migrate": ("database_auto_migrate", values.flag),
    "engine_options": ("database_engine_options", values.engine_options),
    "engine_callback": ("database_engine_callback", _optional(values.callback)),
    "short_lived_sessions": ("database_short_lived_sessions", values.flag),
    "pool_idle_timeout": ("database_pool_idle_timeout", values.lifetime),
    "pool_reaping_frequency": ("database_pool_reaping_frequency", values.period),
    "extended": ("result_extended", values.flag),
    "keep_messages": ("database_keep_messages", values.flag),
    "track_sent": ("database_track_sent", values.flag),
    "serializer": ("result_serializer", values.serializer),
    "accept": ("result_accept_content", values.content_types),
    "compression": ("result_compression", values.compression_method),
    "expires": ("result_expires", values.lifetime),
    "failure_expires": ("result_failure_expires", values.lifetime),
    "chord_expires": ("result_chord_expires", values.lifetime),
    "cleanup_batch_size": ("database_cleanup_batch_size", values.count),
    "outage_timeout": ("database_outage_timeout", values.seconds),
    "always_retry": ("result_backend_always_retry", values.flag),
    "max_retries": ("result_backend_max_retries", _optional(values.number)),
    "base_sleep_ms": ("result_backend_base_sleep_between_retries_ms", values.number),
    "max_sleep_ms": ("result_backend_max_sleep_between_retries_ms", values.number),
}

KEYS = frozenset(key for key, _ in _FIELDS.values())
