"""The package's own exceptions, and how a library's error is read."""

from celery.exceptions import BackendStoreError, ImproperlyConfigured, SoftTimeLimitExceeded
from kombu.exceptions import EncodeError, SerializationError, SerializerNotInstalled

MIGRATE = "`celery sqlresults migrate`"
# A refused content type is a kind of SerializerNotInstalled.
UNREADABLE = (SerializationError, SerializerNotInstalled)


class SchemaError(ImproperlyConfigured):  # type: ignore[misc]
    """The tables are missing or out of date, and this process may not or cannot change them."""


class ValueTooLargeError(BackendStoreError, EncodeError):  # type: ignore[misc]
    """The database cannot hold a value. As an EncodeError, it fails the task that returned it."""


class ReportedError(Exception):
    """Stands in where a task reported a failure with a plain value, which is its one argument."""


class OutcomeNotTaken(Exception):
    """A worker must let go of an outcome that nobody has. The backend has the task requeued."""


def describe(error: BaseException) -> str:
    """One line on the cause: the driver's words, without the statement or its parameters."""
    cause = getattr(error, "orig", None) or error
    return " ".join(str(cause).split()) or type(cause).__name__


def reraise_time_limit(error: BaseException) -> None:
    """Let a soft time limit through, even where kombu wrapped it."""
    for candidate in (error, *error.args):
        if isinstance(candidate, SoftTimeLimitExceeded):
            raise candidate from None


def reraise_interruption(error: BaseException, already_handled: BaseException | None) -> None:
    """Let a time limit or a timeout through, though it made a library's clean-up fail."""
    link: BaseException | None = error
    while link is not None and link is not already_handled:
        if isinstance(link, SoftTimeLimitExceeded) or not isinstance(link, Exception):
            raise link from None
        link = link.__context__
