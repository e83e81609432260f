"""What a search asks for, read from Python's values or from text."""

import ast
import contextlib
import dataclasses
import fnmatch
import json
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import date, datetime, timedelta

from celery import states

from ..config.values import trimmed
from ..encoding import digests, storable_text
from .times import moment

Time = str | date | timedelta
Arguments = str | Iterable[str] | Mapping[str, object]

_STATE_SYNONYMS = {
    **dict.fromkeys(("fail", "failed", "failures", "error", "errors"), states.FAILURE),
    **dict.fromkeys(("succeeded", "successful", "successes", "ok", "done"), states.SUCCESS),
    **dict.fromkeys(("revoke", "cancelled", "canceled"), states.REVOKED),
    **dict.fromkeys(("retried", "retrying"), states.RETRY),
    **dict.fromkeys(("running", "active"), states.STARTED),
    **dict.fromkeys(("queued", "waiting"), states.PENDING),
}


class FilterError(ValueError):
    """A filter's value cannot be used. `field` names the filter."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(field, message)
        self.field, self.message = field, message

    def __str__(self) -> str:
        return self.message


@dataclasses.dataclass(frozen=True)
class Argument:
    """A keyword argument, and each value that what was typed could stand for."""

    key: str
    values: tuple[object, ...]

    @classmethod
    def read(cls, text: str) -> "Argument":
        key, equals, typed = map(str.strip, text.partition("="))
        if not (key and equals):
            raise FilterError("arg", f"{text!r} is not a name and a value, like customer_id=42.")
        values: list[object] = [typed]
        for parse in (json.loads, ast.literal_eval):
            with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError):
                value = parse(typed)
                # The id 123e4567 is no number, and long ones would be rounded to another.
                if not isinstance(value, float) or re.fullmatch(r"-?[\d.]{1,16}", typed):
                    values.append(value)
        return cls(key, tuple(values))

    def tokens(self) -> set[str]:
        return {digests.token(self.key, digests.spelling(value)) for value in self.values}

    def is_in(self, kwargs: object) -> bool:
        if not isinstance(kwargs, Mapping) or self.key not in kwargs:
            return False
        if digests.is_collection(stored := kwargs[self.key]):
            return _listed(stored) in map(_listed, self.values)
        scalars = (value for value in self.values if not digests.is_collection(value))
        return digests.spelling(stored) in map(digests.spelling, scalars)

    def __str__(self) -> str:
        return f"{self.key}={self.values[0]}"


def _listed(value: object) -> object:
    return list(value) if isinstance(value, tuple) else value


@dataclasses.dataclass(frozen=True)
class Filters:
    """What a search asks for. Each field that is set narrows it, and the cheapest come first."""

    state: tuple[str, ...] | None = None
    since: datetime | None = None
    until: datetime | None = None
    name: str | None = None
    worker: str | None = None
    queue: str | None = None
    error: str | None = None
    arg: tuple[Argument, ...] | None = None

    @classmethod
    def of(
        cls,
        *,
        state: str | Iterable[str] | None = None,
        since: Time | None = None,
        until: Time | None = None,
        name: str | None = None,
        worker: str | None = None,
        queue: str | None = None,
        error: str | type[BaseException] | None = None,
        arg: Arguments | None = None,
    ) -> "Filters":
        """Only None is unset, so that an empty variable never widens a retry."""
        if isinstance(error, type):
            error = f"{error.__module__}.{error.__qualname__}"
        if isinstance(arg, Mapping):
            arguments = tuple(Argument(key, (value,)) for key, value in arg.items())
        else:
            arguments = tuple(map(Argument.read, _several(arg) or ()))
        return cls(
            _several(state),
            _time("since", since),
            _time("until", until),
            storable_text(name),
            storable_text(worker),
            storable_text(queue),
            storable_text(error),
            arguments or None,
        )

    @classmethod
    def read(cls, **fields: str | Iterable[str] | None) -> "Filters":
        """From a form, where a field left empty is unset."""
        typed: dict[str, object] = {}
        for field, given in fields.items():
            if texts := [trimmed(text) for text in _several(given) or () if trimmed(text)]:
                typed[field] = texts if field in ("state", "arg") else texts[-1]
        return cls.of(**typed)  # type: ignore[arg-type]

    def given(self) -> dict[str, str]:
        """Those that are set, as text."""
        return {
            field: " ".join(map(str, value)) if isinstance(value, tuple) else _text(value)
            for field, value in vars(self).items()
            if value is not None
        }

    def only(self, fields: Iterable[str]) -> "Filters":
        return Filters(**{field: getattr(self, field) for field in fields})

    def states(self, in_use: Callable[[], Iterable[str]]) -> set[str] | None:
        """The states meant, in any letter case. `in_use` is asked only about an app's own."""
        if self.state is None:
            return None
        words = {word.strip() for text in self.state for word in re.split("[,;|]", text)}
        if (built_in := {word.upper() for word in words}) <= states.ALL_STATES:
            return set(built_in)
        stored = set(in_use())
        meant = built_in.intersection(states.ALL_STATES)
        # Also the text as it was given, since a custom state may have a comma in it.
        for word in words | set(self.state):
            in_any_case = {state for state in stored if state.casefold() == word.casefold()}
            synonym = _STATE_SYNONYMS.get(word.lower())
            if word in stored and not synonym:
                meant.add(word)
            elif in_any_case or " " not in word:
                meant |= in_any_case | ({synonym} if synonym else set())
            else:  # several states, with spaces between them
                meant |= Filters(tuple(word.split())).states(lambda: stored) or set()
        return meant

    def is_the_error(self, stored: object) -> bool:
        """A name with dots must also agree with the exception's package or its outer class."""
        if not (found := digests.error_type(stored)):
            return False
        *given_outer, name = str(self.error).lower().split(".")
        *outer, bare = ".".join(found).lower().split(".")
        return fits(name, bare) and set(given_outer) <= set(outer)


def fits(pattern: str, text: str) -> bool:
    """In a pattern, * stands for any text."""
    # fnmatch, unlike a plain regular expression, does not backtrack over several stars.
    return fnmatch.fnmatchcase(text, re.sub(r"[?[]", r"[\g<0>]", pattern))


def _several(given: str | Iterable[str] | None) -> tuple[str, ...] | None:
    if given is None:
        return None
    return (given,) if isinstance(given, str) else tuple(given)


def _time(field: str, given: Time | None) -> datetime | None:
    try:
        return None if given is None else moment(given, end_of_day=field == "until")
    except ValueError as error:
        raise FilterError(field, str(error)) from None


def _text(value: object) -> str:
    return f"{value.isoformat(' ', 'seconds')} UTC" if isinstance(value, datetime) else str(value)
