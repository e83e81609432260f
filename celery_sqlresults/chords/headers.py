"""A chord's header as it is stored, and the tasks in its body."""

from collections.abc import Iterator
from typing import Any

# A header is stored as JSON: a list of what AsyncResult.as_tuple and GroupResult.as_tuple give,
# which is ((id, parent), members), with members None for a task.
Node = Any


def task_nodes(nodes: list[Node]) -> Iterator[Node]:
    for node in nodes:
        yield from [node] if node[1] is None else task_nodes(node[1])


def node_id(node: Node) -> str:
    return str(node[0][0])


def ancestors(node: Node) -> Iterator[str]:
    """The ids of the tasks that must succeed before this one is sent."""
    while node := node[0][1]:
        for leaf in task_nodes([node]):
            yield node_id(leaf)
            if leaf is not node:
                yield from ancestors(leaf)


def task_signatures(signature: Any) -> Iterator[Any]:
    """The plain tasks in a signature or a list of them, but for those in a chord's header."""
    if isinstance(signature, list | tuple):
        for each in signature:
            yield from task_signatures(each)
    elif signature and signature.get("subtask_type"):
        yield from task_signatures([signature["kwargs"].get(key) for key in ("tasks", "body")])
    elif signature:
        yield signature
        yield from task_signatures(signature["options"].get("chain"))
