"""Tasks as the commands and the page show them: masked, bounded, and never raising."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

from celery import states
from celery.result import ResultBase, ResultSet

from ..encoding import Row, checked_key
from ..results.filters import Filters
from ..results.search import Hit, ToMeta
from ..services import Services
from .access import meta_reader, search_of, writable
from .values import brief, check_finite, cut

RETRYABLE = frozenset((states.FAILURE, states.REVOKED))
NEVER_SENT = "it was never sent: resume it, or retry what came before it"
_ERROR_CHARACTERS = 500


@dataclass(frozen=True)
class StoredTask:
    """A task's row, decoded for showing."""

    meta: dict[str, Any]  # as `search` gives it, but with the caller's masks for its arguments
    masked: bool
    omitted: dict[str, int]  # the sizes of the values that were too large to fetch
    cursor: str
    can_retry: bool

    @property
    def id(self) -> str:
        return str(self.meta["task_id"])

    @property
    def state(self) -> str:
        return str(self.meta["status"])

    @property
    def name(self) -> str | None:
        return self.meta.get("name")

    @property
    def worker(self) -> str | None:
        return self.meta.get("worker")

    @property
    def queue(self) -> str | None:
        return self.meta.get("queue")

    @property
    def written(self) -> datetime | None:
        return self.meta.get("date_written")

    @property
    def seconds(self) -> float | None:
        started, done = self.meta.get("date_started"), self.meta.get("date_done")
        return (done - started).total_seconds() if started and done else None

    @property
    def error(self) -> str | None:
        """The start of a failure's message, or why the row cannot be read."""
        if not isinstance(error := self.meta["result"], BaseException):
            return None
        kind = "unreadable" if self.meta.get("unreadable") is True else type(error).__name__
        try:
            words = cut(str(error), _ERROR_CHARACTERS)
        except Exception:  # an exception's own code
            words = brief(error.args, _ERROR_CHARACTERS)
        return f"{kind}: {words}" if words else kind

    @property
    def children(self) -> list[str]:
        return child_ids(self.meta.get("children"))


class Page(NamedTuple):
    """One page of a list of tasks."""

    tasks: list[StoredTask]
    next: str | None  # the `after` of the next page, if there is one


def stream(
    services: Services,
    filters: Filters,
    after: str | None = None,
    first: int | None = None,
    largest: int | None = None,
) -> Iterator[StoredTask]:
    hits = search_of(services).hits(filters, after=after, first=first, largest=largest)
    return map(partial(_shown, meta_reader(services)), hits)


def page(
    services: Services,
    filters: Filters,
    after: str | None = None,
    size: int = 50,
    largest: int | None = 16384,
) -> Page:
    found = list(itertools.islice(stream(services, filters, after, size + 1, largest), size + 1))
    return Page(found[:size], found[size - 1].cursor if len(found) > size else None)


def find_task(services: Services, id: str, largest: int | None = None) -> StoredTask | None:
    hit = search_of(services).by_id(id, largest) if is_an_id(id) else None
    return _shown(meta_reader(services), hit) if hit else None


def forget(services: Services, id: str) -> None:
    tasks = writable(services).tasks
    services.retrier.run(lambda: tasks.delete(checked_key(id)))


def is_an_id(text: str) -> bool:
    try:
        checked_key(text)
    except ValueError:
        return False
    return True


def is_uuid(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", text))


def why_empty(services: Services, filters: Filters) -> str:
    """Which filter left nothing."""
    search, given = search_of(services), filters.given()
    fields, words = list(given), [f"{field} {text!r}" for field, text in given.items()]
    count = 0
    while count < len(fields) and any(search.hits(filters.only(fields[:count]), first=1, only=())):
        count += 1
    if not count:
        return "No task is stored."
    if count > 1:
        *met, unmet = words[:count]
        return f"Some tasks match {' and '.join(met)}, but none of those matches {unmet}."
    if fields[0] == "state":
        in_use = ", ".join(itertools.islice(search.states(), 20))
        return f"No task matches {words[0]}. The states in use are {in_use}."
    whole = fields[0] in ("name", "worker", "queue") and "*" not in given[fields[0]]
    return f"No task matches {words[0]}." + " Give the whole of it, or use *." * whole


def why_not_retryable(row: Row) -> str | None:
    if row["status"] not in RETRYABLE:
        return f"its state is {row['status']}"
    if not row.get("name") and row.get("exc_type") == "ChordError":
        return "it was never sent, and its chord has expired or was not kept when it failed"
    if not row.get("name"):
        return "its name and arguments were not stored"
    if row.get("args_masked") and row.get("retries") is None:
        return "it was imported with only a description of its arguments"
    # Celery also fails the later steps of a chain, whose first argument never came to be.
    if not (row.get("worker") or row.get("queue")):
        return NEVER_SENT
    return None


def _shown(to_meta: ToMeta, hit: Hit) -> StoredTask:
    row, omitted = hit.row.copy(), dict(hit.omitted)
    if mask := row.get("args_masked"):
        row["args"] = mask
        omitted.pop("args", None)
    if mask := row.get("kwargs_masked"):
        row["kwargs"] = mask
        omitted.pop("kwargs", None)
    meta: dict[str, Any] = {
        **to_meta(row),
        "date_written": row.get("date_done"),
    }
    if "result" in omitted and not row.get("damaged"):
        meta["result"] = None
    for key, value in list(meta.items()):
        try:
            check_finite(value)
        except ValueError as error:
            meta[key] = None
            meta |= {"result": ValueError(f"Its {key} cannot be read: {error}"), "unreadable": True}
    masked = bool(row.get("args_masked") or row.get("kwargs_masked"))
    return StoredTask(meta, masked, omitted, hit.cursor, why_not_retryable(row) is None)


def child_ids(children: object) -> list[str]:
    return [id for each in children for id in _own_id(each)] if isinstance(children, list) else []


def _own_id(result: object) -> Iterator[str]:
    """Of a result, or of the tuple that Celery stores for one."""
    match result:
        case [[str(id), _], _]:
            yield id
        case ResultBase() if getattr(result, "id", None):
            yield result.id


def member_ids(result: object) -> Iterator[str]:
    """The tasks in a stored group, those of nested groups included."""
    match result:
        case [[_, _], [*members]]:
            pass
        case ResultSet():
            members = result.results
        case _:
            yield from _own_id(result)
            return
    for member in members:
        yield from member_ids(member)
