"""Settings, URLs and table names, read and checked once."""

from . import urls
from .names import Names, TableRef
from .settings import Settings

__all__ = ["Names", "Settings", "TableRef", "urls"]
