"""What a request's query says."""

from flask import abort, request

from ..config import values
from ..encoding.codec import checked_key
from ..operations import Filters

_FIELDS = ("state", "name", "error", "arg", "worker", "queue", "since", "until")

Typed = dict[str, list[str]]


def typed_filters() -> Typed:
    """The filters that are not blank, as they were typed."""
    given = {name: list(filter(str.strip, request.args.getlist(name))) for name in _FIELDS}
    return {name: values for name, values in given.items() if values}


def filters(typed: Typed) -> Filters:
    single = {name: ",".join(values) for name, values in typed.items() if name != "arg"}
    return Filters.read(arg=typed.get("arg", []), **single)


def wants_resume() -> bool:
    try:
        return values.flag(request.args.get("resume", "").strip() or False)
    except ValueError as error:
        abort(400, f"resume is {request.args['resume']!r}, but {error}.")


def checked_id(id: str) -> str:
    try:
        return checked_key(id)
    except ValueError as error:
        abort(404, str(error))
