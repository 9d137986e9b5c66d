"""A server on the loopback whose answers a test decides."""

import contextlib
import json
import re
import threading
import urllib.parse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np


@contextlib.contextmanager
def serving(answer, pages=None, context=None):
    """`answer` takes a request's fields, and gives a status, a body and perhaps headers.

    Yields the address, and the list of the requests, each with its "path" and "headers". The
    `pages` can be got by their paths, and with an SSL `context` it speaks HTTPS.
    """
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path not in (pages or {}):
                return self.send_error(404)
            page = pages[self.path]
            return self.reply(
                200, page() if callable(page) else page, ("Content-Type", "text/plain")
            )

        def do_POST(self):
            text = self.rfile.read(int(self.headers["Content-Length"])).decode()
            fields = (
                {"alerts": json.loads(text)}
                if text[:1] == "["
                else json.loads(text)
                if text[:1] == "{"
                else dict(urllib.parse.parse_qsl(text))
            )
            requests.append(fields | {"path": self.path, "headers": dict(self.headers)})
            self.reply(*answer(requests[-1]))

        def reply(self, status, body, *headers):
            data = (body if isinstance(body, str) else json.dumps(body)).encode()
            with contextlib.suppress(OSError):
                self.send_response(status)
                for name, value in (*headers, ("Content-Length", str(len(data)))):
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(data)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if context:
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http{'s' * bool(context)}://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()


def raw_samples(series):
    """An `answer` as Prometheus's, for a list of (labels, times, values) that may yet change.

    A query selects the series that have its name and its labels.
    """

    def answer(request):
        selector, seconds = re.fullmatch(r"(.*)\[(\d+)s\]", request["query"]).groups()
        wanted = {("__name__", selector.partition("{")[0]), *re.findall(r'(\w+)="(.*?)"', selector)}
        end, result = float(request["time"]), []
        for labels, times, values in series:
            kept = slice(*np.searchsorted(times, [end - int(seconds), end], "right"))
            pairs = zip(times[kept].tolist(), map(str, values[kept].tolist()), strict=True)
            if labels.items() >= wanted and (pairs := list(pairs)):
                result.append({"metric": labels, "values": pairs})
        return 200, {"status": "success", "data": {"resultType": "matrix", "result": result}}

    return answer


def counter(name, start, counts, interval=15, held=10**6, **labels):
    """A series that `held` so much at the `start`, and has these counts between its samples."""
    times = start + interval * np.arange(len(counts) + 1)
    return {"__name__": name, **labels}, times, held + np.append(0, np.cumsum(counts))
