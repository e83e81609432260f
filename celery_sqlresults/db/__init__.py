"""Engines, the pool and retrying, with all that differs between databases in `dialects`."""

from .database import Database
from .hot import Answer, Hot
from .retry import Persist, Retrier

__all__ = ["Answer", "Database", "Hot", "Persist", "Retrier"]
