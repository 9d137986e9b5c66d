"""The options of a scan."""

import itertools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from .._base._types import FilePath


class LeftOut(str):
    """A default value that can be distinguished from the same text given by the user."""


BOTH = LeftOut("both")


@dataclass(frozen=True)
class Plan:
    """The keywords of `scan`, but for those of the reader."""

    history: Any = None
    workers: int | None = None
    executor: Executor | None = None
    bin_width: Any = None
    periods: Any = None
    false_alarm_every: Any = None
    direction: str = BOTH
    ratio: float | None = None
    prior: Any = None
    false_alarm: float | None = None
    replicas: bool | None = None
    end: Any = None
    state: FilePath | None = None
    holidays: Any = None
    ignore: Any = None
    covariates: Any = None
    provisional: Any = None
    prometheus: str | None = None
    since: Any = None
    prometheus_token_file: FilePath | None = None
    prometheus_headers: Any = None
    prometheus_ca_file: FilePath | None = None
    prometheus_timeout: Any = None
    alertmanager: str | Sequence[str] | None = None
    alertmanager_token_file: FilePath | None = None
    alertmanager_headers: Any = None
    alertmanager_ca_file: FilePath | None = None
    alertmanager_timeout: Any = None
    alert_labels: Any = None
    alert_annotations: Any = None
    min_ratio: Any = None
    min_excess: Any = None
    always: Any = None
    settle_after: Any = None
    accept: Any = None
    # The rest are no keywords.
    keep: bool = False  # whether to keep the monitors even if there is no state file
    is_complete: bool = False  # whether an option that is left out has its default, not the state's
    ends_with_data: bool = False  # whether a query with no `end` stops at its last sample


KEYWORDS = tuple(itertools.takewhile(lambda name: name != "keep", Plan.__annotations__))
