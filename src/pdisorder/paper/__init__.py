"""The objects of Bayraktar and Sezer's paper that everyday use does not need.

Points are arrays of shape (..., n + 1): the chance of each phase, then that of the change.
Every model here has a `PhaseType` prior and no `bin_width`.
"""

from .._simplex._bounds import (
    hitting_time_bound,
    iteration_bound,
    stopping_level,
    truncated_iteration_bound,
    truncation_time,
    truncation_tolerance,
)
from .._simplex._formulas import J0, J, flow, jump
from ._examples import examples
from ._sequence import EventRule, ValueSequence, value_sequence

__all__ = [
    "J0",
    "EventRule",
    "J",
    "ValueSequence",
    "examples",
    "flow",
    "hitting_time_bound",
    "iteration_bound",
    "jump",
    "stopping_level",
    "truncated_iteration_bound",
    "truncation_time",
    "truncation_tolerance",
    "value_sequence",
]
