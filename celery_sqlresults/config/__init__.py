"""Settings, URLs and table names, read and checked once."""

from . import urls
from .names import Names, Place
from .settings import Settings

__all__ = ["Names", "Place", "Settings", "urls"]
