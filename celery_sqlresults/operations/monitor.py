"""What a long-running observer asks again and again, answered within a set time."""

import contextlib
import re
import time
from urllib.parse import unquote

import sqlalchemy as sa
from celery import Celery
from celery.exceptions import BackendError, ImproperlyConfigured
from sqlalchemy.exc import SQLAlchemyError

from ..runtime.forks import this_process
from ..services import Services
from .access import readable, require_file, services_for
from .health import Finding, findings
from .latest import Latest
from .metrics import Measurements, Meter
from .overview import Overview, Overviews

# In seconds: for counting, and for the database's first sign of life.
_PATIENCE, _SILENCE = 0.4, 4
# A shorter one is likely a common word, such as "guest", whose hiding would give it away.
_SHORTEST_PASSWORD = 8


def monitor_for(app: Celery) -> "Monitor":
    return this_process().shared((Monitor, app), lambda: Monitor(services_for(app)))


class Monitor:
    def __init__(self, services: Services) -> None:
        self.services = services
        self._probe = Latest(self._touch)
        self._findings = Latest(self._check, keep=30)
        self._overviews = Overviews()
        self._meter = Meter(services)

    def reach(self) -> Services:
        """The parts, once the tables have answered. It raises within seconds if they do not."""
        try:
            self._probe.get(time.monotonic() + _SILENCE)
        except TimeoutError:
            raise TimeoutError(f"It did not answer within {_SILENCE} seconds.") from None
        return self.services

    def overview(self, window: str) -> tuple[Overview | None, list[Finding] | None]:
        """The findings are None until there are some."""
        deadline = time.monotonic() + _PATIENCE
        self._findings.start()
        overview = self._overviews.of(self.services, window, deadline)
        with contextlib.suppress(TimeoutError):
            return overview, self._findings.get(deadline)
        return overview, None

    def measurements(self) -> Measurements | None:
        """None if the tables cannot be read."""
        try:
            self.reach()
            return self._meter.measure(time.monotonic() + _PATIENCE)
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
            if len(each) >= _SHORTEST_PASSWORD and each not in (url.username, url.database)
        )

    def _touch(self) -> None:
        run = self.services.database.run
        require_file(self.services)
        if self.services.schema.known is None:  # or `readable` would wait out an outage
            run(lambda connection: connection.scalar(sa.select(1)))
        id = readable(self.services).tasks.table.c.id
        run(lambda connection: connection.scalar(sa.select(id).where(id == 0)))

    def _check(self) -> list[Finding]:
        # Open chords matter to someone who is about to switch back, and are shown anyway.
        return [each for each in findings(self.services, quick=True) if each.check != "chords"]
