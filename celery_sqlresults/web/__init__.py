"""The web page and the metrics, as a WSGI application. It needs the `web` extra."""

try:
    from .site import wsgi_app
except ModuleNotFoundError as error:
    if error.name not in ("flask", "prometheus_client"):
        raise
    message = f"{error}. Install celery-sqlresults with its extra, as in `pip install '.[web]'`."
    raise ModuleNotFoundError(message, name=error.name) from None

__all__ = ["wsgi_app"]
