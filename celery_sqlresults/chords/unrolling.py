"""Chords whose header is a generator, which Celery unrolls while it sends the tasks.

Such a header's ids do not exist when the chord opens, and asking for them would exhaust the
generator before the first task is sent. So the chord opens with one placeholder member, the real
ones are enrolled as their messages go out, and the placeholder leaves with the last of them.
"""

import threading
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from celery import signals

from ..db.retry import Persist
from .counting import Chords
from .headers import task_signatures

PLACEHOLDER = "(rest of the header)"


@dataclass
class _Header:
    chords: Chords
    # Celery swallows a signal receiver's error, so giving up early would strand the chord.
    insist: Persist
    thread: int = field(default_factory=lambda: threading.get_ident())
    size: int | None = None
    members: set[str] = field(default_factory=set)


_unrolling: dict[str, _Header] = {}


def begin(chords: Chords, insist: Persist, chord_id: str, results: Any, body: Any) -> None:
    chords.open(chord_id, [], body, also=(PLACEHOLDER,))
    _unrolling[chord_id] = _Header(chords, insist)
    weakref.finalize(results, _unrolling.pop, chord_id, None)  # in case the generator raises
    signals.before_task_publish.connect(_enrol)


def set_size(chord_id: str, size: int) -> None:
    """Celery gives the size just before it sends the last task."""
    if header := _unrolling.get(chord_id):
        header.size = size


def _enrol(headers: Mapping[str, Any], body: Any, **_: Any) -> None:
    for chord_id, header in list(_unrolling.items()):
        if header.thread != threading.get_ident():
            continue
        embedded = body[2]
        itself = {
            "task_id": headers["id"],
            "group_id": headers["group"],
            "chord": embedded["chord"],
        }
        carried = task_signatures([{"options": itself}, embedded["chain"], embedded["chord"]])
        found = [
            str(options["task_id"])
            for options in (signature["options"] for signature in carried)
            if options.get("group_id") == chord_id and options.get("chord")
        ]
        if new := [each for each in dict.fromkeys(found) if each not in header.members]:
            header.insist(partial(header.chords.rows.add, chord_id, new))
            header.members.update(new)
        if header.size is not None and len(header.members) >= header.size:
            header.insist(partial(header.chords.rows.remove, chord_id, PLACEHOLDER))
            del _unrolling[chord_id]
