"""The files that several subcommands open, and the flags that go with them."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import _alerts
from .._load import load
from .._reading._formats import _prometheus
from .._reading._formats._opening import name_of
from .._reading._source import CHOICES, DATE_ORDERS, Options, Source
from .._rules._detector import Detector
from .._rules._rule import Rule
from .._simplex._value_function import ValueFunction


def add_rule(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rule", help="a rule that `pdisorder solve -o` saved")


def add_file(parser: argparse.ArgumentParser, holding: str, nargs: Any = None) -> None:
    parser.add_argument("file", nargs=nargs, help=f"{holding}; - for standard input")
    parser.add_argument("--column", metavar="NAME", help="the column's name, or its number from 1")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    parser.add_argument("--encoding", metavar="NAME", help="such as cp1251 (default: detected)")


def add_dates(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--date-order", choices=DATE_ORDERS, help="how to read 01/02/2020")
    parser.add_argument(
        "--time-zone", metavar="ZONE", help="the zone of dates that name none, such as Europe/Paris"
    )


def add_reading(parser: argparse.ArgumentParser, *, kinds: bool = True) -> None:
    """The options of `read`. Without `kinds`, the command knows what the rows hold."""
    add = parser.add_argument_group("how to read the file, where that is not plain").add_argument
    add("--match", metavar="REGEX", help="keep only the entries or rows that hold this")
    add("--time-column", metavar="NAME", help="the column of the times, or none")
    add(
        "--by",
        action="append",
        metavar="NAME",
        help="a column that names each row's stream, or none; may be repeated",
    )
    add("--stream", metavar="NAME", help="keep only this stream")
    if kinds:
        add(
            "--exposure",
            metavar="NAME",
            help="the denominator: a column, a second query, all for all entries, or none",
        )
        add("--kind", choices=CHOICES["kind"], help="what the rows hold")
    add("--absent", choices=CHOICES["absent"], help="what a bin with no row means")
    add("--cumulative", action=argparse.BooleanOptionalAction, help="the counts are running totals")
    add("--labels", choices=CHOICES["labels"], help="which end of its bin a time names")
    add("--year", type=int, help="the first year of dates that have none")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def add_ignore(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ignore",
        action="append",
        metavar="START/END",
        help="a span that neither rings nor teaches, without its end; may be repeated",
    )


def add_policy(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "what matters to you; a state keeps these, and none takes one back"
    ).add_argument
    add("--min-ratio", metavar="FACTOR", help="ring only for a change by this factor, up or down")
    add("--min-excess", metavar="EVENTS", help="ring only for a change by so many events")
    add(
        "--always",
        action="append",
        metavar="RATIO/SPAN",
        help="ring for counts at or beyond this ratio to normal for so long, such as 0.25/20min, "
        "whatever the history showed; may be repeated",
    )
    add(
        "--settle-after",
        metavar="SPAN",
        help="how long a steady change lasts before it is the new normal, or never",
    )
    add(
        "--accept",
        action="append",
        metavar="TIME",
        help="the level from this time on, or from now, is the new normal; may be repeated",
    )


def add_prometheus(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "how to ask Prometheus, with a query in place of a file"
    ).add_argument
    add("--prometheus", metavar="URL", help="such as http://localhost:9090")
    add("--since", metavar="SPAN", help="how far back to go, or a date (default: 21 days)")
    _add_server_settings(add, "prometheus", _prometheus.TOKEN)


def add_alertmanager(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how to send alerts").add_argument
    add(
        "--alertmanager",
        action="append",
        metavar="URL",
        help="post the incidents here, keep them firing, and resolve them; repeat it for each "
        "member of a cluster",
    )
    for name in ("label", "annotation"):
        add(
            f"--alert-{name}",
            action="append",
            dest=f"alert_{name}s",
            metavar="NAME=VALUE",
            help=f"add this {name} to each alert; may be repeated",
        )
    _add_server_settings(add, "alertmanager", _alerts.TOKEN)


def _add_server_settings(add: Callable[..., Any], name: str, variable: str) -> None:
    add(f"--{name}-token-file", metavar="FILE", help=f"(default: the variable {variable})")
    add(
        f"--{name}-header",
        action="append",
        dest=f"{name}_headers",
        metavar="'NAME: VALUE'",
        help="send this header too; may be repeated",
    )
    add(f"--{name}-ca-file", metavar="FILE", help="trust these certificates, and no others")
    add(f"--{name}-timeout", metavar="SECONDS", help="how long to wait for an answer")


def files_of(options: argparse.Namespace) -> tuple[Any, Source]:
    """What a command that takes several files is to read."""
    if len(options.file) == 1:
        return file_of(options.file[0]), source_of(options, options.file[0])
    if "-" in options.file:
        raise ValueError("standard input cannot be one of several files")
    paths = list(map(Path, options.file))
    return paths, source_of(options, name_of(paths))


def add_exit_code(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--exit-code", action="store_true", help="exit with 1 if an alarm rings")


def source_of(options: argparse.Namespace, name: str) -> Source:
    given = {option: getattr(options, option, None) for option in Options.__annotations__}
    return Source.of("standard input" if name == "-" else name, given, shell=True)


def file_of(name: str) -> Any:
    return sys.stdin.buffer if name == "-" else name


def rule_in(path: str) -> Rule:
    saved = load(path)
    if isinstance(saved, Detector):
        saved = saved.rule
    if isinstance(saved, ValueFunction):
        return saved.rule()
    if not isinstance(saved, Rule):
        raise ValueError(
            f"{path} holds a {type(saved).__name__}, not a rule; make one with `pdisorder solve`"
        )
    return saved


def protect(output: str | None, *inputs: str | None) -> None:
    """Refuse to write over a file that the command reads."""
    for name in filter(None, inputs if output else ()):
        there = os.path.exists(name) and os.path.exists(output or "")
        if os.path.samefile(output or "", name) if there else output == name:
            raise ValueError(f"{output} is also an input, and would be lost; choose another name")
