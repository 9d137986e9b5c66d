"""The file behind --plot."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from .._base import _records
from ..plot._axes import require_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@contextlib.contextmanager
def drawn(path: str) -> Iterator[Axes]:
    """Axes that are saved to `path`, in the format that its ending names. No window opens."""
    require_matplotlib()
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), layout="constrained")
    yield figure.add_subplot()
    with _records.replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower() or "png", dpi=150)
