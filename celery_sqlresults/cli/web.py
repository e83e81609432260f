"""`celery sqlresults web`."""

import logging
import os

import click

from ..services import Services
from . import output
from .command import command

PASSWORD = "SQLRESULTS_WEB_PASSWORD"


@command("web")
@click.option(
    "--host",
    default="127.0.0.1",
    show_default=True,
    help=f"Any other address needs a password in {PASSWORD}.",
)
@click.option(
    "--port", type=click.IntRange(0, 65535), default=5556, show_default=True, help="0 for any."
)
@click.option("--read-only", is_flag=True, help="Offer neither retry nor forget.")
def web(services: Services, host: str, port: int, read_only: bool) -> None:
    """Serve a web page and Prometheus metrics."""
    try:
        from waitress.server import create_server

        from ..web import safety, wsgi_app
    except ModuleNotFoundError as error:
        raise click.ClickException(
            f"This needs the web extra ({error.name} is missing): install celery-sqlresults[web], "
            "as in `pip install '.[web]'`."
        ) from None

    host, password = host.strip().strip("[]").lower(), os.environ.get(PASSWORD, "").strip()
    if not password and host not in safety.LOOPBACK:
        raise click.ClickException(
            output.safe(f"To listen on {host!r}, set a password in the environment: {PASSWORD}.")
        )
    authorize = safety.with_password(password) if password else safety.from_this_machine
    site = wsgi_app(services.app, authorize=authorize, read_only=read_only)
    try:
        server = create_server(site, host=host, port=port, threads=8, max_request_body_size=2**20)
    except (OSError, ValueError) as error:
        message = f"Cannot listen on {host}, port {port}: {error}. Try another --host or --port."
        raise click.ClickException(output.safe(message)) from None
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    # A name with several addresses gives a server of another class.
    fields = vars(server)
    [(_, bound), *_] = fields.get("effective_listen") or [(host, fields["effective_port"])]
    output.line(f"Serving on http://{f'[{host}]' if ':' in host else host}:{bound}/ until Ctrl+C.")
    server.run()
