"""A loopback proxy in front of a test's database, which fails in the ways that poolers do."""

import contextlib
import selectors
import socket
import struct
import threading

import sqlalchemy as sa

from .servers import HOST

_TLS_HELLO = b"\x16\x03"


def postgresql_error(code, words):
    fields = f"SFATAL\0VFATAL\0C{code}\0M{words}\0\0".encode()
    return b"E" + struct.pack("!i", len(fields) + 4) + fields


def mysql_error(code, words):
    body = b"\xff" + struct.pack("<H", code) + f"#HY000{words}".encode()
    return len(body).to_bytes(3, "little") + b"\x01" + body


class Proxy:
    def __init__(self, url):
        url = sa.make_url(url)
        self._target = url.host, url.port or (5432 if "postgres" in url.drivername else 3306)
        self._listener = socket.create_server((HOST, 0))
        self.url = url.set(host=HOST, port=self._listener.getsockname()[1]).render_as_string(False)
        self.accepted = 0
        self.heard = b""  # all that clients have sent
        self.failures = []  # (what a client sends, the reply that it gets instead), each used once
        self._closing = False
        self._peers, self._clients = {}, set()
        self._selector = selectors.DefaultSelector()
        self._thread = threading.Thread(target=self._serve)

    def cut_handshakes(self, count):
        self.failures += [(_TLS_HELLO, None)] * count

    def __enter__(self):
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._closing = True
        self._thread.join()
        for each in (self._selector, self._listener, *self._peers):
            each.close()

    def _serve(self):
        while not self._closing:
            for key, _ in self._selector.select(0.05):
                if key.fileobj is self._listener:
                    self._accept()
                elif key.fileobj in self._peers and not self._relay(key.fileobj):
                    for each in (key.fileobj, self._peers[key.fileobj]):
                        self._selector.unregister(each)
                        del self._peers[each]
                        each.close()

    def _accept(self):
        client, server = self._listener.accept()[0], socket.create_connection(self._target)
        self.accepted += 1
        self._clients.add(client)
        self._peers |= {client: server, server: client}
        for each in (client, server):
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._selector.register(each, selectors.EVENT_READ)

    def _relay(self, source):
        """False if the connection is over."""
        with contextlib.suppress(OSError):
            data = source.recv(1 << 16)
            if source in self._clients:
                self.heard += data
                if self.failures and self.failures[0][0] in data:
                    _, reply = self.failures.pop(0)
                    source.sendall(reply or b"")
                    return reply is not None and b"SFATAL" not in reply
            self._peers[source].sendall(data)
            return bool(data)
        return False
