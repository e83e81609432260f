"""Choosing the source that a user named."""

import re
from collections.abc import Iterator
from typing import Protocol

from ...config.values import trimmed
from ...encoding import Codec
from ...services import Services
from .entries import Entry
from .from_django import DjangoSource
from .from_redis import SCHEMES, RedisSource

DJANGO = "django-celery-results"


class Source(Protocol):
    def batches(self) -> Iterator[list[Entry]]: ...

    def close(self) -> None: ...


def open_source(
    services: Services, name: str, url: str | None, timezone: str | None, key_prefix: str | None
) -> Source:
    settings = services.settings
    # These two hold nothing but data, and the source's app may have used either.
    codec = Codec(services.app, settings.serializer, [*(settings.accept or ()), "json", "msgpack"])
    name = re.sub(r"^\w+://", lambda scheme: scheme[0].lower(), trimmed(name))
    if name.lower().replace("_", "-") in (DJANGO, "django-db", "django"):
        if key_prefix is not None:
            raise ValueError("A key prefix is only for Redis.")
        return DjangoSource(services, codec, url, timezone)
    if not name.startswith(SCHEMES):  # not quoted, since it may be a URL with a password
        raise ValueError(
            f"The source must be {DJANGO} or a URL such as redis://host/0. "
            "The tables of db+ need no import."
        )
    if url is not None or timezone is not None:
        raise ValueError(f"A source URL and a time zone are only for {DJANGO}.")
    return RedisSource(services.app, codec, name, key_prefix)
