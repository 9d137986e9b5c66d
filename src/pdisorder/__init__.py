"""Ring as soon as the rate of a stream of events changes.

`scan` goes from a file to its alarms, with a `Monitor` that learns the stream. Where the rates are
known, state them in a `Model`, `solve` it for the optimal `Rule`, and run that on recorded events
or through a live `Detector`.
"""

from . import _legacy, datasets, paper, plot
from ._base._pickles import _unpickle  # noqa: F401
from ._base._warnings import AccuracyWarning, DataWarning
from ._bracket._certificate import Certificate
from ._bracket._certify import certify
from ._load import load
from ._model import Model, Sample
from ._monitor._baseline import Baseline
from ._monitor._detection._forecast import Forecast
from ._monitor._monitor import Monitor
from ._monitor._multimonitor import MultiMonitor
from ._monitor._power import Power
from ._monitor._report import Alarm, Incident, Report
from ._monitor._sensitivity import Sensitivity
from ._observations._exposure import Exposure
from ._prior._phase_type import PhaseType
from ._reading import read_counts, read_events
from ._reading._read import read
from ._reading._stream import Stream
from ._rules._detector import Detector
from ._rules._rate import RateEstimate, estimate_rate
from ._rules._rule import Rule, Run
from ._scan._scan import scan
from ._simplex._fixed_point import Sweep
from ._simplex._value_function import ValueFunction
from ._simplex._value_iteration import value_iteration
from ._simulation._compare import Comparison, compare
from ._simulation._simulate import Simulation, simulate
from ._threshold._solve import solve
from ._version import __version__

__all__ = [
    "AccuracyWarning",
    "Alarm",
    "Baseline",
    "Certificate",
    "Comparison",
    "DataWarning",
    "Detector",
    "Exposure",
    "Forecast",
    "Incident",
    "Model",
    "Monitor",
    "MultiMonitor",
    "PhaseType",
    "Power",
    "RateEstimate",
    "Report",
    "Rule",
    "Run",
    "Sample",
    "Sensitivity",
    "Simulation",
    "Stream",
    "Sweep",
    "ValueFunction",
    "__version__",
    "certify",
    "compare",
    "datasets",
    "estimate_rate",
    "load",
    "paper",
    "plot",
    "read",
    "read_counts",
    "read_events",
    "scan",
    "simulate",
    "solve",
    "value_iteration",
]

_legacy.install()
