"""`pdisorder demo`."""

import argparse

from .. import datasets, paper
from .._model import Model
from .._monitor._report import fields_of, lines_of
from .._prior._phase_type import PhaseType
from .._scan._scan import scan
from .._simplex._value_iteration import value_iteration
from .._threshold._solve import solve
from ._report import Report

SUMMARY = "scan a web server's traffic, solve the paper's examples, and watch the coal mines"
EXAMPLES = None


def configure(parser: argparse.ArgumentParser) -> None:
    """The demo has no options of its own."""


def run(options: argparse.Namespace) -> Report:
    report = scan(datasets.nasa())
    lines = [
        "1. Requests to the Kennedy Space Center's web server, in the summer of 1995",
        "",
        "`scan` is told nothing about them. A hurricane shut the server down on 1 August at 14:52.",
        "",
        *lines_of(report),
        "",
        "2. The four examples of Bayraktar and Sezer",
        "",
        "The risk is the chance of a false alarm plus the cost of the mean delay. Two separate",
        "methods find the least risk: the paper's value iteration, and the faster `solve`.",
        "",
        f"  {'example':<12}{'rates':<10}{'value_iteration':<20}{'solve':<20}agree",
    ]
    examples = []
    for name, (model, cost) in paper.examples().items():
        value, rule = value_iteration(model, delay_cost=cost), solve(model, delay_cost=cost)
        agree = abs(value.risk - rule.risk) <= value.error + rule.error
        rates = f"{model.rate_before:g} to {model.rate_after:g}"
        both = "".join(f"{f'{x.risk:.5f} ± {x.error:.0e}':<20}" for x in (value, rule))
        lines.append(f"  Figure {name:<5}{rates:<10}{both}{'yes' if agree else 'NO'}")
        examples.append({"name": name, "value_iteration": value.risk, "solve": rule.risk})

    events = datasets.coal()
    model = Model(PhaseType.erlang(2, rate=0.04), rate_before=3, rate_after=1)
    rule = solve(model, delay_cost=0.02)
    found = rule.run(events, start=1851)
    by_paper = value_iteration(model, delay_cost=0.02, tol=1e-3).rule().run(events, start=1851)
    lines += [
        "",
        f"3. {len(events)} explosions in British coal mines, 1851 to 1962",
        "",
        "Suppose that we watch from 1851. We expect 3 explosions a year to fall to 1 at some time,",
        "about 50 years on, and we count 50 years of delay as bad as one false alarm.",
        f"The best rule then rings too early with chance {rule.false_alarm:.3f}, and is "
        f"{rule.mean_delay:.1f} years late on average.",
        "",
        "  year   explosions so far   chance that the rate has fallen   alarm rings at",
    ]
    for year in (1860, 1870, 1880, 1890, 1895, 1898):
        chance = model.posterior(events, year, start=1851)
        seen, bar = (events <= year).sum(), rule.threshold(year - 1851)
        lines.append(f"  {year}   {seen:<20}{chance:<34.3f}{bar:.3f}")
    lines += [
        "",
        f"ALARM in {found.alarm:.2f}, during a long silence, when the chance reached "
        f"{found.probability:.3f}.",
        f"(The rule from value iteration rings in {by_paper.alarm:.2f}.)",
        "",
        "Looking back, the rate fell around 1890. The two rates were chosen with hindsight, from",
        "these same data, so this shows how the method works and is no test of it.",
    ]
    coal = {"alarm": found.alarm, "probability": found.probability, "risk": rule.risk}
    alarms = list(map(fields_of, report.alarms))
    return Report({"alarms": alarms, "examples": examples, "coal": coal}, lines)
