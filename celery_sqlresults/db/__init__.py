"""Engines, the pool and retrying, with all that differs between databases in `dialects`."""

from .database import Database
from .retry import Retrier, Retry, RetryFunction
from .statements import CompiledStatement, FollowUp, StatementResult

__all__ = [
    "CompiledStatement",
    "Database",
    "FollowUp",
    "Retrier",
    "Retry",
    "RetryFunction",
    "StatementResult",
]
