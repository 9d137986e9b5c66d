"""A file that is being read: how to read it, and what to tell the user about it."""

from __future__ import annotations

import re
import zoneinfo
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict, TypeVar

from .._base import _checks
from .._base._warnings import DataWarning, warn

T = TypeVar("T")
DATE_ORDERS = ("dmy", "mdy", "ymd")
NONE = "none"  # in place of a column's name, says that there is no such column
ALL = "all"  # as an exposure, all the entries of which `match` picks some
_OTHER_FLAGS = {"bin_width": "bin", "covariates": "covariate"}
CHOICES = {
    "date_order": DATE_ORDERS,
    "decimal": (".", ","),
    "kind": ("counts", "events", "gaps"),
    "absent": ("zero", "missing"),
    "labels": ("start", "end"),
}


class Options(TypedDict, total=False):
    """The keywords of `read` that say how a file is to be understood."""

    match: str | None
    column: str | int | None
    time_column: str | int | None
    by: str | int | Sequence[str | int] | None
    stream: str | None
    exposure: Any
    kind: str | None
    absent: str | None
    cumulative: bool | None
    labels: str | None
    year: int | None
    sheet: str | int | None
    date_order: str | None
    decimal: str | None
    encoding: str | None
    time_zone: str | None


class NoData(ValueError):
    """The file may be sound, but holds nothing."""


class Refuted(Exception):
    """Later lines contradict a guess. The source now knows better, and can be read again."""


@dataclass
class Source:
    """The options are those of `read`. `notes` collects the choices that were made."""

    name: str
    match: str | None = None
    column: str | int | None = None
    time_column: str | int | None = None
    by: str | int | Sequence[str | int] | None = None
    stream: str | None = None
    exposure: Any = None
    kind: str | None = None
    absent: str | None = None
    cumulative: bool | None = None
    labels: str | None = None
    year: int | None = None
    sheet: str | int | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_zone: str | None = None
    covariates: tuple[str, ...] = ()  # columns that are kept beside the counts
    shell: bool = False
    reported: bool = False  # whether the user will be shown the notes
    silent: bool = False
    watched: bool = False  # whether a count that is known to be short would ring
    replicas: bool = False  # whether the streams come and go, so that a lack of rows needs no guess
    all_columns: bool = False  # whether each column of numbers is known to hold counts
    zeros_written: bool = False  # whether a table was found to have a row for a count of 0
    several_columns: bool = False  # are known to be there
    modified: float | None = None  # when the file was last written, as Unix time
    guesses: dict[str, Any] = field(default_factory=dict)  # that an earlier run may have made
    # A guess that has a rival is `doubted`, and is `refuted` if it fails in a later line.
    can_reread: bool = False
    doubted: set[str] = field(default_factory=set)
    refuted: set[str] = field(default_factory=set)
    odd_lines: list[str] = field(default_factory=list)  # that the stamp of a log must fit too
    count_lines: Callable[[], int] | None = None  # of a file of text, which it reads anew
    known_streams: frozenset[str] = frozenset()  # that an earlier run has watched
    expected_column: str | None = None  # that an earlier run read
    query: str | None = None  # to Prometheus
    form: str = "table"  # what it has turned out to be, such as a "log" or a "workbook"
    # These three are known of sampled series, as Prometheus's are. A gap in one is no silence.
    step: int | None = None  # the width of the bins
    sampled_until: int | None = None  # the end of the last bin that has a sample
    labels_of: dict[tuple[str, ...], dict[str, str]] = field(default_factory=dict)  # each stream
    parts: list[tuple[int, str]] = field(default_factory=list)  # files, and the lines before each
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, name: str, options: Mapping[str, Any], **settings: Any) -> Source:
        if unknown := sorted(options.keys() - Options.__annotations__.keys()):
            raise TypeError(f"{unknown[0]!r} is not a known keyword")
        return cls(name, **options, **settings)

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise ValueError(f"{self.option(name)} must be one of {choices}, not {value!r}")
        if isinstance(self.by, list | tuple) and len(self.by) < 2:
            self.by = self.by[0] if self.by else None
        named = [(name, getattr(self, name)) for name in ("column", "time_column", "sheet")]
        for name, value in [*named, *(("by", key) for key in self.keys)]:
            if isinstance(value, bool) or not isinstance(value, str | int | None):
                raise TypeError(f"{name} must be a name or a number from 1, not {value!r}")
        if not isinstance(self.cumulative, bool | None):
            raise TypeError(f"cumulative must be True or False, not {self.cumulative!r}")
        if self.year is not None:
            _checks.integer(self.flag("year"), self.year, least=1000, most=9000)
        _ = self.zone, self.pattern  # both check their option

    @property
    def keys(self) -> list[Any]:
        """The columns that name the streams."""
        if self.by is None:
            return []
        return list(self.by) if isinstance(self.by, list | tuple) else [self.by]

    @property
    def named_by(self) -> tuple[str, ...]:
        """The columns that named the streams, in this run or in an earlier one."""
        return tuple(self.guesses.get("streams by", ()))

    @property
    def zone(self) -> zoneinfo.ZoneInfo | None:
        if self.time_zone is None:
            return None
        try:
            return zoneinfo.ZoneInfo(self.time_zone)
        except (KeyError, OSError, TypeError, ValueError):
            raise ValueError(
                f"{self.option('time_zone')} {self.time_zone!r} is not known; "
                "give a name such as UTC or Europe/Paris"
            ) from None

    @property
    def pattern(self) -> re.Pattern[str] | None:
        try:
            return None if self.match is None else re.compile(self.match)
        except (re.error, TypeError) as error:
            cause = f"{self.match!r} is not a regular expression: {error}"
            raise ValueError(f"{self.option('match')} {cause}") from None

    def option(self, name: str, value: Any = None) -> str:
        """An option, as this user would type it."""
        if not self.shell:
            return f"{name}={'' if value is None else repr(value)}"
        flag = re.sub(r"(_header|_label|_annotation)s$", r"\1", _OTHER_FLAGS.get(name, name))
        flag = flag.replace("_", "-")
        if isinstance(value, bool):
            return f"--{'' if value else 'no-'}{flag}"
        return f"--{flag}{'' if value is None else f' {value}'}"

    def flag(self, name: str) -> str:
        """An option's name alone."""
        return self.option(name).rstrip("=")

    def no_data(self, cause: str) -> NoData:
        return NoData(f"{self.name}: {cause}")

    def error(self, cause: str, line: int | None = None) -> ValueError:
        before, name = max((x for x in self.parts if x[0] < (line or 0)), default=(0, self.name))
        return ValueError(f"{name}{f', line {line - before}' if line else ''}: {cause}")

    def refuse_covariates(self, cause: str) -> None:
        """For data that have no column with a value for each bin."""
        if self.covariates:
            raise self.error(
                f"{cause}, but {self.option('covariates')} needs a table with a row for each bin "
                f"and a column {self.covariates[0]!r}"
            )

    @property
    def all_are_exposure(self) -> bool:
        """Whether all entries are to be the exposure. That option may also hold an array."""
        return isinstance(self.exposure, str) and self.exposure == ALL

    def needs_match(self) -> ValueError:
        return self.error(
            f"{self.option('exposure', ALL)} takes all entries as the exposure of some; pick those "
            f"with {self.flag('match')}"
        )

    def trial(self, **changes: Any) -> Source:
        """A copy whose notes and warnings reach nobody."""
        return replace(self, notes=[], guesses=dict(self.guesses), silent=True, **changes)

    def settle(self, key: str, guess: Callable[[], T]) -> T:
        """An earlier run's guess stands, so that a state reads its file in one way."""
        if key not in self.guesses:
            self.guesses[key] = guess()
        return self.guesses[key]  # type: ignore[no-any-return]

    def refute(self, guess: str) -> None:
        """Begin again without this guess, if there is another to be made."""
        if self.can_reread and not self.silent and guess in self.doubted - self.refuted:
            self.refuted.add(guess)
            raise Refuted

    def note(self, cause: str) -> None:
        if cause not in self.notes:
            self.notes.append(cause)

    def warn(self, cause: str, line: int | None = None) -> None:
        if not self.silent:
            warn(str(self.error(cause, line)), DataWarning)

    def guess(self, cause: str) -> None:
        """A choice that changes the numbers. It is also a warning, if nobody may see the note."""
        new = cause not in self.notes
        self.note(cause)
        if new and not (self.shell or self.reported):
            self.warn(cause)


def quote(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")
