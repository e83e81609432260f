"""What state the tables are in, and Alembic to make them right. Alembic loads on demand."""

from .state import Layout, Schema

__all__ = ["Layout", "Schema"]
