"""Walking a chord's header, as it is stored, and the signatures in its body."""

from collections.abc import Iterator, Mapping
from typing import Any

from celery.canvas import Signature

# A header is stored as JSON: a list of what AsyncResult.as_tuple and GroupResult.as_tuple give,
# which is ((id, parent), members), with members None for a task.
Node = Any

# Members that are no task, and only keep a chord open.
UNROLLING = "(rest of the header)"  # while its generator has more to give
POLLED = "(polling task)"  # while Celery's polling task alone may end it

_COMPOSITES = ("chain", "group", "chord")


def task_nodes(nodes: list[Node]) -> Iterator[Node]:
    for node in nodes:
        yield from [node] if node[1] is None else task_nodes(node[1])


def node_id(node: Node) -> str:
    return str(node[0][0])


def earlier_steps(
    nodes: list[Node], before: tuple[str, ...] = ()
) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each task's id, with those of the steps whose failure would keep it from being sent."""
    for node in nodes:
        steps, parent = list(before), node
        while parent := parent[0][1]:
            if parent[1] is None:  # a group is a chord's header, and that chord fails its own body
                steps.append(node_id(parent))
        if node[1] is None:
            yield node_id(node), tuple(steps)
        else:
            yield from earlier_steps(node[1], tuple(steps))


def task_signatures(signature: Signature) -> Iterator[Signature]:
    """The plain tasks in a signature or a list of them, but for those in a chord's header."""
    if isinstance(signature, list | tuple):
        for each in signature:
            yield from task_signatures(each)
    elif signature and signature.get("subtask_type"):
        yield from task_signatures([signature["kwargs"].get(key) for key in ("tasks", "body")])
    elif signature:
        yield signature


def task_options(signature: Signature) -> dict[str, dict[str, Any]]:
    """By id, for those tasks that have been given one."""
    options = (each["options"] for each in task_signatures(signature))
    return {str(each["task_id"]): each for each in options if each.get("task_id")}


def first_tasks(signature: Signature) -> list[Signature]:
    """Those that are published at once when the signature is sent, and get its arguments."""
    if not isinstance(signature, Mapping):
        return [task for each in signature for task in first_tasks(each)]
    kind = signature.get("subtask_type")
    if kind not in _COMPOSITES:
        return [signature]
    parts = signature["kwargs"]
    if kind == "group":
        return first_tasks(parts["tasks"])
    steps = parts["tasks"] if kind == "chain" else [parts["header"], parts["body"] or []]
    return next(filter(None, map(first_tasks, steps)), [])


def enclosing_chords(signature: Signature) -> Iterator[str]:
    """The ids of the chords that wait for any of these tasks, or for those chords' bodies."""
    for task in task_signatures(signature):
        options = task.get("options") or {}
        if options.get("chord") and options.get("group_id"):
            yield str(options["group_id"])
            yield from enclosing_chords(options["chord"])
