"""A server that the user has named. Its credentials go nowhere else, and into no message."""

import base64
import email.utils
import functools
import http.client
import os
import re
import ssl
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ._calendar import SECOND, duration
from ._text import pairs_in, printable
from ._types import FilePath

PAUSES = (0.5, 2.0)  # seconds before each further try
# These follow a server's name in the names of its options, as in `prometheus_timeout`.
SETTINGS = "token_file", "headers", "ca_file", "timeout"
_LONGEST_PAUSE = 60.0  # A server that asks for a longer one gets no further try.
_PASSING = (408, 429, 500, 502, 503, 504)  # the statuses that are worth another try
_MOST_BYTES, _MOST_REDIRECTS = 2**30, 3
_SECRET = re.compile("auth|token|key|secret|cookie|pass|cred", re.IGNORECASE)


class ServerError(OSError):
    """`body` is the server's answer, if it gave one. It asked for a `pause` of so many seconds."""

    def __init__(self, message: str, status: int = 0, body: bytes = b"", pause: float = 0) -> None:
        super().__init__(message)
        self.status, self.body, self.pause = status, body, pause


class NoAnswerInTime(ServerError):
    pass


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """The library would take the credentials to any host, and turn a POST into a GET."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def check_unused(
    name: str, options: Mapping[str, Any], flag: Callable[[str], str], *more: str
) -> None:
    """Refuse the settings of a server, and `more` options, if the server itself is not named."""
    for key in (*(f"{name}_{setting}" for setting in SETTINGS), *more):
        if options.get(key) is not None:
            raise ValueError(f"{flag(key)} is for a server; name that with {flag(name)}")


class Server:
    """The server that the option `name` gives, with the `SETTINGS` that stand in `options`.

    A token comes from its file, or else from the environment's `variable`.
    """

    def __init__(
        self,
        name: str,
        url: str,
        options: Mapping[str, Any],
        flag: Callable[[str], str],
        variable: str,
        timeout: float,
    ) -> None:
        try:
            parts = urllib.parse.urlsplit(url.strip())
            sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except (AttributeError, ValueError):
            sound = False
        if not sound or parts.query or re.search(r"[^!-~]", parts.path):
            raise ValueError(f"{flag(name)} must be an address such as http://localhost:9090")
        self.url = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}".rstrip("/")
        token_file, headers, ca_file, patience = (options.get(f"{name}_{x}") for x in SETTINGS)
        self.timeout = timeout if patience is None else _seconds(flag(f"{name}_timeout"), patience)
        self._headers, self._secrets = {"User-Agent": "pdisorder"}, list[str]()
        token = os.environ.get(variable, "") if token_file is None else _token_in(token_file)
        if re.search(r"[^!-~]", token := token.strip()):
            raise ValueError(f"the token for {flag(name)} must be one word of ASCII characters")
        if parts.username:
            pair = [urllib.parse.unquote(x or "") for x in (parts.username, parts.password)]
            self._secrets.append(pair[1])
            code = base64.b64encode(":".join(pair).encode()).decode()
            self._headers["Authorization"] = f"Basic {code}"
        elif token:
            self._headers["Authorization"] = f"Bearer {token}"
        self._headers |= _headers_in(flag(f"{name}_headers"), headers)
        credentials = [value for key, value in self._headers.items() if _SECRET.search(key)]
        self._secrets += [token, *(x.rpartition(" ")[2] for x in credentials)]
        # A proxy could read the credentials of a request that is not encrypted.
        exposed = credentials and parts.scheme == "http"
        direct = exposed or parts.hostname in ("localhost", "127.0.0.1", "::1")
        handlers: list[Any] = [urllib.request.ProxyHandler({} if direct else None), _NoRedirects]
        if ca_file is not None and parts.scheme != "https":
            raise ValueError(f"{flag(f'{name}_ca_file')} is for an address that begins with https")
        if parts.scheme == "https":
            trusted = () if ca_file is None else (os.fspath(ca_file), os.stat(ca_file).st_mtime)
            handlers.append(urllib.request.HTTPSHandler(context=_context(*trusted)))
        self._opener = urllib.request.build_opener(*handlers)

    def shown(self, text: str) -> str:
        """A server's words, fit for a message."""
        for secret in filter(None, self._secrets):
            text = text.replace(secret, "(hidden)")
        return printable(" ".join(text.split())[:500])

    def ask(self, path: str, body: bytes | None = None, kind: str = "application/json") -> bytes:
        """Post the body, or get the path if there is none. It is tried once."""
        return self._ask(self.url + path, body, kind)

    def _ask(self, url: str, body: bytes | None, kind: str, redirects: int = 0) -> bytes:
        request = urllib.request.Request(url, body, {**self._headers, "Content-Type": kind})
        try:
            try:
                with self._opener.open(request, timeout=self.timeout) as answer:
                    return self._read(answer)
            except urllib.error.HTTPError as error:
                with error:
                    status, text, headers = error.code, error.read(10**5), error.headers
        except (OSError, http.client.HTTPException) as error:
            reason = getattr(error, "reason", error)
            failure = NoAnswerInTime if isinstance(reason, TimeoutError) else ServerError
            raise failure(f"{self.url} did not answer: {self.shown(str(reason))}") from None
        if 300 <= status < 400 and headers["Location"]:
            target = urllib.parse.urljoin(url, headers["Location"])
            same = urllib.parse.urlsplit(target)[:2] == urllib.parse.urlsplit(url)[:2]
            if same and redirects < _MOST_REDIRECTS:
                return self._ask(target, body, kind, redirects + 1)
            cause = f"redirects to {self.shown(target)}, which is not followed"
            raise ServerError(f"{self.url} {cause}; give that address if it is right", status)
        said, pause = self.shown(text.decode(errors="replace")), _pause_in(headers["Retry-After"])
        said += f" (it asks for a pause of {pause:,.0f} s)" if pause else ""
        raise ServerError(
            f"{self.url} answered with the status {status}: {said}", status, text, pause
        )

    def _read(self, answer: Any) -> bytes:
        """The timeout of a socket would not end an answer that trickles."""
        pieces, size, deadline = [], 0, time.monotonic() + 4 * self.timeout
        while piece := answer.read1(2**20):
            pieces.append(piece)
            if (size := size + len(piece)) > _MOST_BYTES or time.monotonic() > deadline:
                raise TimeoutError("its answer is too long, or too slow")
        if answer.length:
            raise ConnectionError("its answer was cut off")
        return b"".join(pieces)


def wait_to_retry(error: ServerError, failures: int) -> None:
    """Pause after a request has failed so many times, or raise the error if it is the last."""
    if failures > len(PAUSES) or error.status not in (0, *_PASSING) or error.pause > _LONGEST_PAUSE:
        raise error
    time.sleep(max(PAUSES[failures - 1], error.pause))


def _pause_in(header: str | None) -> float:
    """Retry-After holds seconds, or a date."""
    try:
        if (text := (header or "0").strip()).isdecimal():
            return float(text[:9])
        return max(email.utils.parsedate_to_datetime(text).timestamp() - time.time(), 0)
    except (OverflowError, ValueError):
        return 0


def _seconds(option: str, value: Any) -> float:
    length, timed = duration(option, value)
    return min(length / SECOND if timed else length, 1e6)


def _headers_in(option: str, given: Any) -> dict[str, str]:
    headers = pairs_in(option, given, ":")
    for name, value in headers.items():
        if not re.fullmatch(r"[\w.-]+", name, re.ASCII) or re.search(r"[^ -~]", value):
            raise ValueError(f"{option} needs a name of one word, and a value of plain ASCII")
    return {name.title(): value for name, value in headers.items()}


@functools.lru_cache(16)
def _context(ca_file: str | None = None, modified: float = 0) -> ssl.SSLContext:
    """Reading certificates is slow, so a file is read again only once it is `modified`."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except ssl.SSLError:
        raise ValueError(f"{ca_file} holds no certificate in the PEM format") from None


def _token_in(path: FilePath) -> str:
    if not (token := Path(path).read_text("utf-8-sig", "replace").strip()):
        raise ValueError(f"{os.fspath(path)} holds no token")
    return token
