"""The `pdisorder` command. Each subcommand is a module with `configure` and `run`."""

import argparse
import json
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from .._base._text import printable
from .._version import __version__
from . import _demo, _detect, _evaluate, _fit, _read, _scan, _serve, _solve, _watch
from ._report import say

_COMMANDS = {
    "scan": _scan,
    "read": _read,
    "demo": _demo,
    "solve": _solve,
    "detect": _detect,
    "watch": _watch,
    "serve": _serve,
    "fit": _fit,
    "evaluate": _evaluate,
}
_MOST_WARNINGS = 100  # that are kept for --json; a watch may run for years


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    options = _parser().parse_args(arguments)
    warned: list[str] = []

    def show(message: Warning | str, *_: Any) -> None:
        say(f"warning: {message}")
        if len(warned) < _MOST_WARNINGS:
            warned.append(str(message))

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            report = _COMMANDS[options.command].run(options)
            if options.json:
                print(json.dumps({**report.fields, "notes": report.notes, "warnings": warned}))
            else:
                notes = [f"Note: {x}." for x in report.notes if not any(x in w for w in warned)]
                print("\n".join(map(printable, [*report.lines, *notes])))
            if sys.stdout:  # it may be closed, if only the exit status is wanted
                sys.stdout.flush()
            if report.afterwards:
                report.afterwards()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has gone, and Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return 2
    except (ImportError, MemoryError, OverflowError, TypeError, ValueError) as error:
        say(f"error: {str(error) or 'out of memory'}")
        return 2
    except Exception:
        # Python would exit with 1, which stands for an alarm.
        traceback.print_exc()
        return 2
    return int(report.rung and options.exit_code)


def _parser() -> argparse.ArgumentParser:
    # A flag that is added later must not break a user's abbreviation of another.
    parser = argparse.ArgumentParser(
        prog="pdisorder",
        description="Ring as soon as the rate of a stream of events changes.",
        epilog="Begin with `pdisorder scan FILE`, or `pdisorder demo`. Bad input exits with 2.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pdisorder {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.SUMMARY,
            description=module.SUMMARY.capitalize() + ".",
            epilog=module.EXAMPLES,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.configure(command)
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser
