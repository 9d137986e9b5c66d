"""What a subcommand has to say."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field

from .._base._text import printable
from .._base._types import Record
from .._model import Model


@dataclass
class Report:
    """The result as `fields` for programs and as `lines` for people, and the choices made."""

    fields: Record
    lines: list[str]
    notes: list[str] = field(default_factory=list)
    rung: bool = False  # whether there was an alarm
    afterwards: Callable[[], None] | None = None  # what must wait until the result is out


def say(message: str) -> None:
    print(f"pdisorder: {printable(message)}", file=sys.stderr, flush=True)


def unit_of(model: Model) -> str:
    """The unit to write after a length of time."""
    unit = model.time_unit or "time unit"
    return unit if unit in ("s", "min") else unit + "s"
