"""Durations, as people type them."""

import re

_SECONDS_BY_UNIT = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
    **dict.fromkeys(("w", "wk", "week", "weeks"), 7 * 86400),
    **dict.fromkeys(("y", "yr", "year", "years"), 365 * 86400),
}
_PART = r"(\d+(?:\.\d+)?)\s*([a-z]+)\s*"
# A thousand years is for ever, and more would not fit in a date.
MAX_SECONDS = 3e10


def seconds_in(text: str) -> float | None:
    """The length of "90s", "1.5 days" or "1h30m". None if it is no duration, or is ambiguous."""
    # "1M" may well mean a month, and taking it for a minute would delete too much.
    if re.search(r"\d\s*M\b", text) or not re.fullmatch(f"(?:{_PART})+", text.strip().lower()):
        return None
    parts = re.findall(_PART, text.lower())
    if not all(unit in _SECONDS_BY_UNIT for _, unit in parts):
        return None
    return sum(float(number) * _SECONDS_BY_UNIT[unit] for number, unit in parts)


def in_words(seconds: float) -> str:
    for unit in ("day", "hour", "minute"):
        if seconds >= _SECONDS_BY_UNIT[unit] and seconds % _SECONDS_BY_UNIT[unit] == 0:
            break
    else:
        unit = "second"
    count = seconds / _SECONDS_BY_UNIT[unit]
    return f"{count:,.10g} {unit}{'s' * (count != 1)}"
