"""The threshold pass. Each run builds its prior anew, so that nothing is cached."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from pdisorder import Exposure, Model, PhaseType, Rule, paper, solve

from .measure import Row, gap, measure, reference


def _erlang(order: int, mean: float, before: float, after: float, **aim: float) -> Rule:
    return solve(Model(PhaseType.erlang(order, order / mean), before, after), **aim)


def _example(name: str) -> Rule:
    model, cost = paper.examples()[name]
    return solve(model, delay_cost=cost)


def _busy(case: dict[str, Any], **given: Any) -> Rule:
    spec = case["prior"]
    prior = getattr(stats, spec["scipy"])(*spec["args"], scale=spec["scale"])
    model = Model(prior, case["rate_before"], case["rate_after"], **given)
    return solve(model, delay_cost=case["delay_cost"])


def _stated(row: Row) -> Row:
    row.error = row.result.error
    return row


def rows() -> Iterator[Row]:
    for name in paper.examples():
        row = measure(f"solve, Figure {name}", partial(_example, name), repeats=21)
        case = reference("small")[f"figure-{name}"]
        row.error = gap(row.result.risk, case["risk"], case["uncertainty"])
        yield row.within(0.02)
    coal = partial(_erlang, 2, 50, 3, 1)
    yield _stated(measure("solve, coal", partial(coal, delay_cost=0.02))).within(0.1)
    sharp = partial(_erlang, 50, 4, 3, 6, delay_cost=0.5)
    yield _stated(measure("solve, Erlang-50", sharp)).within(0.5)
    sharpest = partial(_erlang, 200, 50, 3, 1, delay_cost=0.02)
    yield _stated(measure("solve, Erlang-200", sharpest)).within(0.3)
    for name, case in reference("busy").items():
        row = measure(f"solve, {name}", partial(_busy, case))
        row.error = gap(row.result.risk, case["risk"], case["relative_uncertainty"] * case["risk"])
        yield row.within(1, 200)

    many, few = (partial(_erlang, 4, n / 10, 10, 15, delay_cost=100 / n) for n in (1e6, 1e4))
    row = _stated(measure("solve, 10⁶ events before the change", many, "10⁴ events", few))
    yield row.at_least(0.34)
    budget = partial(coal, false_alarm=0.05)
    plain = partial(coal, delay_cost=budget().delay_cost)
    yield _stated(measure("solve, coal, from a budget", budget, "its cost", plain)).at_least(0.1)
    binned, exact = (partial(_from_budget, width) for width in (1, None))
    row = measure("solve, 2,000 a bin, from a budget", binned, "no bins", exact)
    yield _stated(row).at_least(0.1)
    binned, exact = (partial(_decisive, width) for width in (1, None))
    row = measure("solve, where one bin all but decides", binned, "no bins", exact)
    yield _stated(row).at_least(0.2)
    yield from _with_exposure_or_marks()


def _general(case: dict[str, Any], plain: bool) -> Rule:
    given: dict[str, Any] = {}
    if "exposure" in case and not plain:
        given["exposure"] = Exposure(**case["exposure"])
    if "marks" in case and not plain:
        given["marks"] = [dict(enumerate(shares)) for shares in case["marks"]["shares"]]
    return _busy(case, **given)


def _for_a_year(values: np.ndarray, bin_width: float | None = None) -> Rule:
    prior, exposure = PhaseType.erlang(2, 2 / 8760), Exposure(values, 1)
    return solve(Model(prior, 10, 12, exposure=exposure, bin_width=bin_width), delay_cost=1e-3)


def _with_exposure_or_marks() -> Iterator[Row]:
    for name in ("a season", "two sensors"):
        case = reference("general")[name]
        ours, plain = (partial(_general, case, plain) for plain in (False, True))
        row = measure(f"solve, {name}", ours, "a plain solve", plain, repeats=11)
        row.error = gap(row.result.risk, case["risk"], case["uncertainty"])
        yield row.at_least(1 / 20)
    hours = np.arange(168)
    smooth = (1 + 0.6 * np.sin(hours * np.pi / 12)) * np.where(hours < 120, 1, 0.6)
    ragged = np.random.default_rng(0).uniform(0.2, 2, 168)
    for name, values in (("smooth", smooth), ("ragged", ragged)):
        row = measure(
            f"solve, 168 {name} steps over a year", partial(_for_a_year, values), repeats=3
        )
        yield _stated(row).within(5)
    yield _stated(
        measure("solve, the smooth steps as bins", partial(_for_a_year, smooth, 1), repeats=1)
    )


def _decisive(bin_width: float | None) -> Rule:
    model = Model(PhaseType.erlang(3, 3 / 800), 1000, 1200, bin_width=bin_width)
    return solve(model, false_alarm=0.05)


def _from_budget(bin_width: float | None) -> Rule:
    model = Model(PhaseType.erlang(2, 2 / 300), 2000, 2100, bin_width=bin_width)
    return solve(model, false_alarm=0.05)
