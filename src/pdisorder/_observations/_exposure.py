"""A known factor on both rates of a model, which changes in steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._base import _checks
from .._base._pickles import Pickled
from .._base._types import Array, Record
from ._steps import StepFunction

MAX_VALUES = 10**6


@dataclass(frozen=True, eq=False, init=False)
class Exposure(Pickled):
    """A known step function of the time since the start, which multiplies both rates of a model.

    It may stand for opening hours, a daily season, the machines in use or a detector's background.

    Parameters
    ----------
    values : array_like, shape (k,)
        The exposure in each step, from the start on. A value may be 0, and then no event can come.
    width : float
        The length of a step, in the model's unit of time.
    periodic : bool
        Whether the values repeat. If they do not, the last one is held.

    Examples
    --------
    >>> from pdisorder import Model, PhaseType
    >>> open_by_day = Exposure([0, 1, 1, 0], width=6)
    >>> model = Model(PhaseType.exponential(0.01), 2, 4, exposure=open_by_day)
    >>> model.posterior([], at=[6, 18]).round(3)  # Silence is evidence only in opening hours.
    array([0.058, 0.005])
    """

    values: Array
    width: float
    periodic: bool

    def __init__(self, values: ArrayLike, width: float, *, periodic: bool = True) -> None:
        steps = _checks.vector("values", _checks.finite("values", values)) + 0.0
        if not 0 < len(steps) <= MAX_VALUES:
            raise ValueError(f"values must hold 1 to {MAX_VALUES:,} numbers, not {len(steps):,}")
        _checks.refuse("values", steps, steps < 0, "an exposure cannot be negative")
        if not steps.any():
            raise ValueError("values are all 0, so no event could ever come")
        _checks.positive("the greatest of values", steps.max())
        if not isinstance(periodic, bool | np.bool_):
            raise TypeError(f"periodic must be True or False, not {periodic!r}")
        steps.flags.writeable = False
        width = _checks.positive("width", width)
        vars(self).update(values=steps, width=width, periodic=bool(periodic))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Exposure) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        shown = ", ".join(f"{value:g}" for value in self.values[:8])
        more = f", ... {len(self.values):,} values" if len(self.values) > 8 else ""
        held = "" if self.periodic else ", periodic=False"
        return f"Exposure([{shown}{more}], width={self.width:g}{held})"

    def _key(self) -> tuple[bytes, float, bool]:
        return self.values.tobytes(), self.width, self.periodic

    def _record(self) -> Record:
        return {"values": self.values.tolist(), "width": self.width, "periodic": self.periodic}

    @classmethod
    def _from_record(cls, record: Record) -> Exposure:
        return cls(record["values"], record["width"], periodic=record["periodic"])

    def _unpack(self, record: Record) -> None:
        vars(self).update(vars(self._from_record(record)))


def steps_of(exposure: Exposure) -> StepFunction | None:
    """Return the exposure over its shortest period, or None if it is constant."""
    values, size = exposure.values, len(exposure.values)
    if (values == values[0]).all():
        return None
    if exposure.periodic:
        divisors = np.flatnonzero(size % np.arange(1, size + 1) == 0) + 1
        values = next(values[:n] for n in divisors if (values[n:] == values[:-n]).all())
    return StepFunction(values, exposure.width, exposure.periodic)
