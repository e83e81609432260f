"""Values to bytes and back, old pickles included, and rows to the metas that Celery holds."""

from .codec import Codec, checked_key, storable_text
from .metas import Meta, Row

__all__ = ["Codec", "Meta", "Row", "checked_key", "storable_text"]
