"""What the commands, the web page and Python callers do with the stored history."""

from .migration import alembic_filter, migrate, migration_sql

__all__ = ["alembic_filter", "migrate", "migration_sql"]
