"""Opening chords, counting their members, ending them once, and sweeping up the stranded."""

from .bodies import Bodies
from .counting import Counting
from .ending import Ending
from .generators import Unrolling
from .opening import Opening
from .presence import Presence
from .store import ChordStore
from .sweeper import Sweeper

__all__ = [
    "Bodies",
    "ChordStore",
    "Counting",
    "Ending",
    "Opening",
    "Presence",
    "Sweeper",
    "Unrolling",
]
