"""A server that the user has named. Its credentials go nowhere else, and into no message."""

import base64
import http.client
import os
import re
import time
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path
from typing import Any

from ._text import printable
from ._types import FilePath

PAUSES = (0.5, 2.0)  # seconds before each further try
_PASSING = (408, 429, 500, 502, 503, 504)  # the statuses that are worth another try
_MOST_BYTES, _MOST_REDIRECTS = 2**30, 3


class ServerError(OSError):
    """`body` is the server's answer, if it gave one."""

    def __init__(self, message: str, status: int = 0, body: bytes = b"") -> None:
        super().__init__(message)
        self.status, self.body = status, body


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """The library would take the credentials to any host, and turn a POST into a GET."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Server:
    """A token comes from `token_file`, or else from the environment's `variable`."""

    def __init__(
        self, option: str, url: str, variable: str, token_file: FilePath | None, timeout: float
    ) -> None:
        try:
            parts = urllib.parse.urlsplit(url.strip())
            sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except (AttributeError, ValueError):
            sound = False
        if not sound or parts.query or re.search(r"[^!-~]", parts.path):
            raise ValueError(f"{option} must be an address such as http://localhost:9090")
        self.url = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}".rstrip("/")
        self._timeout, self._headers = timeout, {"User-Agent": "pdisorder"}
        token = os.environ.get(variable, "") if token_file is None else _token_in(token_file)
        if re.search(r"[^!-~]", token := token.strip()):
            raise ValueError(f"the token for {option} must be one word of ASCII characters")
        self._secrets = [token]
        if parts.username:
            pair = [urllib.parse.unquote(x or "") for x in (parts.username, parts.password)]
            self._secrets += [pair[1], base64.b64encode(":".join(pair).encode()).decode()]
            self._headers["Authorization"] = f"Basic {self._secrets[-1]}"
        elif token:
            self._headers["Authorization"] = f"Bearer {token}"
        # A proxy could read the credentials of a request that is not encrypted.
        exposed = "Authorization" in self._headers and parts.scheme == "http"
        direct = exposed or parts.hostname in ("localhost", "127.0.0.1", "::1")
        proxies = urllib.request.ProxyHandler({} if direct else None)
        self._opener = urllib.request.build_opener(proxies, _NoRedirects)

    def shown(self, text: str) -> str:
        """A server's words, fit for a message."""
        for secret in filter(None, self._secrets):
            text = text.replace(secret, "(hidden)")
        return printable(" ".join(text.split())[:500])

    def post(self, path: str, body: bytes, kind: str, *, retry: bool = True) -> bytes:
        for pause in PAUSES if retry else ():
            try:
                return self._post(self.url + path, body, kind)
            except ServerError as error:
                if error.status not in (0, *_PASSING):
                    raise
            time.sleep(pause)
        return self._post(self.url + path, body, kind)

    def _post(self, url: str, body: bytes, kind: str, redirects: int = 0) -> bytes:
        request = urllib.request.Request(url, body, {**self._headers, "Content-Type": kind})
        try:
            try:
                with self._opener.open(request, timeout=self._timeout) as answer:
                    return self._read(answer)
            except urllib.error.HTTPError as error:
                with error:
                    status, text, place = error.code, error.read(10**5), error.headers["Location"]
        except (OSError, http.client.HTTPException) as error:
            cause = self.shown(str(getattr(error, "reason", error)))
            raise ServerError(f"{self.url} did not answer: {cause}") from None
        if 300 <= status < 400 and place:
            target = urllib.parse.urljoin(url, place)
            same = urllib.parse.urlsplit(target)[:2] == urllib.parse.urlsplit(url)[:2]
            if same and redirects < _MOST_REDIRECTS:
                return self._post(target, body, kind, redirects + 1)
            cause = f"redirects to {self.shown(target)}, which is not followed"
            raise ServerError(f"{self.url} {cause}; give that address if it is right", status)
        said = self.shown(text.decode(errors="replace"))
        raise ServerError(f"{self.url} answered with the status {status}: {said}", status, text)

    def _read(self, answer: Any) -> bytes:
        """The timeout of a socket would not end an answer that trickles."""
        pieces, size, deadline = [], 0, time.monotonic() + 4 * self._timeout
        while piece := answer.read1(2**20):
            pieces.append(piece)
            if (size := size + len(piece)) > _MOST_BYTES or time.monotonic() > deadline:
                raise TimeoutError("its answer is too long, or too slow")
        if answer.length:
            raise ConnectionError("its answer was cut off")
        return b"".join(pieces)


def _token_in(path: FilePath) -> str:
    if not (token := Path(path).read_text("utf-8-sig", "replace").strip()):
        raise ValueError(f"{os.fspath(path)} holds no token")
    return token
