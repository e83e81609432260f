"""What state the tables are in, and Alembic to make them right. Alembic loads on demand.

Every process reads the `catalog` into a `layout`, which `state` caches. When that shows work to do,
the `migrator` chooses revisions and locks, and the `runner` has Alembic apply them.
"""

from .layout import Layout
from .state import Schema

__all__ = ["Layout", "Schema"]
