"""Seeing an outcome to the database: at once, after an outage, or by way of the broker."""

from .fallback_consumer import FallbackConsumer
from .fallback_queue import FallbackQueue, Outcome
from .writer import OutcomeWriter

__all__ = ["FallbackConsumer", "FallbackQueue", "Outcome", "OutcomeWriter"]
