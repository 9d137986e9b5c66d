"""The file behind --plot."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from .._base import _files
from ..plot._axes import require_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def check(path: str) -> None:
    """Refuse a picture that cannot be made, before the work that it would show."""
    require_matplotlib()
    from matplotlib.backend_bases import FigureCanvasBase

    if _format(path) not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path} has an ending that is not known; use .png, .svg or .pdf")


@contextlib.contextmanager
def figure_in(path: str, size: tuple[float, float]) -> Iterator[Figure]:
    """A figure that is saved to `path`, in the format that its ending names. No window opens."""
    check(path)
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    yield figure
    with _files.replacing(path) as file:
        figure.savefig(file, format=_format(path), dpi=150)


@contextlib.contextmanager
def drawn(path: str) -> Iterator[Axes]:
    with figure_in(path, (8, 4)) as figure:
        yield figure.add_subplot()


def _format(path: str) -> str:
    return Path(path).suffix[1:].lower() or "png"
