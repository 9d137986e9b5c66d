"""A server on the loopback whose answers a test decides."""

import contextlib
import json
import threading
import urllib.parse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@contextlib.contextmanager
def serving(answer):
    """`answer` takes a request's fields, and gives a status, a body and perhaps headers.

    Yields the address, and the list of the requests, each with its "path" and "headers".
    """
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            text = self.rfile.read(int(self.headers["Content-Length"])).decode()
            fields = (
                {"alerts": json.loads(text)}
                if text[:1] == "["
                else dict(urllib.parse.parse_qsl(text))
            )
            requests.append(fields | {"path": self.path, "headers": dict(self.headers)})
            status, body, *headers = answer(requests[-1])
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
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()
