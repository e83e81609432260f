"""Opening chords, counting their members, ending them once, and sweeping up the stranded."""

from .counting import Chords
from .store import ChordStore
from .sweeper import Sweeper

__all__ = ["ChordStore", "Chords", "Sweeper"]
