"""`pdisorder solve`."""

import argparse
import sys

from .._base._clock import SECONDS
from .._bracket._certificate import in_words
from .._bracket._certify import certify
from .._model import Model
from .._rules._rule import FIGURES
from .._threshold._solve import solve
from . import _inputs, _observations, _priors
from ._report import Report, unit_of

_RTOL = 1e-4
SUMMARY = "find the best rule for a model"
EXAMPLES = f"""{_priors.HELP}

examples:
  pdisorder solve --prior erlang:order=2,mean=50 --rate-before 3 --rate-after 1 \\
      --false-alarm 0.05 --time-unit year -o rule.json
  pdisorder solve --prior exponential:mean=2000 --rate-before 4 --rate-after 5 --false-alarm 0.05 \\
      --time-unit hour --exposure day.csv --exposure-width 1 \\
      --mark north=0.9/0.7 --mark south=0.1/0.3 -o rule.json"""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--prior", required=True, help="when the change may come; see below")
    for when in ("before", "after"):
        meaning = f"events per unit of time {when} the change"
        add(f"--rate-{when}", type=float, required=True, metavar="RATE", help=meaning)
    aim = parser.add_mutually_exclusive_group(required=True).add_argument
    aim("--false-alarm", type=float, metavar="P", help="the chance allowed of ringing too early")
    aim("--delay-cost", type=float, metavar="C", help="per unit of time; a false alarm costs 1")
    add("--time-unit", choices=SECONDS, help="needed for dates, and for `watch`")
    add("--bin-width", type=float, metavar="W", help="the data are counts in bins of this width")
    add("--rtol", type=float, default=_RTOL, help="relative error in the risk (default: 1e-4)")
    add(
        "--certify",
        action="store_true",
        help="prove the risk; needs --delay-cost, and plain events",
    )
    add("--tol", type=float, help="the width of the bracket that --certify proves (default: 1e-4)")
    add("-o", "--output", metavar="FILE", help="save the rule here")
    _observations.configure(parser)


def run(options: argparse.Namespace) -> Report:
    if options.certify and options.delay_cost is None:
        raise ValueError(
            "--certify proves the least risk, so it needs --delay-cost; without --certify, "
            "this command prints the delay cost that spends a --false-alarm"
        )
    if options.tol is not None and not options.certify:
        raise ValueError("--tol is the width of a proved bracket; add --certify, or use --rtol")
    if options.rtol != _RTOL and options.certify:
        raise ValueError("--rtol is for an estimated error; with --certify, use --tol")
    _inputs.protect(options.output, options.prior, options.exposure)
    notes: list[str] = []
    model = Model(
        _priors.prior_of(options.prior),
        options.rate_before,
        options.rate_after,
        time_unit=options.time_unit,
        bin_width=options.bin_width,
        exposure=_observations.exposure_of(options, notes),
        marks=_observations.marks_of(options),
    )
    proved: dict[str, float] = {}
    if options.certify:
        tol = 1e-4 if options.tol is None else options.tol
        proof = certify(model, delay_cost=options.delay_cost, tol=tol, progress=sys.stderr.isatty())
        rule, proved = (
            proof.rule(),
            {"low": proof.low, "high": proof.high, "epsilon": proof.epsilon},
        )
    else:
        aim = {"delay_cost": options.delay_cost, "false_alarm": options.false_alarm}
        rule = solve(model, **aim, rtol=options.rtol)
    if options.output:
        rule.save(options.output)
    lines = [
        f"Chance of a false alarm  {rule.false_alarm:.4g}",
        f"Mean delay               {rule.mean_delay:.4g} {unit_of(model)}",
        f"Delay cost               {rule.delay_cost:.4g}",
        f"Risk                     {rule.risk:.6g} ± {rule.error:.1g}",
    ]
    if options.certify:
        low, high, epsilon = in_words(proof)
        lines.append(f"Least risk, proved       {low} to {high}")
        lines.append(f"Excess risk, proved      at most {epsilon}")
    lines.append(
        f"Saved the rule to {options.output}." if options.output else "Save the rule with -o FILE."
    )
    figures = {name: getattr(rule, name) for name in FIGURES}
    return Report({**figures, **proved, "output": options.output}, lines, notes)
