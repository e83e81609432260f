"""Seeing an outcome to the database: at once, after an outage, or by way of the broker."""

from .courier import Courier
from .keeper import Keeper
from .mailbox import Mailbox, Outcome

__all__ = ["Courier", "Keeper", "Mailbox", "Outcome"]
