"""Priors as they are typed: a family with its parameters, or the name of a file."""

import inspect
import math
import os
from collections.abc import Callable
from typing import Any

from .._base import _checks
from .._load import load
from .._model import Model
from .._prior._phase_type import PhaseType
from .._rules._rule import Rule

HELP = """priors (times are in the unit of the rates):
  exponential:mean=50                      or rate=
  erlang:order=2,mean=50                   or rate=, that of each phase
  mixed-erlang:weights=0.5/0.5,rate=3
  hyperexponential:weights=0.5/0.5,rates=3/2
  coxian:rates=3/2,continuation=0.4
  weibull:shape=2,mean=50                  or scale=
  gamma:shape=2,mean=50                    or scale=
  lognormal:sigma=0.5,median=50            or mean=
  uniform:low=0,high=100
  prior.json                               as saved by `pdisorder fit -o`"""
_LISTS = ("weights", "rates", "continuation")


def prior_of(text: str) -> Any:
    name, _, rest = text.partition(":")
    family = _FAMILIES.get(name.strip().lower().replace("_", "-"))
    if family is None:
        if not os.path.exists(text):
            raise ValueError(
                f"--prior {text!r} is neither a file nor a family ({', '.join(_FAMILIES)})"
            )
        return _saved(text)
    try:
        given = _parameters(rest)
        signature = inspect.signature(family)
        try:
            signature.bind(**given)
        except TypeError as error:
            raise ValueError(f"{error}; it takes {', '.join(signature.parameters)}") from None
        return family(**given)
    except (OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"--prior {text}: {error}") from None


def _saved(path: str) -> Any:
    saved = load(path)
    if isinstance(saved, Model | Rule):
        return (saved if isinstance(saved, Model) else saved.model).prior
    return saved


def _parameters(text: str) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for item in filter(None, text.split(",")):
        name, _, value = (part.strip().lower() for part in item.partition("="))
        if name in given:
            raise ValueError(f"{name} is given twice")
        try:
            given[name] = list(map(float, value.split("/"))) if name in _LISTS else float(value)
        except ValueError:
            raise ValueError(f"{item!r} is not of the form name=number") from None
    return given


def _scale(unit_mean: float, **ways: float | None) -> float:
    """The scale, from the one way in which it was given. `unit_mean` is the mean at scale 1."""
    given = {name: value for name, value in ways.items() if value is not None}
    if len(given) != 1:
        raise ValueError(f"give exactly one of {' and '.join(ways)}")
    name, value = given.popitem()
    value = _checks.positive(name, value)
    return {"mean": value / unit_mean, "rate": 1 / value}.get(name, value)


def _scipy(name: str, *shapes: float, **place: float) -> Any:
    from scipy import stats

    return getattr(stats, name)(*shapes, **place)


def _exponential(mean: float | None = None, rate: float | None = None) -> PhaseType:
    return _erlang(1, mean, rate)


def _erlang(order: float, mean: float | None = None, rate: float | None = None) -> PhaseType:
    phases = _checks.integer("order", int(order) if order % 1 == 0 else order)
    scale = _scale(phases, mean=mean, rate=rate)
    return PhaseType.erlang(phases, rate or 1 / scale)


def _weibull(shape: float, mean: float | None = None, scale: float | None = None) -> Any:
    unit_mean = math.gamma(1 + 1 / _checks.positive("shape", shape))
    return _scipy("weibull_min", shape, scale=_scale(unit_mean, mean=mean, scale=scale))


def _gamma(shape: float, mean: float | None = None, scale: float | None = None) -> Any:
    unit_mean = _checks.positive("shape", shape)
    return _scipy("gamma", shape, scale=_scale(unit_mean, mean=mean, scale=scale))


def _lognormal(sigma: float, median: float | None = None, mean: float | None = None) -> Any:
    unit_mean = math.exp(_checks.positive("sigma", sigma) ** 2 / 2)
    return _scipy("lognorm", sigma, scale=_scale(unit_mean, median=median, mean=mean))


def _uniform(high: float, low: float = 0) -> Any:
    width = _checks.positive("high - low", high - low)
    return _scipy("uniform", loc=_checks.nonnegative("low", low), scale=width)


_FAMILIES: dict[str, Callable[..., Any]] = {
    "exponential": _exponential,
    "erlang": _erlang,
    "mixed-erlang": PhaseType.mixed_erlang,
    "hyperexponential": PhaseType.hyperexponential,
    "coxian": PhaseType.coxian,
    "weibull": _weibull,
    "gamma": _gamma,
    "lognormal": _lognormal,
    "uniform": _uniform,
}
