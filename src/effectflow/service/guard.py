"""A thin proxy that keeps web pages away from the local servers, which have no login.

CORS only stops a page from reading an answer. It could still send a form, open a WebSocket, or
point a name of its own at 127.0.0.1. Neither server's settings refuse all of those, so this does.
It reads the head of a request, and after that only copies bytes.
"""

import os
import socket
import threading
from contextlib import suppress
from http.client import HTTPException, HTTPMessage, parse_headers
from io import BufferedIOBase
from socketserver import StreamRequestHandler, ThreadingTCPServer

from effectflow.service.processes import HOST, claim_port
from effectflow.tracking.probe import LOOPBACK

_REASON = b"This server answers only its own pages."
_REFUSAL = (
    b"HTTP/1.1 403 Forbidden\r\nContent-Type: text/plain\r\nConnection: close\r\n"
    b"Content-Length: %d\r\n\r\n%s" % (len(_REASON), _REASON)
)
_CHUNK = 1 << 16


def _name(host: str) -> str:
    return host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]


class Guard(ThreadingTCPServer):
    """Listens at `port`, and passes requests on to `inner_port`. There, `/api` is at `api_path`.
    The environment's `variable` may name more origins, for a proxy of the user's."""

    allow_reuse_address = os.name != "nt"
    daemon_threads = True
    request_queue_size = 256

    def __init__(self, port: int, variable: str, api_path: str = "/api") -> None:
        super().__init__((HOST, port), _Relay)
        self.port, self.inner_port, self.api_path = self.server_address[1], claim_port(), api_path
        named = (origin.strip().lower() for origin in os.environ.get(variable, "").split(","))
        self.origins = [f"http://{name}:{self.port}" for name in (HOST, "localhost")]
        self.origins += [origin for origin in named if "://" in origin]
        self._names = {*LOOPBACK, *(_name(origin.partition("://")[2]) for origin in self.origins)}
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def allows(self, headers: HTTPMessage) -> bool:
        """A tunnel from another local port is the server's own origin too."""
        host = headers.get("host", "").lower()
        origin = headers.get("origin", f"http://{host}").lower()
        own = origin == f"http://{host}" or origin in self.origins
        return own and _name(host) in self._names

    def stop(self) -> None:
        self.shutdown()
        self.server_close()


class _Relay(StreamRequestHandler):
    server: Guard
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with suppress(OSError, HTTPException):  # either end has gone, or spoke no HTTP
            start, headers = self.rfile.readline(_CHUNK), parse_headers(self.rfile)
            if not self.server.allows(headers):
                self._refuse()
                return
            with socket.create_connection((HOST, self.server.inner_port)) as inner:
                inner.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                inner.sendall(self._head(start, headers))
                threading.Thread(target=_copy, args=(self.rfile, inner), daemon=True).start()
                with inner.makefile("rb") as answer:
                    _copy(answer, self.connection)

    def _head(self, start: bytes, headers: HTTPMessage) -> bytes:
        """The server is told to close the connection, so that no request follows unchecked."""
        if headers.get("upgrade", "").lower() != "websocket":
            del headers["connection"]
            headers["Connection"] = "close"
        method, _, rest = start.partition(b" ")
        if rest.startswith(b"/api/"):
            rest = self.server.api_path.encode() + rest.removeprefix(b"/api")
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.raw_items())
        return b"%s %s%s\r\n" % (method, rest, lines.encode("latin-1"))

    def _refuse(self) -> None:
        """To close with the request's body unread would reset the connection, answer and all."""
        self.wfile.write(_REFUSAL)
        self.connection.shutdown(socket.SHUT_WR)
        self.connection.settimeout(1)
        self.rfile.read(_CHUNK)


def _copy(source: BufferedIOBase, sink: socket.socket) -> None:
    with suppress(OSError, ValueError):
        while data := source.read1(_CHUNK):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)
