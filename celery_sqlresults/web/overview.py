"""The first page: how the last hour, day or week went."""

from datetime import timedelta

from flask import abort, render_template, request
from flask.typing import ResponseReturnValue

from .. import operations
from ..models import utcnow
from ..operations.metrics import count_chords
from ..operations.monitor import Monitor
from ..operations.overview import WINDOWS
from . import chart

_LISTED_CHORDS = 5
# Figures that are older than this say when they were counted.
_FRESH = timedelta(seconds=10)


def overview_page(monitor: Monitor) -> ResponseReturnValue:
    window = request.args.get("window", "").strip().lower() or "day"
    if window not in WINDOWS:
        abort(400, f"The window is one of {', '.join(WINDOWS)}, not {window!r}.")
    services = monitor.reach()
    can_count = monitor.can_count()
    overview = monitor.overview(window) if can_count else None
    unfinished = monitor.unfinished() if can_count else None
    page = render_template(
        "overview.html",
        window=window,
        windows=WINDOWS,
        can_count=can_count,
        overview=overview,
        is_old=overview and utcnow() - overview.as_of > _FRESH,
        chart=overview and chart.draw(overview.periods),
        unfinished=unfinished,
        chords=operations.open_chords(services, limit=_LISTED_CHORDS),
        chord_count=count_chords(services),
        findings=monitor.findings(),
    )
    is_counting = can_count and (overview is None or unfinished is None)
    return page, {"Refresh": "1"} if is_counting else {}
