"""Builds the parts for a backend and hands each what it needs."""

from .parts import Parts

__all__ = ["Parts"]
