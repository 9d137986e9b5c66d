"""The files that several subcommands open, and the flags that go with them."""

import argparse
import os
import sys
from pathlib import Path

from .._base._types import Record
from .._load import load
from .._reading._source import DATE_ORDERS, Source
from .._rules._detector import Detector
from .._rules._rule import Rule
from .._simplex._value_function import ValueFunction


def add_rule(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rule", help="a rule that `pdisorder solve -o` saved")


def add_file(parser: argparse.ArgumentParser, holding: str) -> None:
    parser.add_argument("file", help=f"{holding}; - for standard input")
    parser.add_argument("--column", metavar="NAME", help="the column's name, or its number from 1")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    parser.add_argument("--encoding", metavar="NAME", help="such as cp1251 (default: detected)")


def add_dates(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--date-order", choices=DATE_ORDERS, help="how to read 01/02/2020")
    parser.add_argument(
        "--time-zone", metavar="ZONE", help="the zone of dates that name none, such as Europe/Paris"
    )


def source_of(options: argparse.Namespace, name: str) -> Source:
    names = ("column", "date_order", "decimal", "encoding", "time_zone")
    given: Record = {option: getattr(options, option, None) for option in names}
    return Source("standard input" if name == "-" else name, **given, shell=True)


def bytes_of(name: str) -> bytes:
    return sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()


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


def protect(output: str | None, *inputs: str) -> None:
    """Refuse to write over a file that the command reads."""
    for name in inputs:
        if output and all(map(os.path.exists, (output, name))) and os.path.samefile(output, name):
            raise ValueError(f"{output} is also an input, and would be lost; choose another name")
