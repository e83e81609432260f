"""The private names of kombu's serializer registry that the package reads.

Checked on kombu 5.5.4 and 5.7.0. Importing this fails if one has gone.

kombu's public `dumps` and `loads` will not do. `loads` hands back empty or unknown content
undecoded, and neither tells whether "json" is still kombu's own, which the codec must know before
it takes a quicker or a safer way.
"""

from collections.abc import Callable

import kombu
from kombu.serialization import registry

for _name in ("_encoders", "_decoders", "_disabled_content_types"):
    if not hasattr(registry, _name):
        raise ImportError(
            f"celery-sqlresults does not work with kombu {kombu.__version__}: "
            f"kombu.serialization.registry has no {_name}."
        )


def encoder_for(serializer: str) -> Callable[[object], bytes | str]:
    encoder: Callable[[object], bytes | str] = registry._encoders[serializer].encoder
    return encoder


def decoder_for(content_type: str) -> Callable[[bytes], object] | None:
    decoder: Callable[[bytes], object] | None = registry._decoders.get(content_type)
    return decoder


def is_disabled(content_type: str) -> bool:
    """Whether kombu refuses this type where no list of accepted ones is given."""
    return content_type in registry._disabled_content_types
