"""`pdisorder evaluate`."""

import argparse
import math
from dataclasses import asdict

from .._model import process_of
from .._simulation._compare import LEAST_FALSE_ALARMS, compare
from .._simulation._simulate import simulate
from . import _inputs
from ._report import Report, unit_of
from ._sensitivity import engines_saved_in, report_on

SUMMARY = "say what a monitor would catch, or simulate a rule beside the classic ones"
EXAMPLES = """For a monitor it prints the least changes that would ring, by duration and by budget.
For a rule, CUSUM, Shiryaev-Roberts and Shiryaev's rule are tuned to the same false alarms.

examples:
  pdisorder evaluate monitor.json
  pdisorder evaluate rule.json --runs 100000"""

_USUAL_RUNS = 20_000
_AFFORDABLE = 3e8  # events or bins in all runs, for when --runs is not given


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("rule", help="a monitor from `pdisorder scan -o`, or a rule from `pdisorder solve -o`")
    add("--runs", type=int, metavar="N", help="streams (default: 20000, or what suits the rule)")
    add("--seed", type=int, default=0, metavar="N", help="for the random streams (default: 0)")
    add("--workers", type=int, metavar="N", help="threads (default: all processors)")


def run(options: argparse.Namespace) -> Report:
    if engines := engines_saved_in(options.rule):
        if options.runs is not None or options.seed:
            raise ValueError("--runs and --seed are for a rule; a monitor is tried on its history")
        return report_on(engines, options.workers)
    rule = _inputs.rule_in(options.rule)
    model, runs, notes = rule.model, options.runs, []
    needed = math.ceil(1.01 * LEAST_FALSE_ALARMS / max(rule.false_alarm, 1e-100))
    if runs is None:
        process = process_of(model)
        pace = process.pace * (20 if process.width else 1)  # a bin costs about 20 events
        size = 10 + pace * (process_of(model).law.start + process_of(model).law.scale)
        runs = max(min(max(_USUAL_RUNS, 10 * needed), int(_AFFORDABLE / size)), 100)
    if runs >= needed:
        table = compare(rule, runs, rng=options.seed, workers=options.workers)
        rows = dict(table)
        shown = repr(table)
    else:
        rows = {"optimal": simulate(rule, runs, rng=options.seed, workers=options.workers)}
        shown = repr(rows["optimal"])
        notes.append(f"the classic rules are left out: tuning them needs --runs {needed:.3g}")
    lines = [
        f"Computed: false alarm {rule.false_alarm:.4g}, mean delay {rule.mean_delay:.4g} "
        f"{unit_of(model)}.",
        f"Simulated on {runs:,} streams, with standard errors:",
        shown,
    ]
    simulated = {
        name: {key: value if math.isfinite(value) else None for key, value in asdict(row).items()}
        for name, row in rows.items()
    }
    computed = {name: getattr(rule, name) for name in ("risk", "false_alarm", "mean_delay")}
    return Report({**computed, "runs": runs, "rules": simulated}, lines, notes)
