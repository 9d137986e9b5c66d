"""Open whatever a `save` wrote. No file can make this run code."""

from typing import Any

from ._base._records import from_record
from ._base._saved import Refused, opened
from ._base._types import Array, FilePath, Record
from ._bracket._certificate import Certificate
from ._model import Model
from ._monitor._baseline import Baseline
from ._monitor._engine import engines_in
from ._monitor._monitor import monitor_on
from ._monitor._multimonitor import MultiMonitor
from ._prior._hazard import prior_from_record
from ._rules._detector import Detector
from ._rules._rule import Rule
from ._simplex._value_function import ValueFunction


def load(path: FilePath) -> Any:
    """The prior, model, rule, detector, value function, certificate, baseline or monitors saved.

    Parameters
    ----------
    path : path
        A file that a `save` method or a command wrote.

    Returns
    -------
    object
        What was saved. A scan of several streams gives a dict of monitors, by name.

    Raises
    ------
    ValueError
        If the file is cut off, damaged, not ours, or from a newer version.

    Examples
    --------
    >>> from pdisorder import PhaseType
    >>> PhaseType.erlang(2, 0.04).save("prior.json")
    >>> load("prior.json")
    PhaseType(order=2, mean=50)
    """
    with opened(path) as (record, table):
        thing = restore(record, table)
        if record["kind"] in ("detector", "monitor", "multimonitor"):
            record.pop("watch", None)  # what a watch adds is for that watch alone
        return thing


def restore(record: Record, table: Array) -> Any:
    match record["kind"]:
        case "prior":
            return prior_from_record(record)
        case "model":
            return from_record(Model, record)
        case "rule":
            return from_record(Rule, record)
        case "detector":
            return from_record(Detector, record, from_record(Rule, record["rule"]))
        case "baseline":
            return from_record(Baseline, record)
        case "monitor" | "monitors":
            engines = engines_in(record)
            monitors = {name: monitor_on(x.monitor_of(name)) for x in engines for name in x.names}
            record.pop("scan", None)  # how a scan read its file is for that scan alone
            return monitors if record["kind"] == "monitors" else monitors.popitem()[1]
        case "multimonitor":
            return from_record(MultiMonitor, record)
        case "value function":
            return from_record(ValueFunction, record, table)
        case "certificate":
            return from_record(Certificate, record, table)
    raise Refused(f"holds a {record['kind']!r}, which this version of pdisorder does not know")
