"""A TCP relay on loopback, in front of a server that other tests share, which a test can break."""

import collections
import contextlib
import select
import socket
import threading
import time

import sqlalchemy as sa

from .servers import HOST, free_port

_PORTS = {"postgresql": 5432, "mysql": 3306, "mariadb": 3306, "redis": 6379, "amqp": 5672}
_PIECES_PER_SECOND = 100  # on a thin link, so that bytes flow evenly and it is never silent


def _hang_up(*sockets):
    for each in sockets:
        with contextlib.suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)


class Relay:
    """A link that can be far, thin, asleep, silent, down or refusing.

    `delay` is added to each round trip, in seconds, however much is in flight. `bytes_per_second`
    limits each direction of each connection. Both may be changed while the relay runs.
    """

    def __init__(self, url, delay=0.0, bytes_per_second=None):
        parsed = sa.make_url(url)
        self._target = parsed.host, parsed.port or _PORTS[parsed.get_backend_name()]
        self.delay = delay
        self.bytes_per_second = bytes_per_second
        self.accepted = 0
        self.bytes_to_server = 0
        self._listener = socket.create_server((HOST, port := free_port()))
        self.url = parsed.set(host=HOST, port=port).render_as_string(hide_password=False)
        self._open, self._silent = set(), set()
        self._mode = "up"
        self._seconds_to_wake = 0
        self._awake_at = 0

    def __enter__(self):
        self._listen()
        return self

    def __exit__(self, *_):
        self.refuse()
        self._listener.close()

    def go_down(self):
        """Hang up on everyone, now and from now on."""
        self._mode = "down"
        _hang_up(*self._open.copy())

    def refuse(self):
        """Hang up on everyone, and refuse connections as a port with no server does."""
        self.go_down()
        if self._acceptor.is_alive():  # a second shutdown would spoil later connections
            _hang_up(self._listener)  # which stops listening and keeps the port
            self._acceptor.join()

    def go_silent(self, new_ones_too=False):
        """Swallow all that is sent on the connections that are open."""
        self._mode = "silent" if new_ones_too else self._mode
        self._silent |= self._open

    def fall_asleep(self, seconds):
        """Hang up, and hold new connections until `seconds` after the first of them."""
        self._seconds_to_wake = seconds
        _hang_up(*self._open.copy())

    def come_back(self):
        self._mode = "up"
        if not self._acceptor.is_alive():
            self._listen()

    def _listen(self):
        self._listener.listen()
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                self.accepted += 1
                if self._seconds_to_wake:
                    self._awake_at = time.monotonic() + self._seconds_to_wake
                    self._seconds_to_wake = 0
                threading.Thread(target=self._relay, args=[client], daemon=True).start()

    def _relay(self, client):
        self._open.add(client)
        if self._mode == "silent":
            self._silent.add(client)
        time.sleep(max(self._awake_at - time.monotonic(), 0))
        with contextlib.suppress(OSError), client:
            if self._mode != "down":
                with socket.create_connection(self._target) as server:
                    self._join(client, server)
        self._open.discard(client)
        self._silent.discard(client)

    def _join(self, client, server):
        for each in (client, server):
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        replies = threading.Thread(target=self._carry, args=[server, client, client], daemon=True)
        replies.start()
        self._carry(client, server, client)
        replies.join()

    def _carry(self, source, sink, client):
        """Carries one direction until it ends, and then ends the other."""
        with contextlib.suppress(OSError):
            for data in self._arrivals(source, is_delayed=source is client):
                if self._mode == "down":
                    break
                if client not in self._silent:
                    self.bytes_to_server += len(data) * (source is client)
                    sink.sendall(data)
        _hang_up(source, sink)

    def _arrivals(self, source, is_delayed):
        """Yields what `source` sends, each piece at the time when it reaches the other end."""
        in_flight = collections.deque()
        free_at = 0  # when a thin link has finished with the previous piece
        while True:
            if in_flight:
                due, data = in_flight[0]
                wait = due - time.monotonic()
                if wait <= 0 or not select.select([source], [], [], wait)[0]:
                    yield in_flight.popleft()[1]
                    continue
            rate = self.bytes_per_second
            data = source.recv(max(int(rate) // _PIECES_PER_SECOND, 1) if rate else 1 << 20)
            if not data:
                break
            if rate:
                # One piece of credit, so that oversleeping does not lower the rate.
                free_at = max(free_at, time.monotonic() - 1 / _PIECES_PER_SECOND) + len(data) / rate
                time.sleep(max(free_at - time.monotonic(), 0))
            in_flight.append((time.monotonic() + self.delay * is_delayed, data))
        for due, data in in_flight:
            time.sleep(max(due - time.monotonic(), 0))
            yield data
