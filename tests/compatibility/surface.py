"""Prints, as JSON, the public surface of whichever version of the package is importable."""

import importlib.util
import inspect
import json
import re
import sys
import time
from pathlib import Path

import click
from celery import Celery
from celery.app.task import Context
from celery.exceptions import ImproperlyConfigured
from prometheus_client.parser import text_string_to_metric_families

import celery_sqlresults
from celery_sqlresults.cli import sqlresults

HAS_WEB = importlib.util.find_spec("celery_sqlresults.web") is not None


def make_app(folder, **conf):
    app = Celery(backend=f"sqlresults+sqlite:///{folder}/surface.db", broker="memory://")
    app.conf.update(conf)
    return app


def public_objects():
    """By dotted name: what `__all__` lists, and the public members of its classes."""
    modules = {"": celery_sqlresults}
    if HAS_WEB:
        modules["web."] = importlib.import_module("celery_sqlresults.web")
    found = {}
    for prefix, module in modules.items():
        for name in module.__all__:
            found[prefix + name] = value = getattr(module, name)
            members = dir(value) if inspect.isclass(value) else ()
            found |= {
                f"{name}.{member}": inspect.getattr_static(value, member)
                for member in members
                if not member.startswith("_")
            }
    return found


def function_of(value):
    value = value.__init__ if inspect.isclass(value) else getattr(value, "__func__", value)
    return value if inspect.isfunction(value) else None


def parameters(function):
    return [
        {
            "name": each.name,
            "kind": each.kind.name,
            "default": None if each.default is each.empty else describe_default(each.default),
        }
        for each in inspect.signature(function).parameters.values()
    ]


def describe_default(value):
    value = sorted(value) if isinstance(value, frozenset) else value
    return re.sub(r" at 0x\w+|<Logger .*?>", "", repr(value))


def commands():
    """Each command, and each spelling of its options and their choices."""
    context = click.Context(sqlresults)
    for name in sqlresults.list_commands(context):
        yield name
        for option in sqlresults.get_command(context, name).params:
            if isinstance(option, click.Argument):
                yield f"{name} takes {'arguments' if option.nargs < 0 else 'an argument'}"
                continue
            for spelling in (*option.opts, *option.secondary_opts):
                yield f"{name} {spelling}" + ("" if option.is_flag else " VALUE")
                yield from (f"{name} {spelling} {c}" for c in getattr(option.type, "choices", ()))


def required_inputs():
    context = click.Context(sqlresults)
    for name in sqlresults.list_commands(context):
        count = sum(each.required for each in sqlresults.get_command(context, name).params)
        yield name, count


def settings(folder):
    """Of the names that the source spells, those that a backend refuses a bad value for."""
    home = Path(celery_sqlresults.__file__).parent
    source = "".join(path.read_text() for path in home.rglob("*.py"))
    keys = set(re.findall(r'"((?:database|result)_[a-z_]+)"', source)) - {"result_backend"}
    for key in sorted(keys):
        try:
            make_app(folder, **{key: 1j}).backend  # noqa: B018
        except ImproperlyConfigured as error:
            if key in str(error):
                yield key


def routes(site):
    for rule in site.url_map.iter_rules():
        yield from (f"{method} {re.sub('<.*?>', '<>', rule.rule)}" for method in rule.methods)


def complete_scrape(site):
    """On a busy machine a scrape leaves out what it has not counted in time."""
    for _ in range(60):
        text = site.test_client().get("/metrics").text
        if "_recent_complete 1" in text and "_ids_left_ratio{" in text:
            break
        time.sleep(1)
    return text


def metrics(app, site):
    request = Context(task="add")
    app.backend.mark_as_started("done")
    app.backend.mark_as_done("done", 1, request)
    app.backend.mark_as_failure("failed", KeyError(), request=request)
    app.backend.store_result("running", None, "STARTED", request=request)
    app.backend.apply_chord(("chord", [app.AsyncResult("running")]), app.signature("add"))
    for family in text_string_to_metric_families(complete_scrape(site)):
        yield f"{family.name} {family.type}"
        yield from (f"{each.name} by {sorted(each.labels)}" for each in family.samples)


def surface(folder):
    objects = public_objects()
    functions = {name: function_of(value) for name, value in objects.items()}
    found = {
        "names": list(objects),
        "signatures": {name: parameters(each) for name, each in functions.items() if each},
        "bases": [
            f"{name} is a {base.__name__}"
            for name, value in objects.items()
            if inspect.isclass(value) and "." not in name
            for base in value.__mro__
            if not base.__module__.startswith("celery_sqlresults")
        ],
        "commands": list(commands()),
        "required": dict(required_inputs()),
        "settings": list(settings(folder)),
        "routes": [],
        "metrics": [],
    }
    if HAS_WEB:
        app = make_app(folder, result_extended=True)
        site = objects["web.wsgi_app"](app, authorize=lambda request: True)
        found |= {"routes": list(routes(site)), "metrics": list(metrics(app, site))}
    return found


if __name__ == "__main__":
    print(json.dumps(surface(sys.argv[1])))
