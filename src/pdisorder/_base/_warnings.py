"""The warnings that the package gives."""

import inspect
import warnings
from types import FrameType


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for."""


class DataWarning(UserWarning):
    """The data do not look like what the model assumes."""


# Tracebacks and pickles then give the public names.
AccuracyWarning.__module__ = DataWarning.__module__ = "pdisorder"


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside the package."""
    level = 1
    frame: FrameType | None = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("pdisorder."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
