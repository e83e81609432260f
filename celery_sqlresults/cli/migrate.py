"""The command that changes the schema."""

import click

from .. import operations
from ..services import Services
from . import output
from .command import command


@command("migrate")
@click.option("--sql", is_flag=True, help="Print the SQL and change nothing.")
@click.option("--distribute", is_flag=True, help="Also distribute the tables over a Citus cluster.")
def migrate(services: Services, sql: bool, distribute: bool) -> None:
    """Apply all pending schema changes, heavy ones too."""
    if sql:
        script = operations.migration_sql(services.app, distribute=distribute)
        click.echo(script.rstrip() or "-- The schema is up to date.")
    else:
        operations.migrate(services.app, output.line, distribute=distribute)
        output.line(f"The schema is up to date{' and distributed' * distribute}.")
