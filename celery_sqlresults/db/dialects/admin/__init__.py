"""What migrations and health checks ask of each database. A dialect's `admin` is one of these."""

from .generic import Admin, Forecast, execute_verbatim, verbatim

__all__ = ["Admin", "Forecast", "execute_verbatim", "verbatim"]
