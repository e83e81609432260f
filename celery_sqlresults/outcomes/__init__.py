"""Getting a task's last state into the database: at once, after an outage, or by the broker."""

from .fallback_consumer import FallbackConsumer
from .fallback_queue import FallbackQueue
from .messages import Outcome
from .progress import ProgressWriter
from .writer import OutcomeWriter

__all__ = [
    "FallbackConsumer",
    "FallbackQueue",
    "Outcome",
    "OutcomeWriter",
    "ProgressWriter",
]
