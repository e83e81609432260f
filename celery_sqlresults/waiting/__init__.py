"""Waiting for results: each caller's loop, the watcher that polls, and the listener."""

from .waits import Options, Waits, wait
from .watcher import Watcher

__all__ = ["Options", "Waits", "Watcher", "wait"]
