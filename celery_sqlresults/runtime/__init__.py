"""What belongs to one process: its shared objects, its background threads and a caller's role."""

from .background import Background
from .forks import this_process

__all__ = ["Background", "this_process"]
