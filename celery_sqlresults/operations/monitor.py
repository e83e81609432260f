"""What the page and the metrics ask again and again, answered within a set time."""

import re
from functools import partial
from urllib.parse import unquote

import sqlalchemy as sa
from celery import Celery
from celery.exceptions import BackendError, ImproperlyConfigured
from sqlalchemy.exc import SQLAlchemyError

from ..runtime import Deadline, this_process
from ..runtime.threads import DeadlineExceeded, call_with_deadline
from ..services import Services
from .access import readable, require_file, services_for, sums_of
from .cached_query import CachedQuery
from .health import Finding, findings
from .metrics import Measurements, Meter
from .overview import WINDOWS, Overview, Unfinished, count_unfinished, count_window

# The overview waits for each of these in a row: 18.5 s at worst, and gunicorn allows 30.
PING_TIMEOUT_SECONDS = 4
WINDOW_WAIT_SECONDS = 12
_UNFINISHED_WAIT_SECONDS = 2
_FINDINGS_WAIT_SECONDS = 0.5

_FINDINGS_KEEP_SECONDS = 30
# A shorter one is likely a common word, such as "guest", whose hiding would give it away.
_MIN_PASSWORD_CHARACTERS = 8


def monitor_for(app: Celery) -> "Monitor":
    return this_process().shared((Monitor, app), lambda: Monitor(services_for(app)))


class Monitor:
    """One process's cached view of an app's tables. A figure is None until it is known."""

    def __init__(self, services: Services) -> None:
        self.services = services
        self._windows = {
            window: CachedQuery(partial(count_window, services, window)) for window in WINDOWS
        }
        self._unfinished = CachedQuery(partial(count_unfinished, services))
        self._findings = CachedQuery(self._check, _FINDINGS_KEEP_SECONDS)
        self._meter = Meter(services, self._unfinished)

    def reach(self) -> Services:
        """The services, once the tables have answered. It raises within seconds if they do not."""
        try:
            call_with_deadline(self._ping, Deadline(PING_TIMEOUT_SECONDS))
        except DeadlineExceeded:
            message = f"It did not answer within {PING_TIMEOUT_SECONDS} seconds."
            raise TimeoutError(message) from None
        return self.services

    def can_count(self) -> bool:
        """Ask before `overview` and `unfinished`, which need an index on a big table."""
        return sums_of(self.services).is_affordable()

    def overview(self, window: str) -> Overview | None:
        return self._windows[window].get(WINDOW_WAIT_SECONDS)

    def unfinished(self) -> Unfinished | None:
        return self._unfinished.get(_UNFINISHED_WAIT_SECONDS)

    def findings(self) -> list[Finding] | None:
        return self._findings.get(_FINDINGS_WAIT_SECONDS)

    def measurements(self) -> Measurements | None:
        """None if the tables cannot be read."""
        try:
            self.reach()
            return self._meter.measure()
        except (TimeoutError, SQLAlchemyError, BackendError, ImproperlyConfigured):
            return None

    def passwords(self) -> frozenset[str]:
        """The database's and the broker's, to be kept out of what is shown."""
        conf, url = self.services.app.conf, self.services.database.engine.url
        arguments = self.services.settings.engine_options.get("connect_args") or {}
        brokers = f"{conf.broker_read_url} {conf.broker_write_url}"
        in_urls = re.findall(r"://[^\s/:]*:([^\s/]+)@", brokers)
        found = [url.password, url.query.get("password"), arguments.get("password")]
        found += [conf.broker_password, *in_urls, *map(unquote, in_urls)]
        secret = (each for each in found if isinstance(each, str))
        return frozenset(
            each
            for each in secret
            if len(each) >= _MIN_PASSWORD_CHARACTERS and each not in (url.username, url.database)
        )

    def _ping(self) -> None:
        run = self.services.database.run
        require_file(self.services)
        if self.services.schema.known is None:  # or `readable` would wait out an outage
            run(lambda connection: connection.scalar(sa.select(1)))
        id = readable(self.services).tasks.table.c.id
        run(lambda connection: connection.scalar(sa.select(id).where(id == 0)))

    def _check(self) -> list[Finding]:
        # Open chords matter to someone who is about to switch back, and are shown anyway.
        return [each for each in findings(self.services, quick=True) if each.check != "chords"]
