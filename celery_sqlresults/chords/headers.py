"""A chord's header as it is stored, and the tasks in its body."""

from collections.abc import Iterator
from typing import Any

from celery.canvas import Signature

# A header is stored as JSON: a list of what AsyncResult.as_tuple and GroupResult.as_tuple give,
# which is ((id, parent), members), with members None for a task.
Node = Any

# Members that are no task, and keep a chord open: while its generator is still being unrolled,
# and while Celery's polling task has the right to end it.
UNROLLING, POLLED = "(rest of the header)", "(polling task)"


def task_nodes(nodes: list[Node]) -> Iterator[Node]:
    for node in nodes:
        yield from [node] if node[1] is None else task_nodes(node[1])


def node_id(node: Node) -> str:
    return str(node[0][0])


def members(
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
            yield from members(node[1], tuple(steps))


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
