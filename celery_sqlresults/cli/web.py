"""`celery sqlresults web`."""

import logging
import os
import re

import click

from ..config.values import trimmed
from ..services import Services
from . import output
from .command import command

PASSWORD = "SQLRESULTS_WEB_PASSWORD"
_THREADS = 8
_MAX_REQUEST_BYTES = 2**20


def _url_prefix(_context: object, _option: object, text: str) -> str:
    """As "/results", or empty."""
    parts = [part for part in trimmed(text).split("/") if part]
    if not all(re.fullmatch(r"[\w.~-]+", part, re.ASCII) and part.strip(".") for part in parts):
        message = f"{text!r} is not a path like /results, of letters, digits and . _ ~ -"
        raise click.BadParameter(output.safe(message))
    return "".join(f"/{part}" for part in parts)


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
@click.option(
    "--url-prefix",
    default="",
    callback=_url_prefix,
    metavar="PATH",
    help="The path under which a proxy serves it, such as /results.",
)
@click.option("--read-only", is_flag=True, help="Offer neither retry nor forget.")
def web(services: Services, host: str, port: int, url_prefix: str, read_only: bool) -> None:
    """Serve a web page and Prometheus metrics."""
    try:
        from waitress.server import MultiSocketServer, create_server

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
        # waitress takes a path with the prefix or without, so the proxy may strip it or not.
        server = create_server(
            site,
            host=host,
            port=port,
            url_prefix=url_prefix,
            threads=_THREADS,
            max_request_body_size=_MAX_REQUEST_BYTES,
        )
    except (OSError, ValueError) as error:
        message = f"Cannot listen on {host}, port {port}: {error}. Try another --host or --port."
        raise click.ClickException(output.safe(message)) from None
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    if isinstance(server, MultiSocketServer):  # the host's name has several addresses
        [(_, bound_port), *_] = server.effective_listen
    else:
        bound_port = server.effective_port  # type: ignore[attr-defined]
    address = f"[{host}]" if ":" in host else host
    output.line(f"Serving on http://{address}:{bound_port}{url_prefix}/ until Ctrl+C.")
    server.run()
