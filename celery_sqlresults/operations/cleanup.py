"""Expiry on demand."""

import dataclasses
from datetime import timedelta

from celery.exceptions import ImproperlyConfigured

from ..results.expiry import Expiry, Lifetimes
from ..services import Services
from .access import knows_settings, readable, writable


def lifetimes_for(services: Services, older_than: timedelta | None = None) -> Lifetimes:
    """The app's, or with `older_than` in place of result_expires and result_failure_expires."""
    if older_than:
        return Lifetimes(older_than.total_seconds(), None, services.settings.chord_expires)
    if not knows_settings(services.app):
        raise ImproperlyConfigured(
            "Without the app's settings there is no telling how long results should be kept. "
            "Pass -A with your app, or give --older-than."
        )
    return Lifetimes.of(services.settings)


def expiry(services: Services, lifetimes: Lifetimes) -> Expiry:
    writable(services)
    return services.expiry(lifetimes)


def overdue(services: Services, at_most: int | None = None, grace: float = 0) -> int:
    """How many rows expired at least `grace` seconds ago. 0 if the app's settings are unknown."""
    if not (knows_settings(services.app) and readable(services).layout.usable):
        return 0
    lifetimes = dataclasses.replace(lifetimes_for(services), grace=grace)
    return sum(expiry(services, lifetimes).count(at_most).values())
