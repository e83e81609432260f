"""An outcome, and the message in which it waits in the broker. Messages are stored data."""

from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from kombu.utils import json

from ..encoding import Row

_FORMAT = 1
# The keys in a message, and the attributes of an Outcome that they hold.
_FIELDS = {
    "row": "row",
    "date": "date",
    "is_stored": "needs_row",
    "chord_id": "chord_id",
    "chord_index": "chord_index",
}

# A message with no outcome, which shows that the queue can be written to. Any reader drops it.
PROBE = json.dumps({"format": _FORMAT, "outcome": None})


@dataclass
class Outcome:
    """The state that a task leaves behind, or has reported so far, already encoded."""

    row: Row
    date: datetime  # when it came about, in UTC
    needs_row: bool = True  # False if it is only to be counted for its chord
    chord_id: str | None = None
    chord_index: int | None = None

    def __str__(self) -> str:
        return f"{self.row['status']} of task {self.row['task_id']}"


class Address(NamedTuple):
    """Which database a message is for."""

    id: int | None  # the one that the database holds, if the worker has ever reached it
    url: int  # a digest of where the worker was told to find it

    def is_same(self, other: "Address") -> bool:
        # The id comes first: a failover changes a URL, and "localhost" names many servers.
        return self.id == other.id if self.id and other.id else self.url == other.url


class NotOursError(ValueError):
    """The message is for another database or another version, and must stay in the queue."""


def encode(outcome: Outcome, address: Address) -> str:
    fields = {key: getattr(outcome, name) for key, name in _FIELDS.items()}
    message = {"format": _FORMAT, "database": address._asdict(), "outcome": fields}
    return str(json.dumps(message))


def decode(body: bytes | str, address: Address) -> Outcome | None:
    """None for a probe."""
    try:
        message = json.loads(body)
        if message["format"] != _FORMAT:
            raise ValueError(f"it has format {message['format']!r}")
        # A message from version 0.2 names no database.
        addressed_to = Address(**message["database"]) if "database" in message else address
        fields = message["outcome"]
        outcome = fields and Outcome(**{_FIELDS[key]: value for key, value in fields.items()})
        str(outcome)  # raises unless the row has an id and a state
    except (ValueError, TypeError, KeyError) as error:
        raise NotOursError(f"this version cannot read it: {error!r:.200}") from error
    if not addressed_to.is_same(address):
        raise NotOursError("it is for another database")
    return outcome or None
