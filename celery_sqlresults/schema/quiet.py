"""Keeps Alembic's chatter out of the log, where it would pass for the application's own."""

import contextlib
import logging
import threading
from collections.abc import Iterator

_LOGGERS = ("alembic.runtime.migration", "alembic.runtime.plugins")  # the second, on import


@contextlib.contextmanager
def quiet_alembic() -> Iterator[None]:
    thread = threading.get_ident()

    def matters(record: logging.LogRecord) -> bool:
        return record.thread != thread or record.levelno > logging.INFO

    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, _LOGGERS):
            logger.addFilter(matters)
            stack.callback(logger.removeFilter, matters)
        yield
