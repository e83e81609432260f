"""Telling waiters that a row has been written. It is a hint, so it never fails the write."""

import logging

from sqlalchemy.exc import SQLAlchemyError

from ..db import CompiledStatement, Database, FollowUp
from ..db.dialects import notifications
from ..errors import describe
from ..runtime import now

logger = logging.getLogger(__name__)

_NO_LISTENER_SECONDS = 0.5  # how long a writer believes that nobody listens


class Notifier:
    """Sends a NOTIFY after a write has been committed, if anyone awaits the task."""

    def __init__(self, database: Database, channel: str) -> None:
        self._channel = channel
        self._notify = CompiledStatement(database, notifications.notification(channel))
        self._notify_if_listened_to = CompiledStatement(
            database, notifications.notification_if_listened_to(channel)
        )
        self._notify_if_awaited = CompiledStatement(
            database, notifications.notification(channel).where(notifications.is_awaited())
        )
        self._quiet_until = 0.0
        self._was_awaited = False

    def key(self, task_id: str) -> int:
        return notifications.task_key(self._channel, task_id)

    def follow_up(self, task_id: str) -> FollowUp | None:
        """The notification, to be sent with the write. That pays only if a client is waiting."""
        if not self._was_awaited:
            return None
        parameters = {"task_id": task_id, "task_key": self.key(task_id)}
        return FollowUp(self._notify_if_awaited, parameters)

    def notify(self, task_id: str, is_awaited: bool | None, is_sent: bool) -> None:
        """`is_awaited` is None if the write could not ask, as behind a pooler."""
        self._was_awaited = bool(is_awaited)
        if is_sent:
            return
        try:
            if is_awaited:
                self._notify.run({"task_id": task_id})
            elif is_awaited is None and now() >= self._quiet_until:
                self._quiet_until = now() + _NO_LISTENER_SECONDS
                if self._notify_if_listened_to.run({"task_id": task_id}).rows:
                    self._quiet_until = 0
        except (SQLAlchemyError, OSError) as error:
            logger.debug("Waiters must poll for task %s: %s", task_id, describe(error))
