"""The command that says whether workers on db+ may still exist."""

import click

from .. import operations
from ..services import Services
from . import output
from .command import command


@command("rollout")
@click.argument(
    "action", type=click.Choice(["status", "end", "start"], case_sensitive=False), default="status"
)
def rollout(services: Services, action: str) -> None:
    """End the rollout once no worker is on db+, or start one before any goes back to it."""
    state = services.chords.rollout
    if action == "status":
        operations.readable(services)
    else:
        operations.writable(services)
        services.retrier.run(state.end if action == "end" else state.start)
    if started := services.retrier.run(state.started):
        output.line(f"A rollout began at {output.cell(started)} UTC, so chords are polled.")
    elif services.retrier.run(state.needs_polling):
        output.line("No rollout is under way. Chords are polled until a first worker has started.")
    else:
        output.line("No rollout is under way, so chords are only counted.")
