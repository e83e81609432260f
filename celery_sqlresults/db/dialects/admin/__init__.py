"""What migrations and health checks ask of each database. A dialect's `admin` is one of these."""

from .generic import Admin, Forecast

__all__ = ["Admin", "Forecast"]
