"""Engines, the pool and retrying, with all that differs between databases in `dialects`."""

from .database import Database
from .retry import Retrier, Retry, RetryFunction
from .statements import CompiledStatement, StatementResult

__all__ = ["CompiledStatement", "Database", "Retrier", "Retry", "RetryFunction", "StatementResult"]
