"""Waiting for results: joins and deadlines, the watcher that polls and the listener that hints."""

from .waits import Options, Waits, wait
from .watcher import Watcher

__all__ = ["Options", "Waits", "Watcher", "wait"]
