"""Storing, reading, searching and expiring results and groups."""

from .expiry import Expiry, Lifetimes
from .filters import Filters
from .hooks import Hooks
from .reading import Reader
from .recording import Recorder
from .search import Search
from .store import ResultTable, Store

__all__ = [
    "Expiry",
    "Filters",
    "Hooks",
    "Lifetimes",
    "Reader",
    "Recorder",
    "ResultTable",
    "Search",
    "Store",
]
