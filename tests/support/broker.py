"""A private Redis."""

import redis

from .servers import HOST, Server


class Broker(Server):
    binaries = ("redis-server",)

    def __init__(self, *options):
        super().__init__({})
        self._options = options
        self.url = f"redis://{HOST}:{self.port}/0"

    def backlog(self):
        """Messages that are queued, or delivered and not yet acknowledged."""
        with redis.Redis.from_url(self.url) as client:
            counts = client.pipeline().llen("celery").hlen("unacked")
            for queue in client.keys("celery.sqlresults.*"):
                counts.llen(queue)
            return sum(counts.execute())

    def _initialize(self):
        pass

    def _command(self):
        return ["redis-server", "--bind", HOST, "--port", self.port, "--save", "", *self._options]

    def _ready(self):
        try:
            self.backlog()
        except redis.ConnectionError:
            return False
        return True
