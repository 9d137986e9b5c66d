"""The service's main loop, which follows its file and posts the alerts of all monitors."""

import signal
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._base import _files
from .._base._text import plural, printable
from .._base._warnings import DataWarning
from ._configuration import Configuration
from ._memory import share_one_heap
from ._metrics import registry_of
from ._runner import LOG, Runner, note_warning
from ._web import WebServer

_TICK = 0.25  # seconds between two looks at the signals and the alerts
_PATIENCE = 3.0  # seconds for which a stop waits for the scans that are under way


class Service:
    """`read` returns the configuration as the file then has it."""

    def __init__(self, read: Callable[[], Configuration]) -> None:
        self._read, self._configuration, self._is_loaded = read, read(), True
        self._runners: dict[str, Runner] = {}  # It is replaced whole, as other threads read it.
        self._must_reload = self._must_stop = False

    def run(self) -> None:
        """Serve until SIGTERM or SIGINT. This must be called from the main thread."""
        share_one_heap()
        folder = self._configuration.folder
        folder.mkdir(parents=True, exist_ok=True)
        registry = registry_of(self._present, lambda: self._is_loaded)
        with (
            _files.locked(folder / "service"),
            WebServer(self._configuration.listen, self._present, registry) as web,
            warnings.catch_warnings(action="always", category=DataWarning),
        ):
            warnings.showwarning = note_warning  # type: ignore[assignment]
            names = {"SIGTERM", "SIGINT", "SIGHUP"} & set(dir(signal))
            handlers = {x: signal.signal(x, self._heed) for x in map(vars(signal).get, names) if x}
            threading.Thread(target=web.serve_forever, args=(_TICK,), daemon=True).start()
            try:
                self._follow(web.url)
                web.is_ready = True
                LOG.info("serving %s at %s", plural(len(self._runners), "monitor"), web.url)
                while not self._must_stop:
                    self._step(web.url)
                    time.sleep(_TICK)
            finally:
                web.is_ready = False
                self._stop()
                web.shutdown()
                for number, handler in handlers.items():
                    signal.signal(number, handler)

    def _heed(self, number: int, _: Any) -> None:
        if number in (signal.SIGTERM, signal.SIGINT):
            self._must_stop = True
        else:
            self._must_reload = True

    def _present(self) -> list[Runner]:
        return [runner for runner in self._runners.values() if runner.entry]

    def _step(self, url: str) -> None:
        if self._must_reload:
            self._must_reload = False
            self._reload(url)
        for runner in self._runners.values():
            runner.post()
        if done := [runner for runner in self._runners.values() if runner.is_done]:
            self._runners = {name: x for name, x in self._runners.items() if x not in done}
            for runner in done:
                runner.stop()

    def _reload(self, url: str) -> None:
        old = self._configuration
        try:
            new = self._read()
            if new.folder != old.folder:
                raise ValueError("another state needs a restart")
        except Exception as error:  # No file may end the service.
            self._is_loaded = False
            LOG.error("the old configuration is kept: %s", printable(str(error)))
            return
        if new.listen != old.listen:
            LOG.warning("it listens where it did until it is restarted")
        self._configuration, self._is_loaded = replace(new, listen=old.listen), True
        self._follow(url)
        LOG.info("reloaded, with %s", plural(len(new.entries), "monitor"))

    def _follow(self, url: str) -> None:
        """Give each runner its entry, and start those that are new."""
        entries, address = self._configuration.entries, self._configuration.external_url or url
        for name, runner in self._runners.items():
            runner.follow(entries.get(name), address)
        new = {name: Runner(x, address) for name, x in entries.items() if name not in self._runners}
        self._runners = self._runners | new
        for runner in new.values():
            runner.start()

    def _stop(self) -> None:
        LOG.info("stopping")
        deadline = time.monotonic() + _PATIENCE
        for runner in self._runners.values():
            runner.stop()
        for runner in self._runners.values():
            runner.join(max(deadline - time.monotonic(), 0))
