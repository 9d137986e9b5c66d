"""What `pdisorder evaluate` says of a monitor: size against duration, at a few budgets."""

import itertools
from collections.abc import Iterator
from dataclasses import asdict

from .._base import _saved
from .._base._text import plural
from .._base._types import Record
from .._monitor._engine import Budget, Engine, TaskExecutor, engines_in, survey_of
from .._monitor._policy import length_of
from .._monitor._sensitivity import Sensitivity, Survey, ratio_shown
from ._report import Report

_FACTORS = 0.1, 1, 10  # on the time between false alarms


def engines_saved_in(path: str) -> list[Engine]:
    """Return the engines of a file that holds monitors, and none for any other file."""
    with _saved.opened(path, quietly=True) as (record, _):
        holds_monitors = record["kind"] in ("monitor", "monitors", "multimonitor")
        return engines_in(record) if holds_monitors else []


def report_on(engines: list[Engine], workers: int | None) -> Report:
    engine = max(engines, key=lambda x: len(x.names))
    surveys = dict(_surveys(engine, TaskExecutor(workers)))
    own, calendar = surveys[engine.budget], engine.calendar
    tables = {budget: survey.curves() for budget, survey in surveys.items()}
    lines = [
        f"It watches for {engine.budget.describe(calendar)}.",
        *engine.budget.policy.describe(calendar, None),
        "These are the least changes that would ring 9 times in 10, as ratios to normal.",
    ]
    heading = "false alarm every" if engine.budget.every else "false alarm chance"
    for stream, rows in itertools.groupby(
        zip(*tables.values(), strict=True), lambda x: x[0].stream
    ):
        cells = [[heading, *(_name_of(budget, engine) for budget in tables)]]
        cells.append(["change lasts", *[f"{'rise':<9}fall"] * len(tables)])
        cells += [[length_of(row[0].duration, calendar), *map(_cell, row)] for row in rows]
        lines += ["", *([f"A change{own.place_of(stream)}:"] if own.is_of_many else [])]
        lines += ["".join(f"{cell:<22}" for cell in row).rstrip() for row in cells]
    if any(x.rise is None or x.fall is None for table in tables.values() for x in table):
        lines += ["", "A dash says that no change would ring so often, not even an outage."]
    budgets: list[Record] = [
        {"false_alarm_every": budget.every, "false_alarm": budget.false_alarm}
        | {"is_own": budget is engine.budget, "sensitivity": list(map(asdict, table))}
        for budget, table in tables.items()
    ]
    notes = []
    if len(engines) > 1:
        notes.append(f"this is for the {plural(len(engine.names), 'stream')} that share their bins")
    return Report({"budgets": budgets}, lines, notes)


def _surveys(engine: Engine, executor: TaskExecutor) -> Iterator[tuple[Budget, Survey]]:
    for factor in _FACTORS:
        budget = engine.budget if factor == 1 else engine.budget.shared_by(factor)
        if factor == 1 or budget.is_possible:
            twin = engine.copy()
            twin.set_budget(budget)
            twin.catch_up(twin.index, executor)
            survey = survey_of(twin)
            assert survey
            yield budget, survey


def _name_of(budget: Budget, engine: Engine) -> str:
    name = length_of(budget.every, engine.calendar) if budget.every else f"{budget.false_alarm:g}"
    return f"{name} (its own)" if budget is engine.budget else name


def _cell(found: Sensitivity) -> str:
    rise, fall = ("-" if x is None else ratio_shown(x) for x in (found.rise, found.fall))
    return f"{rise:<9}{fall}"
