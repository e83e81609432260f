"""Headers that are generators, which Celery sends while it unrolls them.

Their results come as a generator too, and have the tasks' ids only if each is drawn before its task
is sent. Drawing them all at once would hold the first task back, so they are drawn one ahead.
"""

from collections.abc import Callable, Iterable, Iterator
from weakref import WeakValueDictionary

from celery.result import AsyncResult, ResultBase, ResultSet

from ..waiting.joining import leaves

_unrolling: "WeakValueDictionary[str, Unrolling]" = WeakValueDictionary()


class Unrolling:
    def __init__(
        self,
        chord_id: str,
        results: Iterable[ResultBase],
        enrol: Callable[[list[str]], None],
        seal: Callable[[list[AsyncResult]], None],
    ) -> None:
        self._results: Iterator[ResultBase] = iter(results)
        self._enrol = enrol
        self._seal = seal
        self._header: list[AsyncResult] = []
        self._next_id: str | None = None
        _unrolling[chord_id] = vars(results)["_sqlresults"] = self  # it lives as long as they do
        self._draw()

    def _draw(self, everything: bool = False) -> None:
        self._next_id, drawn = None, []
        for result in self._results:
            drawn += _flat(result)
            # Celery tells us that it has sent a task, but not that it has sent a group.
            everything = everything or isinstance(result, ResultSet) or not _is_told(result)
            if not everything:
                self._next_id = result.id
                break
        self._enrol([each.id for each in drawn])
        self._header += drawn

    @staticmethod
    def sent(task_id: str) -> None:
        for each in list(_unrolling.values()) if _unrolling else ():
            if each._next_id == task_id:
                each._draw()

    @staticmethod
    def end(chord_id: str) -> None:
        if each := _unrolling.pop(chord_id, None):
            each._draw(everything=True)
            each._seal(each._header)


def _is_told(result: AsyncResult) -> bool:
    return hasattr(result.backend, "services")


def _flat(result: ResultBase) -> list[AsyncResult]:
    tasks = list(leaves(result))
    for task in tasks if isinstance(result, ResultSet) else ():
        task.parent = task.parent or result.parent
    return tasks
