"""Whatever a release offered is still offered, judged by that release's own code."""

import json
import subprocess
import sys

import pytest
from celery.backends import database
from celery.backends.database import session

from tests.support import released

from . import surface

# Not private by their names, but never documented: how the package's own modules reach each other.
INTERNAL = {"DatabaseBackend.parts"}
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    command = [sys.executable, "-m", surface.__name__, tmp_path_factory.mktemp("today")]
    return json.loads(subprocess.check_output(command, cwd=released.ROOT))


@pytest.fixture(scope="module", params=released.COMMITS)
def before(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    found = json.loads(released.run(surface.__file__, folder, conf={}, commit=request.param))
    assert all(found[part] for part in ("names", "signatures", "commands", "settings"))
    assert bool(found["routes"] and found["metrics"]) is (request.param != released.FIRST)
    return found


def broken_calls(old, new):
    """The ways in which a call that fitted the old parameters may fail, or mean something else."""
    by_name = {each["name"]: each for each in new}
    old_names = {each["name"] for each in old}
    added = [each for each in new if each["name"] not in old_names]
    for position, parameter in enumerate(old):
        name, kind = parameter["name"], parameter["kind"]
        if kind in VARIADIC:  # named parameters may take its place
            if not added and all(each["kind"] != kind for each in new):
                yield f"*{name} is gone"
        elif name not in by_name:
            yield f"{name} is gone"
        elif by_name[name]["kind"] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {by_name[name]['kind']}"
        elif kind in POSITIONAL and new.index(by_name[name]) != position:
            yield f"{name} has moved"
        elif parameter["default"] not in (None, by_name[name]["default"]):
            yield f"{name} has another default"
    if all(each["kind"] not in VARIADIC for each in old):
        for each in added:
            if each["default"] is None and each["kind"] not in VARIADIC:
                yield f"{each['name']} is new and required"


@pytest.mark.parametrize("part", ["names", "bases", "commands", "settings", "routes", "metrics"])
def test_nothing_is_gone(before, today, part):
    assert set(before[part]) - set(today[part]) - INTERNAL == set()


def test_calls_still_fit(before, today):
    broken = {
        name: list(broken_calls(old, today["signatures"].get(name, [])))
        for name, old in before["signatures"].items()
    }
    assert {name: ways for name, ways in broken.items() if ways} == {}


def test_commands_need_no_more_than_before(before, today):
    assert [name for name, n in before["required"].items() if today["required"][name] > n] == []


@pytest.mark.parametrize(
    ("changed", "complaint"),
    [
        (lambda a, *, c=3: None, "b is gone"),
        (lambda b, a=1, *, c=3: None, "a has moved"),
        (lambda a, *, b=2, c=3: None, "b is now KEYWORD_ONLY"),
        (lambda a, b=0, *, c=3: None, "b has another default"),
        (lambda a, b=2, *, c: None, "c has another default"),
        (lambda a, b=2, *, c=3, d: None, "d is new and required"),
        (lambda *args, **kwargs: None, "a is gone"),
    ],
)
def test_comparison_sees_each_kind_of_break(changed, complaint):
    old = surface.parameters(lambda a, b=2, *, c=3: None)
    assert complaint in broken_calls(old, surface.parameters(changed))
    assert not list(broken_calls(old, surface.parameters(lambda a, b=2, c=3, d=4: None)))


def test_public_functions_name_their_arguments():
    """So that editors and type checkers see them. Only an override may pass on unknown keywords."""
    celerys = {
        "DatabaseBackend": database.DatabaseBackend,
        "SessionManager": session.SessionManager,
    }
    hidden = []
    for name, value in surface.public_objects().items():
        function = surface.function_of(value)
        if function is None or not function.__module__.startswith("celery_sqlresults"):
            continue
        owner = celerys.get(name.partition(".")[0])
        is_override = owner is not None and hasattr(owner, function.__name__)
        forbidden = {"VAR_POSITIONAL"} if is_override else set(VARIADIC)
        if forbidden & {each["kind"] for each in surface.parameters(function)}:
            hidden.append(name)
    assert hidden == []
