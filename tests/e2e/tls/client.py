"""Asks for pages with Python's ssl module: client.py ADDRESS CERTIFICATE ROOT PATH..."""

import http.client
import io
import socket
import ssl
import sys
from pathlib import Path

address, certificate, root, *paths = sys.argv[1:]
context = ssl.create_default_context(cafile=certificate)
context.set_alpn_protocols(["h2", "http/1.1"])


def request(path: str) -> bytes:
    return f"GET {path} HTTP/1.1\r\nHost: lab.test\r\n\r\n".encode()


def check_reply(stream: io.BufferedIOBase, path: str) -> None:
    assert stream.readline().startswith(b"HTTP/1.1 200")
    length = int(http.client.parse_headers(stream)["Content-Length"])
    assert stream.read(length) == Path(root + path).read_bytes(), path


def resume(times: int) -> None:
    """Each connection resumes the last one's session, whichever node accepts it."""
    session = None
    for turn in range(times):
        raw = socket.create_connection((address, 443), timeout=60)
        with context.wrap_socket(raw, server_hostname="lab.test", session=session) as tls:
            assert (tls.version(), tls.selected_alpn_protocol()) == ("TLSv1.3", "http/1.1")
            assert tls.session_reused == (turn > 0)
            path = paths[turn % len(paths)]
            tls.sendall(request(path))
            with tls.makefile("rb") as stream:
                check_reply(stream, path)
            session = tls.session


class Manual(io.RawIOBase):
    """A session whose records leave only when we say so."""

    def __init__(self) -> None:
        self.socket = socket.create_connection((address, 443), timeout=60)
        self.incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.tls = context.wrap_bio(self.incoming, self.outgoing, server_hostname="lab.test")
        while True:
            try:
                return self.tls.do_handshake()
            except ssl.SSLWantReadError:
                self.socket.sendall(self.outgoing.read())
                self.receive()

    def receive(self) -> None:
        data = self.socket.recv(65536)
        assert data, "the connection ended without close_notify"
        self.incoming.write(data)

    def seal(self, data: bytes) -> bytes:
        self.tls.write(data)
        return self.outgoing.read()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:
        while True:
            try:
                return self.tls.read(len(buffer), buffer)
            except ssl.SSLWantReadError:
                self.receive()
            except ssl.SSLZeroReturnError:
                return 0


def move_within_records() -> None:
    """Each request arrives with the start of the next one's record."""
    manual = Manual()
    stream, turns = io.BufferedReader(manual), paths * 3
    rest = manual.seal(request(turns[0]))
    for turn, (path, following) in enumerate(zip(turns, turns[1:])):
        record, cut = manual.seal(request(following)), 1 + 3 * turn
        manual.socket.sendall(rest + record[:cut])
        rest = record[cut:]
        check_reply(stream, path)
    manual.socket.sendall(rest)
    check_reply(stream, turns[-1])


def move_after_close_notify() -> None:
    """The handshake's end, every request and close_notify arrive at once."""
    manual = Manual()
    wire = manual.seal(b"".join(map(request, paths)))
    try:
        manual.tls.unwrap()
    except ssl.SSLWantReadError:
        pass
    manual.socket.sendall(wire + manual.outgoing.read())
    stream = io.BufferedReader(manual)
    for path in paths:
        check_reply(stream, path)
    assert stream.read() == b""


resume(16)
move_within_records()
move_after_close_notify()
