"""What the commands share: their way of failing, and some options."""

import functools
import logging
from collections.abc import Callable
from typing import TypeVar

import click
from celery.exceptions import BackendError, ImproperlyConfigured
from kombu.exceptions import OperationalError as BrokerError
from sqlalchemy import exc

from ..config.values import trimmed
from ..errors import UNREADABLE, describe
from ..operations import FilterError, Filters, services_for
from . import output

F = TypeVar("F", bound=Callable[..., None])

as_json = click.option("--json", "as_json", is_flag=True, help="One JSON object a line.")

_FILTERS = (
    click.option("--state", multiple=True, help="Such as failed, or FAILURE,REVOKED."),
    click.option("--name", help="The task's name, or a pattern such as 'billing.*'."),
    click.option("--worker", help="Such as celery@host, or a pattern."),
    click.option("--queue", help="A name or a pattern."),
    click.option("--since", metavar="TIME", help="Such as 2h, today or 2026-03-01T14:30, in UTC."),
    click.option("--until", metavar="TIME", help="Likewise. A date includes its whole day."),
    click.option("--arg", multiple=True, metavar="NAME=VALUE", help="A keyword argument."),
    click.option("--error", metavar="TYPE", help="The exception's type, such as KeyError."),
)


def command(name: str) -> Callable[[Callable[..., None]], click.Command]:
    """A command that is handed the app's `Services`, and says in one line why it failed."""

    def register(function: Callable[..., None]) -> click.Command:
        @functools.wraps(function)
        def run(**options: object) -> None:
            # The error line below says it all; the library's own warnings would repeat it.
            logging.getLogger("celery_sqlresults.db.database").setLevel(logging.ERROR)
            try:
                function(services_for(click.get_current_context().obj.app), **options)
            except FilterError as error:
                if not isinstance(error, ImproperlyConfigured):
                    hint = f"'--{error.field}'"
                    raise click.BadParameter(output.safe(str(error)), param_hint=hint) from None
                raise _failure(error, "Pass -A with an app that sets it.") from None
            except (ImproperlyConfigured, ValueError, *UNREADABLE) as error:
                raise _failure(error) from None
            except (exc.SQLAlchemyError, BackendError) as error:
                raise _failure(error, "- Run `celery sqlresults check` for the fix.") from None
            except BrokerError as error:
                raise _failure(error, "- The broker cannot be reached.") from None

        return click.command(name)(run)

    return register


def _failure(error: Exception, advice: str = "") -> click.ClickException:
    return click.ClickException(output.safe(f"{describe(error)} {advice}".rstrip()))


def filter_options(function: F) -> F:
    for option in reversed(_FILTERS):
        function = option(function)
    return function


def filters_from(options: dict[str, str | tuple[str, ...] | None]) -> Filters:
    for field, given in options.items():
        # Most likely an unset variable, and to ignore it would widen a retry.
        if any(not trimmed(text) for text in ([given] if isinstance(given, str) else given or ())):
            raise FilterError(field, "It is empty.")
    return Filters.read(**options)
