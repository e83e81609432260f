"""`list`, as a table that fits the terminal."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import click

from ..operations import StoredTask, brief, cut, is_uuid, stream, why_empty
from ..services import Services
from . import output
from .command import as_json, command, filter_options, filters_from

# A table shows only the start of a value, so a larger one is not fetched.
_MAX_VALUE_BYTES = 2**20
_MAX_RESULT_CHARACTERS = 200
# How far each column may be narrowed.
_MIN_RESULT_CHARACTERS = 30
_MIN_NAME_CHARACTERS = 18
_MIN_UUID_CHARACTERS = 8
_MIN_ID_CHARACTERS = 20

Cells = dict[str, str]


@command("list")
@filter_options
@click.option("--limit", type=click.IntRange(0), default=50, show_default=True, help="0 for all.")
@as_json
def list_(
    services: Services, limit: int, as_json: bool, **options: str | tuple[str, ...] | None
) -> None:
    """List tasks, newest first."""
    filters = filters_from(options)
    tasks = stream(
        services, filters, first=limit and limit + 1, largest=None if as_json else _MAX_VALUE_BYTES
    )
    # The first rows decide the table's widths, and the rest are streamed.
    sample_size = min(limit, output.MEASURED_ROWS) if limit else output.MEASURED_ROWS
    with output.progress("Searching"):
        first = list(itertools.islice(tasks, sample_size))
        reason = None if first else why_empty(services, filters)
    shown = itertools.chain(first, itertools.islice(tasks, limit - len(first) if limit else None))
    if as_json:
        for task in shown:
            output.json_line(task.meta)
    elif first:
        _table(first, shown, services.settings.extended)
    with output.progress("Searching"):
        if next(tasks, None):
            reason = f"There are more than these {limit}. Raise --limit, or give 0 for all."
    # A script that merges the two streams must still get nothing but JSON.
    if reason and (not as_json or output.is_watched()):
        output.note(reason)


def _table(first: list[StoredTask], tasks: Iterable[StoredTask], extended: bool) -> None:
    sample = [_cells(task, extended) for task in first]
    available = output.width()
    narrowings = []
    for narrow in _narrowings(sample):
        widths = {key: max(len(key), *(len(row[key]) for row in sample)) for key in sample[0]}
        widths["RESULT"] = min(widths["RESULT"], _MIN_RESULT_CHARACTERS)
        needed = sum(widths.values()) + 2 * (len(widths) - 1)
        if available is None or needed <= available:
            break
        narrowings.append(narrow)
        sample = list(map(narrow, sample))

    def fitted(task: StoredTask) -> Iterable[str]:
        cells = _cells(task, extended)
        for narrow in narrowings:
            cells = narrow(cells)
        return cells.values()

    output.table(list(sample[0]), (list(fitted(task)) for task in tasks))


def _cells(task: StoredTask, extended: bool) -> Cells:
    size = task.omitted.get("result")
    labels = {"NAME": task.name, "WORKER": task.worker, "QUEUE": task.queue} if extended else {}
    result = f"({size:,} bytes)" if size else brief(task.meta["result"], _MAX_RESULT_CHARACTERS)
    if task.meta.get("unreadable") is True:
        result = cut(str(task.error), _MAX_RESULT_CHARACTERS)
    cells = {"ID": task.id, "STATE": task.state, "WRITTEN (UTC)": task.written, **labels}
    return {key: output.cell(value) for key, value in {**cells, "RESULT": result}.items()}


def _narrowings(sample: list[Cells]) -> Iterator[Callable[[Cells], Cells]]:
    """Ways to make a row narrower, those that lose the least first."""

    def without(column: str) -> Callable[[Cells], Cells]:
        return lambda cells: {key: text for key, text in cells.items() if key != column}

    def shorter(column: str, shorten: Callable[[str], str]) -> Callable[[Cells], Cells]:
        return lambda cells: {
            k: shorten(text) if k == column else text for k, text in cells.items()
        }

    def keeping_the_end(text: str) -> str:
        end = text[2 - _MIN_NAME_CHARACTERS :]
        return (
            text if len(text) <= _MIN_NAME_CHARACTERS else f"...{end.partition('.')[2] or end[1:]}"
        )

    ids = {cells["ID"] for cells in sample if is_uuid(cells["ID"])}
    length = next(
        n for n in itertools.count(_MIN_UUID_CHARACTERS) if len({id[:n] for id in ids}) == len(ids)
    )
    yield without("QUEUE")
    yield without("WORKER")
    yield shorter("ID", lambda id: id[:length] if is_uuid(id) else id)
    yield shorter("WRITTEN (UTC)", lambda date: date[5:16] or date)
    yield shorter("NAME", keeping_the_end)
    yield shorter("ID", lambda id: cut(id, max(length, _MIN_ID_CHARACTERS)))
