"""A file that is being read: how to read it, and what to tell the user about it."""

from __future__ import annotations

import zoneinfo
from dataclasses import dataclass, field

from .._base._warnings import DataWarning, warn

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass
class Source:
    """The options are those of `read_events`. `notes` collects the choices that were made."""

    name: str
    column: str | int | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_zone: str | None = None
    shell: bool = False
    several_columns: bool = False  # are known to be there
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name, choices in (("date_order", DATE_ORDERS), ("decimal", (".", ","))):
            if (value := getattr(self, name)) not in (None, *choices):
                raise ValueError(f"{self.option(name)} must be one of {choices}, not {value!r}")
        if isinstance(self.column, bool) or not isinstance(self.column, str | int | None):
            raise TypeError(f"column must be a name or a number from 1, not {self.column!r}")
        self.zone  # noqa: B018  (checks the name)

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

    def option(self, name: str) -> str:
        """An option, as this user would type it."""
        return "--" + name.replace("_", "-") if self.shell else name + "="

    def error(self, cause: str, line: int | None = None) -> ValueError:
        return ValueError(f"{self.name}{f', line {line}' if line else ''}: {cause}")

    def warn(self, cause: str) -> None:
        warn(f"{self.name}: {cause}", DataWarning)


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")
