"""What state the tables are in, and Alembic to make them right. Alembic loads on demand."""

from .layout import Layout
from .state import Schema

__all__ = ["Layout", "Schema"]
