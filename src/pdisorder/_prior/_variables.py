"""SciPy's newer distribution objects, under the method names of its frozen distributions."""

from functools import cached_property
from typing import Any

import numpy as np

from .._base._types import Array


def is_variable(prior: object) -> bool:
    """Whether it comes from `make_distribution`, `Mixture`, `truncate` or their like."""
    return all(hasattr(prior, name) for name in ("icdf", "logccdf", "logpdf", "support"))


def is_discrete(distribution: Any) -> bool:
    """Whether a frozen distribution, or one of the newer objects, is discrete."""
    parts = getattr(distribution, "components", [getattr(distribution, "dist", distribution)])
    names = {cls.__name__ for part in parts for cls in type(part).__mro__}
    return bool(names & {"DiscreteDistribution", "rv_discrete"})


class Variable:
    def __init__(self, variable: Any) -> None:
        if isinstance(variable, type):
            raise TypeError(f"prior {variable.__name__} is a class; call it with its parameters")
        if is_discrete(variable):
            raise TypeError(f"prior {variable} is discrete; it must be a continuous distribution")
        self._variable = variable
        self.median, self.ppf = variable.median, variable.icdf

    def cdf(self, times: Array) -> Any:
        return self._chance(self._variable.cdf(times), times > self._middle)

    def logpdf(self, times: Array) -> Any:
        return self._variable.logpdf(times)

    def logsf(self, times: Array) -> Any:
        # Its own logarithm may come from a slow quadrature, and the far tail is found otherwise.
        return np.log(self._chance(self._variable.ccdf(times), times < self._middle))

    def rvs(self, size: int, random_state: np.random.Generator) -> Any:
        return self._variable.sample(size, rng=random_state)

    @cached_property
    def _middle(self) -> float:
        return float(self.median())

    @staticmethod
    def _chance(values: Array, limits: Any) -> Any:
        """SciPy's quadrature gives NaN within a rounding error of the support's ends."""
        return np.where(np.isnan(values), limits, np.clip(values, 0, 1))
