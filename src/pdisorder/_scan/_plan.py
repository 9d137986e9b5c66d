"""The options of a scan."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from .._base._types import FilePath


class LeftOut(str):
    """A default value that can be distinguished from the same text given by the user."""


BOTH = LeftOut("both")


@dataclass(frozen=True)
class Plan:
    """The keywords of `scan`."""

    history: Any
    workers: int | None
    executor: Executor | None
    bin_width: Any
    periods: Any
    false_alarm_every: Any
    direction: str
    ratio: float | None
    prior: Any
    false_alarm: float | None
    end: Any
    state: FilePath | None
    holidays: Any
    ignore: Any
    covariates: Any
    provisional: Any
    prometheus: str | None
    since: Any
    prometheus_token_file: FilePath | None
    alertmanager: str | None
    alertmanager_token_file: FilePath | None
    min_ratio: Any = None
    min_excess: Any = None
    always: Any = None
    settle_after: Any = None
    accept: Any = None
    keep: bool = False  # whether to keep the monitors even if there is no state file
