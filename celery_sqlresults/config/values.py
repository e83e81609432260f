"""Parsers for settings as people type them.

The text of each ValueError completes a sentence that the caller begins with the setting's name.
"""

import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta

from celery.utils.imports import symbol_by_name
from kombu import compression, serialization

from .durations import MAX_SECONDS, seconds_in

_TRUE = ("true", "t", "yes", "y", "on", "1")
_FALSE = ("false", "f", "no", "n", "off", "0")
_NEVER = ("none", "null", "never", "forever", "for ever", "off", "false")
# kombu has no public list of its compression methods' short names, so these are tried.
_COMPRESSION_NAMES = ("brotli", "bzip", "bzip2", "gzip", "lzma", "xz", "zlib", "zstandard", "zstd")


def trimmed(text: str) -> str:
    """Without what a secret or an env file brings: a byte-order mark, a line ending, quotes."""
    text = text.lstrip("\ufeff").strip()
    quoted = re.fullmatch(r"""(["'])([^"']*)\1""", text)
    return quoted[2].strip() if quoted else text


def is_blank(value: object) -> bool:
    """Whether it is empty text, as from an empty environment variable, which counts as unset."""
    return isinstance(value, str) and not trimmed(value)


def is_none(value: object) -> bool:
    return value is None or (isinstance(value, str) and value.lower() in ("none", "null"))


def flag(value: object) -> bool:
    if str(value).lower() not in _TRUE + _FALSE:
        raise ValueError("must be true or false")
    return str(value).lower() in _TRUE


def number(value: object) -> float:
    try:
        found = float(str(value))
    except ValueError:
        found = math.nan
    if not found >= 0:
        raise ValueError("must be a number, zero or more")
    return found


def seconds(value: object) -> float:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    elif isinstance(value, str) and (typed := seconds_in(value)) is not None:
        value = typed
    try:
        return number(value)
    except ValueError:
        raise ValueError(
            "must be seconds, zero or more, or a duration like 15m, 2h or 7d"
        ) from None


def lifetime(value: object) -> float | None:
    """Seconds, where 0 is for ever. None is passed on, since its meaning differs by setting."""
    if is_none(value):
        return None
    found = 0.0 if str(value).lower() in _NEVER else seconds(value)
    return 0.0 if found > MAX_SECONDS else found


def period(value: object) -> float:
    if not 0 < seconds(value) < math.inf:
        raise ValueError("must be a number of seconds above zero")
    return seconds(value)


def integer(value: object) -> int:
    if not re.fullmatch(r"[-+]?\d+(_\d+)*(\.0{0,2})?", str(value).strip()):
        raise ValueError("must be a whole number")
    return int(float(str(value)))


def count(value: object) -> int:
    if integer(value) < 1:
        raise ValueError("must be a whole number above zero")
    return integer(value)


def _mapping(value: object) -> dict[str, object]:
    try:
        value = json.loads(value) if isinstance(value, str) else value
    except ValueError:
        value = None
    if not isinstance(value, Mapping):
        raise ValueError("must be a dictionary, or one in JSON")
    return dict(value)


def by_table(value: object) -> dict[str, str]:
    chosen = {kind: name for kind, name in _mapping(value).items() if name}
    if set(chosen) - {"task", "group"}:
        raise ValueError("its only keys are 'task' and 'group'")
    if not all(isinstance(name, str) and name.isprintable() for name in chosen.values()):
        raise ValueError("each name must be printable text")
    return {kind: str(name) for kind, name in chosen.items()}


def _echo(value: object) -> bool | str:
    return "debug" if str(value).lower() == "debug" else flag(value)


_ENGINE_OPTIONS: dict[str, Callable[[object], object]] = {
    **dict.fromkeys(("pool_size", "max_overflow", "query_cache_size"), integer),
    **dict.fromkeys(("pool_pre_ping", "pool_use_lifo", "hide_parameters", "future"), flag),
    **dict.fromkeys(("echo", "echo_pool"), _echo),
    "pool_recycle": lambda value: -1 if value == "-1" else int(seconds(value)),
    "pool_timeout": seconds,
    "connect_args": _mapping,
    "execution_options": _mapping,
}


def engine_options(value: object) -> dict[str, object]:
    options = _mapping(value)
    for option, parse in _ENGINE_OPTIONS.items():
        try:
            if is_blank(text := options.get(option)):
                del options[option]
            elif isinstance(text, str):
                options[option] = parse(trimmed(text))
        except ValueError as error:
            raise ValueError(f"has a {option} that {error}") from None
    return options


def callback(value: object) -> object:
    try:
        value = symbol_by_name(value)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"it cannot be imported: {error}") from None
    if not callable(value):
        raise ValueError("must be callable")
    return value


def _one_of(value: object, known: Iterable[str], what: str) -> str:
    """The known name that `value` spells, in any case."""
    names = sorted(known)
    alike = [name for name in names if name.lower() == str(value).lower()]
    if not alike:
        raise ValueError(f"the {what} are {', '.join(names)}")
    return str(value) if value in alike else alike[0]


def serializer(value: object) -> str:
    return _one_of(value, serialization.registry.name_to_type, "registered serializers")


def content_types(value: object) -> tuple[str, ...] | None:
    if is_none(value):
        return None
    names = re.findall(r"[\w/.+-]+", value) if isinstance(value, str) else value
    if not isinstance(names, Iterable):
        raise ValueError("must be a list of serializers or content types")
    known = {each.lower(): each for each in serialization.registry.type_to_name}
    return tuple(
        known.get(name.lower(), name) if "/" in name else serializer(name)
        for name in map(str, names)
    )


def compression_method(value: object) -> str | None:
    if not value or str(value).lower() in _NEVER + _FALSE:
        return None
    names = filter(_is_compression_method, (str(value), str(value).lower(), *_COMPRESSION_NAMES))
    return _one_of(value, {*names, *compression.encoders()}, "installed methods")


def _is_compression_method(name: str) -> bool:
    try:
        compression.get_encoder(name)
    except KeyError:
        return False
    return True
