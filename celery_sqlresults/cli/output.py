"""Tables for people and JSON for scripts. Stored text never reaches a terminal as control codes."""

import contextlib
import itertools
import json
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime

import click

from ..operations import cut, plain

MEASURED_ROWS = 200  # the rest are streamed at the same widths


def safe(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, datetime):
        return value.isoformat(" ", "seconds")
    return safe(f"{value:.3f}" if isinstance(value, float) else str(value))


def line(text: str = "") -> None:
    click.echo(safe(text))


def note(text: str) -> None:
    """What is about the answer, and no part of it."""
    click.echo(safe(text), err=True)


def is_watched() -> bool:
    return sys.stderr.isatty()


def width() -> int | None:
    """None for a pipe or a file, unless COLUMNS is set."""
    is_limited = sys.stdout.isatty() or "COLUMNS" in os.environ
    return shutil.get_terminal_size().columns if is_limited else None


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = ([cell(value) for value in row] for row in itertools.chain([headings], rows))
    first, limit = list(itertools.islice(lines, MEASURED_ROWS)), width()
    widths = [max(map(len, column)) for column in zip(*first, strict=True)]
    for cells in itertools.chain(first, lines):
        line(cut("  ".join(map(str.ljust, cells, widths)).rstrip(), limit))


def fields(values: Mapping[str, object]) -> None:
    longest = max(len(str(name)) for name in values)
    for name, value in values.items():
        if value is not None:
            for text in value.rstrip("\n").split("\n") if isinstance(value, str) else [value]:
                line(f"{name!s:{longest}}  {cell(text)}")
                name = ""


def json_line(value: Mapping[str, object]) -> None:
    """The object's own times are UTC, and say so. One inside a user's value stays as it is."""
    stamped = {
        key: f"{each.isoformat()}Z"
        if isinstance(each, datetime) and not each.tzinfo and key != "result"
        else each
        for key, each in value.items()
    }
    click.echo(json.dumps(plain(stamped)))


@contextlib.contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each step's size. Quick work shows nothing but its total.

    A terminal has one line that is kept up to date, and a log gets a line every ten seconds.
    """
    done, started, ended, watched = 0, time.monotonic(), threading.Event(), is_watched()
    shown = False

    def advance(count: int) -> None:
        nonlocal done
        done += count

    def show() -> None:
        nonlocal shown
        share = f" of {total:,} ({min(done / total, 1):.0%})" if total else ""
        amount = f" {done:,}{share}," if done or total else ""
        text, shown = f"{label}:{amount} {time.monotonic() - started:.0f} s", True
        click.echo(f"\r{text}\x1b[K" if watched else text, err=True, nl=not watched)

    def tick() -> None:
        while not ended.wait(1 if watched else 10):
            show()

    ticker = threading.Thread(target=tick, name="sqlresults-progress", daemon=True)
    ticker.start()
    try:
        yield advance
    finally:
        ended.set()
        ticker.join()
        if watched and (total or shown):
            show()
            click.echo("" if total else "\r\x1b[K", err=True, nl=bool(total))
