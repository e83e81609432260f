"""Tables for people and JSON for scripts. Stored text never reaches a terminal as control codes."""

import contextlib
import itertools
import json
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime

import click

from ..operations import cut, plain
from ..runtime import BackgroundLoop, now

MEASURED_ROWS = 200  # the rest are streamed at the same widths
_TERMINAL_UPDATE_SECONDS = 1
_LOG_UPDATE_SECONDS = 10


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
    """A remark on the answer. It goes to stderr, so that a pipe gets only the answer."""
    click.echo(safe(text), err=True)


def is_watched() -> bool:
    """Whether someone is likely to see progress as it is reported."""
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
    started, watched = now(), is_watched()
    interval = _TERMINAL_UPDATE_SECONDS if watched else _LOG_UPDATE_SECONDS
    done, shown = 0, False

    def advance(count: int) -> None:
        nonlocal done
        done += count

    def show() -> None:
        nonlocal shown
        share = f" of {total:,} ({min(done / total, 1):.0%})" if total else ""
        amount = f" {done:,}{share}," if done or total else ""
        text = f"{label}:{amount} {now() - started:.0f} s"
        shown = True
        click.echo(f"\r{text}\x1b[K" if watched else text, err=True, nl=not watched)

    def tick() -> float:
        if now() - started >= interval:
            show()
        return interval

    ticker = BackgroundLoop("progress", tick)
    ticker.start()
    try:
        yield advance
    finally:
        ticker.stop()
        if watched and (total or shown):
            show()
            click.echo("" if total else "\r\x1b[K", err=True, nl=bool(total))
