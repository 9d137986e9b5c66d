"""Pictures. They need matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on new axes, and returns them.
"""

from ._curves import prior, run, threshold, tradeoff
from ._overview import overview
from ._power import power
from ._report import report
from ._simplex import flow, value_function

__all__ = [
    "flow", "overview", "power", "prior", "report", "run", "threshold", "tradeoff",
    "value_function",
]  # fmt: skip
