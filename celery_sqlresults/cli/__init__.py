"""`celery sqlresults`. Celery imports this on every command, so the commands load on demand."""

from typing import Any

import click

# The one import that a worker is sure to make: `celery -q worker` builds no backend at start.
from ..worker import signals as worker  # noqa: F401


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        from .commands import COMMANDS

        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        from .commands import COMMANDS

        return COMMANDS.get(cmd_name)


@click.group(cls=_LazyGroup)
def sqlresults(**_preload_options: Any) -> None:
    """See and manage results stored in SQL."""
