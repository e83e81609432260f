"""What the parts need of a backend: the methods that a subclass may have overridden."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from celery.canvas import Signature

from ..encoding.metas import Decoder, Meta, Row


@dataclass(frozen=True)
class Hooks:
    """A backend's bound methods, handed over so that nothing else need hold the backend."""

    content_type: str
    # From a value or an exception, and its state, to the bytes of the result column.
    encode: Callable[[object, str], bytes]
    decode: Decoder
    to_exception: Callable[[object], Any]
    # Decodes a row, as the model's `to_dict` does, and then Celery's `meta_from_decoded`.
    to_dict: Callable[[Row], Meta]
    from_decoded: Callable[[Meta], object]
    # A subclass's `get_task_meta`, if it has one. Waits and chords go through it, as on db+.
    custom_get_task_meta: Callable[[str], Meta] | None
    fail_body: Callable[[Signature, Exception], object]
    fail_task: Callable[[str, Exception], object]
    send_polling_task: Callable[..., object]  # Celery's `fallback_chord_unlock`
