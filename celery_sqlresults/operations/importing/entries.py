"""What a source hands over, whichever backend wrote it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timezone, tzinfo
from typing import NamedTuple, Protocol

BATCH_ROWS = 500


@dataclass(frozen=True)
class SourceTask:
    """A task's result and details, decoded. Dates are in UTC."""

    state: str
    result: object
    traceback: object
    children: object
    # In the names of a task's `request`: task, args, hostname and so on.
    request: Mapping[str, object]
    date: datetime | None
    date_created: datetime | None = None
    date_started: datetime | None = None
    stamps: Mapping[str, object] = field(default_factory=dict)
    # What the source shows for "args" and "kwargs", where it keeps no more than that.
    descriptions: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class SourceGroup:
    """A saved GroupResult."""

    members: object  # as GroupResult.as_tuple gives them
    date: datetime | None


class Entry(NamedTuple):
    """A task or a group, not yet decoded, so that one that cannot be does not stop the source."""

    id: str
    decode: Callable[[], SourceTask | SourceGroup]


class Source(Protocol):
    """Another backend's store, which is only read."""

    def batches(self) -> Iterator[list[Entry]]: ...

    def close(self) -> None: ...


def in_utc(value: object, zone: tzinfo = timezone.utc) -> datetime | None:
    """A time or its ISO text, as the tables hold it. `zone` is for one that names none."""
    if value is None:
        return None
    moment = value if isinstance(value, datetime) else datetime.fromisoformat(str(value))
    moment = moment if moment.tzinfo else moment.replace(tzinfo=zone)
    return moment.astimezone(timezone.utc).replace(tzinfo=None)
