"""The chart's geometry, in percent of its width and height, so that it fits any screen."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ..operations.overview import Period

# Without a minimum, one failure among a million successes would not show.
_MIN_BAR_PERCENT = 1.5


class Bar(NamedTuple):
    """Where a period's bar stands, and the heights of its two parts."""

    period: Period
    x: float
    successes: float
    failures: float


@dataclass(frozen=True)
class Chart:
    """All that the template draws."""

    bars: list[Bar]
    width: float  # of a bar
    levels: list[tuple[float, str]]  # the grid lines' distances from the top, and their labels
    times: list[tuple[float, str]]  # the time labels' distances from the left, and their text


def draw(periods: list[Period]) -> Chart:
    top = _round_up(max(each.successes + each.failures for each in periods))
    slot = 100 / len(periods)

    def height(count: int) -> float:
        return round(max(100 * count / top, _MIN_BAR_PERCENT), 2) if count else 0

    bars = [
        Bar(each, round(slot * (index + 0.1), 2), height(each.successes), height(each.failures))
        for index, each in enumerate(periods)
    ]
    daily = (periods[-1].start - periods[0].start).days > 1
    every = len(periods) // (7 if daily else 6)
    step = (periods[1].start - periods[0].start).seconds
    times = [
        (round(slot * index, 2), f"{start:%a} {start.day}" if daily else f"{start:%H:%M}")
        for index, start in enumerate(each.start for each in periods)
        if (start.hour * 3600 + start.minute * 60) % (every * step) == 0
    ]
    levels = [(100.0, "0"), (50.0, _short(top // 2)), (0.0, _short(top))]
    return Chart(bars, round(slot * 0.8, 2), levels, times)


def _round_up(count: int) -> int:
    """To an even, round number."""
    tops: Iterator[int] = (
        first * 10**power for power in itertools.count() for first in (2, 3, 4, 6, 8, 10)
    )
    return next(top for top in tops if top >= count and top % 2 == 0)


def _short(count: int) -> str:
    if count >= 10**6:
        return f"{count / 10**6:g}M"
    return f"{count / 1000:g}k" if count >= 1000 else str(count)
