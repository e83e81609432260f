"""A TCP relay on loopback, in front of a server that other tests share, which a test can break."""

import contextlib
import select
import socket
import threading
import time

import sqlalchemy as sa

from .servers import HOST, free_port

_PORTS = {"postgresql": 5432, "mysql": 3306, "mariadb": 3306, "redis": 6379, "amqp": 5672}


class Relay:
    def __init__(self, url, delay=0.0):
        """`delay` is added to each round trip, in seconds."""
        parsed = sa.make_url(url)
        self._target = parsed.host, parsed.port or _PORTS[parsed.get_backend_name()]
        self._delay = delay
        self._listener = socket.create_server((HOST, port := free_port()))
        self.url = parsed.set(host=HOST, port=port).render_as_string(hide_password=False)
        self._open, self._silent = set(), set()
        self._mode = "up"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.go_down()
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def go_down(self):
        """Hang up on everyone, now and from now on."""
        self._mode = "down"
        for client in list(self._open):
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def go_silent(self, new_ones_too=False):
        """Swallow all that is sent on the connections that are open."""
        self._mode = "silent" if new_ones_too else self._mode
        self._silent |= self._open

    def come_back(self):
        self._mode = "up"

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._relay, args=[client], daemon=True).start()

    def _relay(self, client):
        self._open.add(client)
        if self._mode == "silent":
            self._silent.add(client)
        with contextlib.suppress(OSError), client, socket.create_connection(self._target) as server:
            for each in (client, server):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while self._mode != "down":
                [source, *_], _, _ = select.select([client, server], [], [])
                if not (data := source.recv(1 << 20)):
                    break
                if source is client and self._delay:
                    time.sleep(self._delay)
                if client not in self._silent:
                    (server if source is client else client).sendall(data)
        self._open.discard(client)
