"""What `check` says of an app's settings, and of the switch from db+."""

import difflib
from collections.abc import Iterator

import sqlalchemy as sa
from celery import Celery
from celery.app.defaults import SETTING_KEYS

from ..config.settings import KEYS
from ..encoding import pickles
from ..encoding.metas import provenance
from ..results import corrupt_rows
from ..results.requests import own_lifetime
from ..runtime.celery_internals import OLD_SETTING_NAMES, TO_NEW_SETTING_NAME, TO_OLD_SETTING_NAME
from ..services import Services

_KNOWN = {*SETTING_KEYS, *KEYS, "result_backend"}
_OURS = {key for key in _KNOWN if key.startswith(("result_", "database_"))}
# Capitals, as Celery reads them without a namespace.
_OLD_NAMES = {key: TO_OLD_SETTING_NAME.get(key) or f"CELERY_{key.upper()}" for key in _OURS}


def misspelt(app: Celery) -> Iterator[tuple[str, str]]:
    """Each setting that nothing reads and that is close to one of the backend's, with that one."""
    prefix = app.conf.prefix or ""
    for key in sorted({key for source in app.conf.maps[:-1] for key in source if type(key) is str}):
        is_old = not prefix and key.startswith("CELERY_")
        if prefix and key.startswith(prefix):
            bare = key.removeprefix(prefix).lower()
        elif is_old or key.islower():
            bare = key.lower().removeprefix("celery_")
        else:  # a Django project's own
            continue
        if key in OLD_SETTING_NAMES or key in _OLD_NAMES.values():
            continue
        if bare in _KNOWN and not (is_old or key.startswith("celery_")):
            continue
        renamed = TO_NEW_SETTING_NAME.get(f"CELERY_{bare.upper()}")
        close = [renamed] if renamed else difflib.get_close_matches(bare, _KNOWN, 1, 0.85)
        close = close or [each for each in (f"database_{bare}", f"result_{bare}") if each in KEYS]
        if close and (meant := close[0]) in _OURS:
            spelt = prefix + (meant.upper() if prefix.isupper() else meant)
            if (spelt := _OLD_NAMES[meant] if is_old else spelt) != key:
                yield key, spelt


def bad_lifetimes(app: Celery) -> Iterator[str]:
    for task in list(app.tasks.values()):
        try:
            own_lifetime(task)
        except ValueError as error:
            yield str(error)


def fallback_queue_fix(app: Celery, name: str) -> str:
    if app.conf.broker_transport_options.get("predefined_queues"):
        return f"Create the SQS queue {name}, and add it under that name to predefined_queues."
    return (
        f"Check that the broker is up. If this user may not create queues, create the durable "
        f"queue {name}, and let the user read it and publish to the default exchange."
    )


def what_the_switch_does(services: Services) -> str:
    layout = services.store.layout
    columns = sum(map(len, layout.absent.values()))
    return (
        f"Only db+ has used these tables. The switch keeps their rows, and adds {columns} "
        f"nullable columns and the tables {', '.join(layout.missing)}"
    )


def needs_rollout_settings(services: Services) -> bool:
    """Whether Celery 5.5 or 5.6 seems to write here, and could not read what this app would."""
    settings, store = services.settings, services.store
    accepts = {"pickle", pickles.CONTENT_TYPE} & set(settings.accept or ())
    if settings.serializer == "pickle" and accepts and not settings.compression:
        return False
    if "children" in store.layout.lacks("task"):  # which 5.7 adds
        return True
    columns = store.tasks.table.c
    wanted = ("status", "result", "date_done", "date_written", "checksum", "content_type")
    # By id, which every table has an index on.
    latest = services.retrier.run(
        lambda: corrupt_rows.read(
            store.database,
            [columns[name] for name in wanted if name in columns],
            sa.func.length(columns.result) < 65536,
            [columns.id.desc()],
            10,
        )
    )
    return any(
        provenance(row)[0] is None and pickles.looks_pickled(bytes(row.get("result") or b""))
        for row in latest
    )
