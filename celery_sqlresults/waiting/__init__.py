"""Waiting for results: joins and deadlines, the watcher that polls and the listener that hints."""

from .waits import Waits, wait
from .watcher import Watcher

__all__ = ["Waits", "Watcher", "wait"]
