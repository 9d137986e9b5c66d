"""The name and the parameters of a SciPy distribution, by which it is shown, compared and saved."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._base._types import Record
from ._variables import is_variable


class Described:
    """A frozen distribution, or one of SciPy's newer distribution objects."""

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution

    def __str__(self) -> str:
        if is_variable(self._distribution):
            return " ".join(str(self._distribution).split())
        shown = (f"{name}={value:.6g}" for name, value in self._parameters().items())
        return f"{self._distribution.dist.name}({', '.join(shown)})"

    def support(self, name: str) -> tuple[float, float]:
        """Return the ends of the support, after checking the parameters."""
        with np.errstate(all="ignore"):
            start, end = self._distribution.support()
        if np.ndim(start) or np.ndim(end):
            raise ValueError(f"{name} has arrays for parameters; it must be one distribution")
        if math.isnan(start):
            raise ValueError(f"{name} {self} has parameters that are NaN or out of range")
        return float(start), float(end)

    def record(self, name: str, others: str = "") -> Record:
        if not self._is_named():
            raise ValueError(
                f"{name} {self} cannot be saved: only {others}a family that scipy.stats "
                "has by name can be"
            )
        # JSON has no infinity, which is a usual bound of a truncated law.
        values = {k: v if math.isfinite(v) else str(v) for k, v in self._parameters().items()}
        return {"family": "scipy", "name": self._distribution.dist.name, "parameters": values}

    def key(self) -> Hashable:
        if not self._is_named():
            return id(self._distribution)
        parameters = {"loc": 0, "scale": 1} | self._parameters()
        return self._distribution.dist.name, *sorted(parameters.items())

    def _parameters(self) -> dict[str, float]:
        law = self._distribution
        names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(names, law.args, strict=False)) | law.kwds
        return {name: float(given[name]) for name in names if name in given}

    def _is_named(self) -> bool:
        from scipy import stats

        family = getattr(self._distribution, "dist", None)
        return family is not None and type(getattr(stats, family.name, None)) is type(family)


def frozen(name: str, distribution: Any) -> Any:
    """Return a frozen distribution. A histogram or a table of values has no parameters to give."""
    from scipy import stats

    if not isinstance(getattr(distribution, "dist", distribution), _families()):
        raise TypeError(f"{name} must be a scipy.stats distribution, not {distribution!r:.60}")
    if hasattr(distribution, "dist"):
        return distribution
    if isinstance(distribution, stats.rv_histogram) or hasattr(distribution, "pk"):
        return distribution.freeze()
    raise TypeError(
        f"{name} {distribution.name} is not frozen; call it with its parameters, as in "
        "scipy.stats.gamma(2, scale=25)"
    )


def distribution_from_record(record: Record) -> Any:
    from scipy import stats

    family: Any = getattr(stats, record["name"], None)
    if record["family"] != "scipy" or not isinstance(family, _families()):
        raise ValueError(f"the distribution's family {record['name']!r} is unknown")
    parameters = {name: float(record["parameters"][name]) for name in record["parameters"]}
    if isinstance(family, stats.rv_discrete):  # NumPy draws from some of them only with integers
        parameters = {k: int(v) if v.is_integer() else v for k, v in parameters.items()}
    return family(**parameters)


def _families() -> tuple[type, ...]:
    from scipy import stats

    return stats.rv_continuous, stats.rv_discrete
