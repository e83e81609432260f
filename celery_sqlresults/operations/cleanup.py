"""Expiry on demand."""

import dataclasses
from datetime import timedelta

from celery.exceptions import ImproperlyConfigured

from ..results.expiry import Expiry, Lifetimes
from ..wiring import Parts
from .access import knows_settings, readable, writable


def lifetimes_for(parts: Parts, older_than: timedelta | None = None) -> Lifetimes:
    """The app's, or with `older_than` in place of result_expires and result_failure_expires."""
    if older_than:
        return Lifetimes(older_than.total_seconds(), None, parts.settings.chord_expires)
    if not knows_settings(parts.app):
        raise ImproperlyConfigured(
            "Without the app's settings there is no telling how long results should be kept. "
            "Pass -A with your app, or give --older-than."
        )
    return Lifetimes.of(parts.settings)


def expiry(parts: Parts, lifetimes: Lifetimes) -> Expiry:
    writable(parts)
    return parts.expiry(lifetimes)


def overdue(parts: Parts, at_most: int | None = None, grace: float = 0) -> int:
    """How many rows expired at least `grace` seconds ago. 0 if the app's settings are unknown."""
    if not (knows_settings(parts.app) and readable(parts).layout.usable):
        return 0
    lifetimes = dataclasses.replace(lifetimes_for(parts), grace=grace)
    return sum(expiry(parts, lifetimes).count(at_most).values())
