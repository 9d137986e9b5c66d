"""The package's public names, parameters and command-line flags, as plain data."""

import argparse
import dataclasses
import inspect

import pdisorder
from pdisorder import _cli

MODULES = pdisorder, pdisorder.paper, pdisorder.plot, pdisorder.datasets


def public():
    """Each public object and member, by its dotted name."""
    for module in MODULES:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, thing
            if inspect.isclass(thing):
                yield from ((f"{path}.{key}", member) for key, member in members(thing))


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("pdisorder")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    shown = sorted(name for name in names if not name.startswith("_") or name == "__call__")
    return [(name, getattr(cls, name, None)) for name in shown]


def parameters(thing):
    """[name, kind, default] for each public parameter, or None if `thing` takes none by nature."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Warning)):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(thing).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]


def flags():
    """{command: {flag or argument: [required, takes a value, default, choices]}}"""
    (commands,) = (a for a in _cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            flag: [a.required, a.nargs != 0, a.default, a.choices and list(a.choices)]
            for a in command._actions
            for flag in a.option_strings or [a.dest]
        }
        for name, command in commands.choices.items()
    }
