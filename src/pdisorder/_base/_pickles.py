"""Pickles that name no private module: a class's public name, and a versioned record."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

from ._types import Record

CLASSES: dict[str, Any] = {}
# By class name, what turns the unversioned state of release 0.1.0 into a record.
UPGRADES: dict[str, Callable[[Any], Record]] = {}


def _unpickle(cls: Any, *arguments: Any) -> Any:
    """A blank instance. Every pickle names this as `pdisorder._unpickle`, so that name stays."""
    if isinstance(cls, str):
        if cls not in CLASSES:
            raise ValueError(f"the pickle holds a {cls}, from a newer pdisorder; upgrade it")
        cls = CLASSES[cls]
    return cls.__new__(cls, *arguments)


_unpickle.__module__ = "pdisorder"


class Pickled:
    """A base for public classes. By default the record holds a dataclass's fields.

    Such a class may gain a field that has a default. Its version rises only when an older release
    would misread the record.
    """

    _PICKLE_VERSION: ClassVar[int] = 2

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("pdisorder."):
            CLASSES[cls.__name__] = cls

    def __reduce__(self) -> tuple[Any, ...]:
        cls = type(self)
        name = cls.__name__ if CLASSES.get(cls.__name__) is cls else cls  # a user's subclass
        return _unpickle, (name,), {"version": self._PICKLE_VERSION, **self._pack()}

    def __setstate__(self, state: Any) -> None:
        if not (isinstance(state, dict) and "version" in state):
            names = (cls.__name__ for cls in type(self).__mro__)
            state = next((UPGRADES[name] for name in names if name in UPGRADES), dict)(state)
        elif state["version"] > self._PICKLE_VERSION:
            raise ValueError(
                f"the pickle has version {state['version']}, from a newer pdisorder; upgrade it"
            )
        self._unpack(state)

    def _pack(self: Any) -> Record:
        return {f.name.lstrip("_"): getattr(self, f.name) for f in dataclasses.fields(self)}

    def _unpack(self: Any, record: Record) -> None:
        for field in dataclasses.fields(self):
            key = field.name.lstrip("_")
            if key not in record and field.default is not dataclasses.MISSING:
                vars(self)[field.name] = field.default
            elif key not in record and field.default_factory is not dataclasses.MISSING:
                vars(self)[field.name] = field.default_factory()
            else:
                vars(self)[field.name] = record[key]
