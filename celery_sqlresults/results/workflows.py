"""The tasks that a signature, or the rest of a workflow in a task's message, stands for."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple


class Step(NamedTuple):
    """A signature in a workflow."""

    id: str | None  # a callback may get its id only when it is sent
    options: dict[str, Any]
    name: str | None  # None for a chain, group or chord, whose id Celery may also mark as failed
    chord_id: str | None  # of the chord that waits for it, unless that chord is a later step too


def steps_of(signatures: object) -> Iterator[Step]:
    """Every step in a signature or a list of them, and all that follow, roughly in their order."""
    seen = set()
    # A stack and no recursion: a workflow may be nested as deep as it is long.
    stack: list[tuple[Any, bool]] = [(signatures, False)]
    while stack:
        signature, in_header = stack.pop()
        if isinstance(signature, list | tuple):
            stack += [(each, in_header) for each in reversed(signature)]
        if not isinstance(signature, Mapping):
            continue
        options, is_compound = signature.get("options") or {}, signature.get("subtask_type")
        task_id = str(options["task_id"]) if options.get("task_id") else None
        if task_id and (task_id, is_compound) in seen:  # each member of a chord carries the body
            continue
        seen.add((task_id, is_compound))
        is_member = options.get("chord") and options.get("group_id") and not in_header
        chord_id = str(options["group_id"]) if is_member else None
        yield Step(task_id, options, None if is_compound else signature.get("task"), chord_id)
        # Celery keeps the rest of a chain with its next step last.
        after = [options.get("link"), list(reversed(options.get("chain") or ()))]
        if not in_header:  # or else the chord that this is in leads to its body
            after.append(options.get("chord"))
        stack.append((after, in_header))
        if is_compound:
            parts = signature.get("kwargs") or {}
            stack.append(([parts.get("tasks"), parts.get("body")], in_header))
            stack.append((parts.get("header"), True))
