"""Run the user's command for each alarm, in a process that does not block the watch."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import NamedTuple

from .._base._types import Record

_HEAD_START = 1.0  # seconds for which a command may keep the next one waiting


class _Run(NamedTuple):
    alarm: Record
    process: subprocess.Popen[bytes]
    began: float


class Hooks:
    """Runs the command for each alarm in `unsent`, a saved list, and then removes the alarm."""

    def __init__(
        self, command: str, timeout: float, unsent: list[Record], say: Callable[[str], None]
    ) -> None:
        self._command, self._timeout, self._unsent, self._say = command, timeout, unsent, say
        self._runs: list[_Run] = []

    def poll(self) -> bool:
        """Reap or stop running commands, and start the next. Return whether `unsent` changed."""
        size, now = len(self._unsent), time.monotonic()
        for run in list(self._runs):
            status = run.process.poll()
            if status is None and now - run.began < self._timeout:
                continue
            if status is None:
                _kill(run.process)
                self._say(f"the --on-alarm command was stopped after {self._timeout:g} s")
            elif status:
                self._say(f"the --on-alarm command failed, with the exit status {status}")
            self._runs.remove(run)
            self._unsent.remove(run.alarm)
        if len(self._unsent) > len(self._runs) and all(
            now - x.began > _HEAD_START for x in self._runs
        ):
            self._start(self._unsent[len(self._runs)], now)
        return len(self._unsent) < size

    def wait(self) -> None:
        while self._unsent:
            self.poll()
            time.sleep(0.01)

    def abandon(self) -> None:
        """Kill the running commands. Their alarms stay unsent, and run again after a restart."""
        for run in self._runs:
            _kill(run.process)

    def _start(self, alarm: Record, now: float) -> None:
        try:
            # A file holds the whole input at once. A pipe would wait for the command to read.
            with tempfile.TemporaryFile() as message:
                message.write(json.dumps(alarm).encode() + b"\n")
                message.seek(0)
                # The command writes to standard error, so that its output cannot mix with alarms.
                process = subprocess.Popen(
                    self._command, stdin=message, stdout=2, shell=True, start_new_session=True
                )
        except (OSError, ValueError) as error:
            self._say(f"the --on-alarm command could not be started: {error}")
            self._unsent.remove(alarm)
            return
        self._runs.append(_Run(alarm, process, now))


def _kill(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()
