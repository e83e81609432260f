"""Times, as people type them."""

import contextlib
import re
from datetime import date, datetime, time, timedelta, timezone

from dateutil.parser import isoparse

from ..config.durations import MAX_SECONDS, seconds_in
from ..models import utcnow

_DAYS_AGO = {"today": 0, "yesterday": 1}
_WITH_MONTH_NAMES = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


def moment(given: str | date | timedelta, *, end_of_day: bool = False) -> datetime:
    """In UTC, without a zone. A duration is that long ago, and a day is its start or its end."""
    try:
        found = _read(given.strip()) if isinstance(given, str) else given
        if isinstance(found, timedelta):
            return utcnow() - found
        if isinstance(found, datetime):
            return found.astimezone(timezone.utc).replace(tzinfo=None) if found.tzinfo else found
        if isinstance(found, date):
            return datetime.combine(found, time()) + timedelta(days=end_of_day)
    except (ValueError, OverflowError):
        pass
    raise ValueError(
        f"{given!r} is neither a time like 2026-03-01, 2026-03-01T14:30Z or yesterday, "
        "nor an age like 2h. In a date, put the year first."
    )


def _read(text: str) -> date | timedelta | None:
    seconds = 0 if text.lower() == "now" else seconds_in(re.sub(r"(?i)\s*ago$", "", text))
    if seconds is not None:
        return timedelta(seconds=seconds) if seconds < MAX_SECONDS else None
    if named := re.fullmatch(r"(\w+)[-,\s]+(\w+)[-,\s]+(\d{4}),?( .*|)", text):
        for form in _WITH_MONTH_NAMES:
            with contextlib.suppress(ValueError):
                text = f"{datetime.strptime(' '.join(named.groups()[:3]), form).date()}{named[4]}"
    for word, days in _DAYS_AGO.items():
        text = re.sub(f"(?i)^{word}", str(utcnow().date() - timedelta(days)), text)
    # Only with the year first: 01/02/2026 could be either of two days.
    found = re.fullmatch(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?!\d)(.*)", text) or re.fullmatch(
        r"(\d{4})()(\d\d)(\d\d)(?!\d)(.*)", text
    )
    if not found:
        return None
    day = date(int(found[1]), int(found[3]), int(found[4]))
    if not (clock := found[5].upper().lstrip("T_ ")):
        return day
    clock = re.sub(r"(UTC|GMT)$", "Z", re.sub(r"^(\d):", r"0\1:", clock))
    return isoparse(f"{day}T" + re.sub(r"\s+(?=[-+Z])", "", clock))
