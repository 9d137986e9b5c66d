"""The service's pages. Each path is known by name, none is a file, and nothing can be changed."""

from __future__ import annotations

import html
import socket
import socketserver
import threading
import urllib.parse
from collections.abc import Callable, Sequence
from http.server import BaseHTTPRequestHandler
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest

from .._base._text import plural, printable
from ._runner import LOG, Runner

_TEXT, _HTML = "text/plain; charset=utf-8", "text/html; charset=utf-8"
_METRICS = "text/plain; version=0.0.4; charset=utf-8"
# A page holds all that it needs, so it may load nothing and send nothing.
_POLICY = "default-src 'unsafe-inline' 'unsafe-eval' data: blob:"


class WebServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    block_on_close = False
    request_queue_size = 64

    def __init__(
        self,
        address: tuple[str, int],
        runners: Callable[[], Sequence[Runner]],
        registry: CollectorRegistry,
    ) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self._runners, self._registry, self._drawing = runners, registry, threading.Lock()
        self.is_ready = False
        try:
            super().__init__(address, _Handler)
        except OSError as error:
            host, port = address
            raise OSError(f"cannot listen on {host}:{port}: {error.strerror}") from None

    @property
    def url(self) -> str:
        """Where others reach it, as far as it can tell."""
        host = str(self.server_address[0])
        host = socket.gethostname() if host in ("0.0.0.0", "::") else host
        return f"http://{f'[{host}]' if ':' in host else host}:{self.server_address[1]}"

    def answer(self, path: str) -> tuple[int, str, str]:
        """Return the status, the type and the text of a page."""
        if path == "/metrics":
            return 200, _METRICS, generate_latest(self._registry).decode()
        if path == "/-/healthy" or (path == "/-/ready" and self.is_ready):
            return 200, _TEXT, "OK\n"
        if path == "/-/ready":
            return 503, _TEXT, "The service is starting or stopping.\n"
        if path == "/":
            return 200, _HTML, _index_of(self._runners())
        for runner in (x for x in self._runners() if path == f"/monitors/{x.name}"):
            with self._drawing:  # A page takes a while and some memory, which the scans need more.
                page = runner.page()
            return (200, _HTML, page) if page else (503, _TEXT, f"{_standing(runner)}\n")
        return 404, _TEXT, "There is no such page.\n"

    def handle_error(self, *_: Any) -> None:
        LOG.debug("a request has failed", exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    timeout = 30  # seconds for which a client may be silent

    def do_GET(self) -> None:
        try:
            self._send(*self.server.answer(urllib.parse.unquote(self.path.partition("?")[0])))
        except (ConnectionError, TimeoutError):
            raise
        except Exception:
            LOG.exception("the page %s could not be made", printable(self.path))
            self._send(500, _TEXT, "The page could not be made. The service's log has the cause.\n")

    def do_POST(self) -> None:
        self._send(405, _TEXT, "Nothing can be changed over HTTP.\n")

    do_HEAD = do_GET
    do_PUT = do_PATCH = do_DELETE = do_POST

    def version_string(self) -> str:
        return "pdisorder"

    def log_message(self, *_: Any) -> None:
        """Prometheus's scrapes would fill the log."""

    def _send(self, status: int, kind: str, text: str) -> None:
        body = text.encode(errors="replace")
        self.send_response(status)
        headers = {"Content-Type": kind, "Content-Length": str(len(body)), "Allow": "GET, HEAD"}
        headers |= {"Content-Security-Policy": _POLICY, "X-Content-Type-Options": "nosniff"}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


def _standing(runner: Runner) -> str:
    status = runner.status
    if status.error:
        return f"Its latest scan failed: {printable(status.error)}"
    if not status.last_success:
        return "Its first scan has not ended yet."
    streams, troubled = plural(len(status.is_open), "stream"), sum(status.is_open.values())
    return f"It watches {streams}, with {troubled or 'none'} in an open incident."


def _index_of(runners: Sequence[Runner]) -> str:
    # The links are relative, so that they hold behind a proxy.
    items = (
        f'<li><a href=".{entry.path}">{html.escape(x.name)}</a>: {html.escape(_standing(x))}</li>'
        for x in runners
        if (entry := x.entry)
    )
    return (
        '<!doctype html><html lang="en"><title>pdisorder</title>'
        f'<body style="font-family: sans-serif"><h1>Monitors</h1><ul>{"".join(items)}</ul>'
        '<p><a href="./metrics">Metrics</a></p></body></html>'
    )
