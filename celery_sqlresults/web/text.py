"""Values and links as the templates show them."""

import pprint
import re
from datetime import datetime
from urllib.parse import quote, urlencode

from flask import request

from ..models import utcnow
from ..operations import brief

# Browsers and proxies rewrite dots and slashes in a path, however they are escaped.
_SAFE_IN_A_PATH = re.compile(r"[\w-][\w.:@-]*", re.ASCII)
_URL_PASSWORD = re.compile(r"(://[^\s/:]{0,100}:)[^\s/]{1,500}@")
_UNSHOWABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_LONGEST_PRETTY = 15_000
_UNITS = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))


def link(path: str, /, **query: object) -> str:
    """Under whatever prefix the application is mounted at."""
    given = {
        name: f"{value.isoformat()}Z" if isinstance(value, datetime) else value
        for name, value in query.items()
        if value
    }
    return quote(request.root_path + path) + "?" * bool(given) + urlencode(given, True, safe=":")


def link_to(section: str, id: str) -> str:
    if _SAFE_IN_A_PATH.fullmatch(id):
        return link(f"/{section}/{id}")
    return link(f"/{section}/", id=id)


def shown(value: object, limit: int = 200, *, passwords: frozenset[str]) -> str:
    """Users' text without passwords or control characters, and cut in the middle if it is long."""
    text = _URL_PASSWORD.sub(r"\1***@", str(value))
    for password in passwords:
        text = text.replace(password, "***")
    if len(text) > limit:
        gap = f"\n\n[{len(text) - limit:,} characters left out]\n\n" if limit > 1000 else " … "
        text = text[: limit * 3 // 4] + gap + text[-limit // 4 :]
    return _UNSHOWABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def number(value: int) -> str:
    return f"{value:,}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def size(count: int) -> str:
    return f"{count / 1e6:,.1f} MB" if count >= 1e6 else f"{count / 1e3:,.0f} kB"


def duration(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1000:.0f} ms" if seconds >= 0.001 else "<1 ms"
    unit, length = next(each for each in _UNITS if seconds >= each[1])
    return f"{seconds / length:.1f} {unit}"


def ago(moment: datetime) -> str:
    seconds = (utcnow() - moment.replace(tzinfo=None)).total_seconds()
    if abs(seconds) < 5:
        return "just now"
    unit, length = next(each for each in _UNITS if abs(seconds) >= each[1])
    amount = f"{abs(seconds) // length:.0f} {unit}"
    return f"{amount} ago" if seconds > 0 else f"in {amount}"


def progress(meta: object) -> float | None:
    """The share done, if a custom state's data gives it in one of the usual ways."""
    if not isinstance(meta, dict):
        return None
    done, total = meta.get("current", meta.get("done")), meta.get("total")
    if "percent" in meta:
        done, total = meta["percent"], 100
    if isinstance(done, int | float) and isinstance(total, int | float) and 0 <= done <= total:
        return done / total if 0 < total < 1e300 else None
    return None


def percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}".replace(".0%", "%")


def pretty(value: object) -> str:
    """On several lines, if it is small enough for that to be quick."""
    text = brief(value, _LONGEST_PRETTY + 1)
    return pprint.pformat(value, sort_dicts=False) if 80 < len(text) < _LONGEST_PRETTY else text


FILTERS = {
    each.__name__: each
    for each in (ago, brief, duration, number, percent, plural, pretty, progress, size)
}
