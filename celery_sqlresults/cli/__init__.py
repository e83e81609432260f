"""`celery sqlresults`. Celery imports this on every command, so the commands load on demand."""

from importlib import import_module

import click

# The one import that a worker is sure to make: `celery -q worker` builds no backend at start.
from ..worker import beat, signals  # noqa: F401

# Each command's module here, and its name in that module.
_COMMANDS = {
    "list": ("listing", "list_"),
    "show": ("showing", "show"),
    "chords": ("showing", "chords"),
    "stats": ("showing", "stats"),
    "retry": ("retrying", "retry"),
    "web": ("web", "web"),
    "check": ("upkeep", "check"),
    "budget": ("upkeep", "budget"),
    "cleanup": ("upkeep", "cleanup"),
    "migrate": ("migrate", "migrate"),
    "rollout": ("rollout", "rollout"),
    "import": ("importing", "import_"),
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, name = _COMMANDS[cmd_name]
        command: click.Command = getattr(import_module(f"{__name__}.{module}"), name)
        return command


@click.group(cls=_LazyGroup)
@click.version_option(package_name="celery-sqlresults", message="%(package)s %(version)s")
def sqlresults(**_preload_options: object) -> None:
    """See and manage results stored in SQL."""
