"""The flags of `pdisorder solve` for an exposure and for labelled marks."""

import argparse
import math

import numpy as np

from .._base._calendar import SECOND
from .._base._clock import SECONDS
from .._base._text import plural
from .._observations._exposure import Exposure
from .._reading._exposure import Steps, exposure_in
from .._reading._source import Source
from . import _inputs
from ._timeline import Timeline


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("where the rates vary, or the events carry labels").add_argument
    add("--exposure", metavar="FILE", help="factors on both rates, with a row for each step")
    add("--exposure-column", metavar="NAME", help="their column's name, or its number from 1")
    add(
        "--exposure-width",
        type=float,
        metavar="W",
        help="the length of a step (default: that between the file's times, or --bin-width)",
    )
    add("--exposure-held", action="store_true", help="hold the last value, and do not repeat them")
    add(
        "--mark",
        action="append",
        metavar="LABEL=BEFORE/AFTER",
        help="a label, and its share of the events before and after the change; repeat for each",
    )


def exposure_of(options: argparse.Namespace, notes: list[str]) -> Exposure | None:
    if options.exposure is None:
        for flag in ("column", "width", "held"):
            if getattr(options, f"exposure_{flag}") not in (None, False):
                raise ValueError(f"--exposure-{flag} needs a file, given with --exposure")
        return None
    name = "standard input" if options.exposure == "-" else options.exposure
    source = Source.of(name, {}, shell=True, notes=notes)
    file = _inputs.file_of(options.exposure)
    steps = exposure_in(file, source, "exposure_column", options.exposure_column)
    try:
        width = _width_of(steps, options, source)
        exposure = Exposure(steps.values, width, periodic=not options.exposure_held)
    except ValueError as error:
        raise source.error(str(error)) from None
    course = "the last is held" if options.exposure_held else "they repeat"
    first = ""
    if steps.times and steps.times.dated:
        line, times = Timeline.of(steps.times, source, options.time_unit)
        first = f", which should stand for {line.text(times[0])} in this file"
    notes.append(
        f"the exposure in column {steps.column!r} has {plural(len(steps.values), 'step')} of "
        f"{width:.6g} {options.time_unit or 'time unit'}, and {course}; the first begins at the "
        f"--start of each run{first}"
    )
    return exposure


def marks_of(options: argparse.Namespace) -> tuple[dict[str, float], dict[str, float]] | None:
    if not options.mark:
        return None
    before: dict[str, float] = {}
    after: dict[str, float] = {}
    for text in options.mark:
        label, _, shares = (part.strip() for part in text.rpartition("="))
        if label in before:
            raise ValueError(f"--mark gives the label {label!r} twice")
        try:
            before[label], after[label] = map(float, shares.split("/"))
        except ValueError:
            label = ""
        if not label:
            raise ValueError(f"--mark {text!r} is not of the form north=0.9/0.7")
    return before, after


def _width_of(steps: Steps, options: argparse.Namespace, source: Source) -> float:
    given: float | None = options.exposure_width
    spacing = None
    if steps.times and (options.time_unit or not steps.times.dated):
        unit = SECONDS[options.time_unit] * SECOND if steps.times.dated else 1
        spacing = float(np.ptp(steps.times.values)) / (len(steps.values) - 1) / unit
        if steps.times.dated and given and not math.isclose(given, spacing, rel_tol=0.02):
            source.warn(f"its rows are {spacing:.6g} apart, but --exposure-width is {given:g}")
    if given is not None:
        return given
    # Numbers that label the rows may count hours while the rates are per day.
    if spacing and steps.times and not steps.times.dated:
        source.warn(
            f"column {steps.times.column!r} is taken to be in the unit of the rates, so a step is "
            f"{spacing:.6g} long; --exposure-width says otherwise"
        )
    if (width := spacing or options.bin_width) is None:
        raise ValueError("give the length of a step with --exposure-width, in the rates' unit")
    return float(f"{width:.13g}")
