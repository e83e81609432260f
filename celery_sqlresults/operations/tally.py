"""Recent outcomes, counted by period, without reading a big table again at every call.

A state's rows are read newest first, in pieces of bounded size, for as long as the caller can
wait. The pieces' sums are kept, and a piece is read again only if the index shows it has changed.
"""

import threading
import time
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from celery import states

from ..models import utcnow
from ..results.sums import Cell, Fingerprint, Runs, Sums

# A row is dated by its writer's clock, and may be committed somewhat later.
_SETTLING = timedelta(minutes=1)
# An old success changes only by being deleted. Any other outcome may be retried at any time.
_SUCCESS_TRUSTED = timedelta(minutes=5)
_EPOCH = datetime(1970, 1, 1)


class Counted(NamedTuple):
    cells: dict[Cell, Runs]
    since: datetime | None  # every row from then on is in `cells`; None if that is the whole window
    as_of: datetime


@dataclass
class _Piece:
    start: datetime
    end: datetime | None  # the newest has none
    cells: dict[Cell, Runs]
    fingerprint: Fingerprint
    checked: datetime

    @property
    def is_settled(self) -> bool:
        return self.end is not None and self.checked > self.end + _SETTLING


def periods(step: timedelta, count: int) -> list[datetime]:
    """The starts of the latest periods, on round times. The last one is under way."""
    current = _EPOCH + (utcnow() - _EPOCH) // step * step
    return [current - step * back for back in reversed(range(count))]


class Tally:
    """Of one state, for periods of one length."""

    def __init__(self, state: str) -> None:
        self._state = state
        self._trusted = _SUCCESS_TRUSTED if state == states.SUCCESS else timedelta(0)
        self._pieces: dict[datetime | None, _Piece] = {}  # by their ends
        self._lock = threading.Lock()

    def count(self, sums: Sums, starts: list[datetime], deadline: float) -> Counted:
        with self._lock:
            self._drop_outdated(sums, starts[0], (time.monotonic() + deadline) / 2)
            pieces = self._cover(sums, starts, deadline)
        cells: dict[Cell, Runs] = defaultdict(Runs)
        for piece in pieces:
            for cell, runs in piece.cells.items():
                if cell.period >= starts[0]:
                    cells[cell] += runs
        reached = pieces[-1].start
        as_of = min(piece.checked for piece in pieces)
        return Counted(dict(cells), reached if reached > starts[0] else None, as_of)

    def _drop_outdated(self, sums: Sums, start: datetime, deadline: float) -> None:
        for piece in sorted(self._pieces.values(), key=lambda p: (p.is_settled, p.checked)):
            now = utcnow()
            can_wait = now - piece.checked < self._trusted or time.monotonic() > deadline
            if piece.end is not None and piece.end <= start:
                del self._pieces[piece.end]
            elif piece.is_settled and can_wait:
                continue
            elif sums.fingerprint(self._state, piece.start, piece.end) == piece.fingerprint:
                piece.checked = now
            else:
                del self._pieces[piece.end]

    def _cover(self, sums: Sums, starts: list[datetime], deadline: float) -> list[_Piece]:
        """An unbroken run of pieces, from now back to the first period or as far as time allows."""
        covered: list[_Piece] = []
        end: datetime | None = None
        read = 0
        while end is None or end > starts[0]:
            if end not in self._pieces:
                # The newest piece and one more, so that even a late call gets further.
                if read >= 2 and time.monotonic() > deadline:
                    break
                self._pieces[end] = self._read(sums, starts, end)
                read += 1
            covered.append(self._pieces[end])
            end = covered[-1].start
        return covered

    def _read(self, sums: Sums, starts: list[datetime], end: datetime | None) -> _Piece:
        now = utcnow()
        earlier = [each for each in self._pieces if each and (end is None or each < end)]
        start = sums.piece_start(self._state, max([starts[0], *earlier]), end)
        # Taken first, so that a write during the read shows as a change.
        fingerprint = sums.fingerprint(self._state, start, end)
        return _Piece(start, end, sums.read(self._state, start, end, starts), fingerprint, now)
