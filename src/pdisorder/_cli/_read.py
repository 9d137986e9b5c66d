"""`pdisorder read`."""

import argparse
from typing import Any

from .._base._types import Array, Record
from .._reading._formats._prometheus import query_of
from .._reading._read import streams_of
from .._reading._stream import Stream, data_of, describe
from . import _inputs
from ._report import Report

SUMMARY = "show what a file holds, as the other commands read it"
EXAMPLES = """example:
  pdisorder read app.log --match ERROR --bin '10 min' --json"""

_MOST_SHOWN = 30  # streams


def configure(parser: argparse.ArgumentParser) -> None:
    _inputs.add_file(parser, "tables, logs or a workbook, a pattern of such files, or a query", "+")
    parser.add_argument(
        "--bin",
        dest="bin_width",
        metavar="WIDTH",
        help="count in bins of this width, such as '10 min'",
    )
    _inputs.add_dates(parser)
    _inputs.add_reading(parser)
    _inputs.add_prometheus(parser)


def run(options: argparse.Namespace) -> Report:
    thing, source = _inputs.files_of(options)
    streams = streams_of(query_of(thing, vars(options), source), source, options.bin_width)
    lines = [f"{stream.name}: {describe(data_of(stream))}" for stream in streams[:_MOST_SHOWN]]
    lines += [f"and {len(streams) - _MOST_SHOWN:,} more streams"] * (len(streams) > _MOST_SHOWN)
    return Report(
        {"streams": list(map(_fields, streams)) if options.json else []}, lines, source.notes
    )


def _fields(stream: Stream) -> Record:
    times = stream.times.tolist()
    return {
        "name": stream.name,
        "kind": stream.kind,
        "times": times if stream.times.dtype.kind in "fi" else [time.isoformat() for time in times],
        "counts": _listed(stream.counts),
        "exposure": _listed(stream.exposure),
    }


def _listed(values: Array | None) -> list[Any] | None:
    if values is None:
        return None
    return [None if x != x else int(x) if x.is_integer() else x for x in values.tolist()]
