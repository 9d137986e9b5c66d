import datetime as dt

from .._base._types import Time
from ._filter import Tracker

class Live:
    _tracker: Tracker
    _reach: float
    _origin: float
    _width: float
    _epoch: dt.datetime | None
    _seconds: float
    _fraction: float
    _unit: float
    def update(self, time: Time) -> bool: ...
    def update_count(self, count: float) -> bool: ...
