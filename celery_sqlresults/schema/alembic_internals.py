"""All that the package uses of Alembic beyond its documented interface.

Checked on Alembic 1.13.0 and 1.20.1. A name that has gone raises at the first migration.
Importing this module does not import Alembic.
"""

import contextlib
import logging
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from alembic.runtime.migration import MigrationStep
    from alembic.script import Script, ScriptDirectory

# The first logs each step, and the second logs while Alembic is imported.
_LOGGERS = ("alembic.runtime.migration", "alembic.runtime.plugins")


def upgrade_step(directory: "ScriptDirectory", script: "Script") -> "MigrationStep":
    """The step that applies one revision and records it.

    `alembic.command.upgrade` will not do: it cannot print one script for two branches.
    """
    from alembic.runtime.migration import MigrationStep

    return MigrationStep.upgrade_from_script(directory.revision_map, script)


@contextlib.contextmanager
def quiet_alembic() -> Iterator[None]:
    """Drop this thread's INFO records, which would look like the application's own migrations."""
    thread = threading.get_ident()

    def should_log(record: logging.LogRecord) -> bool:
        return record.thread != thread or record.levelno > logging.INFO

    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, _LOGGERS):
            logger.addFilter(should_log)
            stack.callback(logger.removeFilter, should_log)
        yield
