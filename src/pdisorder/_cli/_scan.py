"""`pdisorder scan`."""

import argparse
import contextlib
import os
from dataclasses import asdict

from .. import plot
from .._base import _files
from .._base._types import Record
from .._monitor._engine import DIRECTIONS
from .._monitor._page import require_plotly
from .._monitor._report import fields_of, lines_of, streams_that_matter, summary_of, tracks_of
from .._reading._formats._several import paths_in
from .._scan._plan import BOTH, KEYWORDS, Plan
from .._scan._scan import Scan, run_scan
from . import _inputs, _picture, _priors, _read, _table
from ._report import Report, say

SUMMARY = "learn what is normal in a file, and report its alarms"
EXAMPLES = """A duration is a number of bins, or text such as '30 days'.

examples:
  pdisorder scan cases.csv --plot cases.png
  pdisorder scan app.log --match ERROR --state app.json --exit-code
  pdisorder scan requests.csv --min-ratio 1.5 --always 0.25/20min --table bins.csv
  pdisorder scan --prometheus http://localhost:9090 http_requests_total --html out.html"""

_MOST_DRAWN = 3  # streams


def configure(parser: argparse.ArgumentParser) -> None:
    _read.configure(parser)
    add = parser.add_argument
    add("--history", metavar="SPAN", help="a duration to learn from, or the date at which it ends")
    add(
        "--end",
        metavar="TIME",
        help="when observation ended, or now (default: a file's last entry)",
    )
    add(
        "--periods", nargs="*", metavar="SPAN", help="the seasons to try (default: day, week, year)"
    )
    add(
        "--false-alarm-every",
        metavar="SPAN",
        help="the mean time between false alarms (default: 500 bins, or 30 days if longer)",
    )
    add(
        "--holidays",
        action="append",
        metavar="WHOSE",
        help="a country such as US or GB-ENG, or a file of dates; may be repeated",
    )
    _inputs.add_ignore(parser)
    add(
        "--covariate",
        action="append",
        dest="covariates",
        metavar="NAME",
        help="a column whose effect on the counts is learned; may be repeated",
    )
    add("--provisional", metavar="SPAN", help="the latest bins that may still grow (default: 1)")
    add("--direction", choices=DIRECTIONS, default=BOTH, help="the changes to ring for")
    add("--ratio", type=float, help="the size of the change (default: unknown)")
    add("--prior", help="for the bins until the change, written as for `solve`")
    add("--false-alarm", type=float, metavar="P", help="its probability, with --prior")
    add(
        "--replicas",
        action="store_true",
        default=None,
        help="the streams are copies that share one load and come and go, such as pods",
    )
    add("--workers", type=int, metavar="N", help="processes (default: one for each processor)")
    add("--plot", metavar="FILE", help="draw the streams, and those that matter most")
    add(
        "--html", metavar="FILE", help="write one web page of the incidents, which needs no network"
    )
    add("--table", metavar="FILE", help="write each bin's count, normal, band and evidence")
    add("--forecast", metavar="SPAN", help="add the bins to come, for so long, to that table")
    add("-o", "--output", metavar="FILE", help="save the monitor here")
    add("--state", metavar="FILE", help="go on from the last run, and report only what is new")
    _inputs.add_alertmanager(parser)
    _inputs.add_exit_code(parser)
    _inputs.add_policy(parser)


def run(options: argparse.Namespace) -> Report:
    files, source = _inputs.files_of(options)
    taken = [] if options.prometheus else paths_in(files) or options.file
    for path in (options.state, options.output, options.plot, options.html, options.table):
        _inputs.protect(path, *taken)
        taken = [*taken, path]
    with contextlib.ExitStack() as stack:
        if options.state:
            stack.enter_context(_files.locked(options.state))
        done = run_scan(files, source, _plan(options))
        forecasts = None if options.forecast is None else done.forecasts(options.forecast)
        held = stack.pop_all()

    def keep() -> None:
        # The alarms are out by now, so none is lost if a file cannot be written.
        with held:
            try:
                done.post()
            finally:
                if options.output:
                    done.save_monitors(options.output)
                if options.plot:
                    _draw(done, options.plot)
                if options.html:
                    done.report.save(options.html)
                if options.table:
                    _table.write(options.table, done.report, forecasts)
            if options.state:
                done.save_state(options.state)

    report = done.report
    fields = {
        "alarms": list(map(fields_of, report.alarms)),
        "incidents": list(map(fields_of, report.incidents)),
        "open_incidents": list(map(fields_of, report.open_incidents)),
        "ended_incidents": list(map(fields_of, report.ended_incidents)),
        "near_misses": list(map(fields_of, report.near_misses)),
        "sensitivity": list(map(asdict, report.sensitivity)) if options.json else [],
        "streams": [track.stream for track in tracks_of(report)],
        "summary": summary_of(report),
    }
    notes = list(report.notes)
    if forecasts and any(x.needs_exposure or x.settings.inputs.covariates for x in done.findings):
        notes.append("the bins to come are forecast at a typical exposure, and mean covariates")
    return Report(fields, lines_of(report), notes, bool(report.incidents), keep)


def _plan(options: argparse.Namespace) -> Plan:
    if options.plot:
        _picture.check(options.plot)
    if options.html:
        require_plotly()
    if options.table:
        _table.check(options.table)
    elif options.forecast is not None:
        raise ValueError("--forecast adds the bins to come to a table; name its file with --table")
    for path in filter(None, (options.plot, options.html, options.output, options.table)):
        os.stat(os.path.dirname(path) or ".")
    own: Record = {"executor": None, "keep": bool(options.output or options.forecast)}
    own["prior"] = options.prior and _priors.prior_of(options.prior)
    if options.periods:
        own["periods"] = [x for text in options.periods for x in text.split(",") if x != "none"]
    return Plan(**{name: (vars(options) | own)[name] for name in (*KEYWORDS, "keep")})


def _draw(done: Scan, path: str) -> None:
    report = done.report
    if not (names := streams_that_matter(report)):
        say(f"there are no new bins, so {path} was not drawn")
        return
    many, names = len(names) > 1, names[:_MOST_DRAWN]
    heights = [3.6] * many + [2.6] * len(names)
    with _picture.figure_in(path, (10, 1.2 + sum(heights))) as figure:
        axes = figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        if many:
            plot.overview(report, ax=axes[0])
        for ax, name in zip(axes[many:], names, strict=True):
            plot.report(report, stream=name, ax=ax)
