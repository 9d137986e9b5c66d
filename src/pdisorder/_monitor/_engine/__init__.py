"""The one engine behind `Monitor`, `MultiMonitor`, `scan` and `watch`.

This is how a count becomes an incident. `_advance` takes these steps in each call of `_engine`.

1. Counts arrive in a `_table`. The `_roster` decides which of its streams are watched, and where a
   gap means that a stream has stopped. A stream that first appears after the history is called a
   new key, and gets a monitor once it has had enough events.
2. A `_task` gives each stream's counts to its monitor, which forecasts them and may ring an alarm.
   The `_fleet` holds the monitors, in memory or on disk, and runs the tasks.
3. The counts and forecasts fill a panel, which `_sum_monitors` adds up and watches as a whole.
4. `_collating` runs the pooled tests on the panel, and joins their signals and all alarms into
   incidents. `_reported` keeps back those that an earlier call has returned.

If the streams are `_replicas`, the engine watches their total and each against the others, as
streams of its own, and needs neither the sums nor the pool.

Before the first call, `_totals` finds the streams that only add up others, which are left out.
`_trials` plants changes in the latest bins, to find what the tests would catch.

The latest counts may be revised. So the monitors and the pool stop at the last bin that is final,
and copies of them judge the rest anew in each call. A revision of an earlier bin takes its monitor
back, and the pool is built again. `_state` lists what lasts between calls, which `_saving` writes
and reads, with `_upgrades` for the files of earlier releases.

Code outside `_monitor` uses only the names below.
"""

from .._constants import GRACE
from .._detection._budget import DIRECTIONS, Budget
from .._detection._forecast import Forecast
from .._statespace._covariates import names_in
from .._statespace._inputs import CalendarInputs
from .._statespace._result import ENOUGH_BINS, ENOUGH_CYCLES, candidate_periods
from ._engine import Engine
from ._fleet import Damaged, TaskExecutor
from ._replicas import TOTAL_OF_REPLICAS, Replicas
from ._saving import (
    checksums_of_many,
    checksums_of_one,
    encoded,
    engines_in,
    head_of,
    texts_of,
)
from ._state import Findings
from ._table import Block, Table
from ._task import Provisional, Settings
from ._totals import note_on_totals, totals_among
from ._trials import survey_of

__all__ = [
    "DIRECTIONS",
    "ENOUGH_BINS",
    "ENOUGH_CYCLES",
    "GRACE",
    "TOTAL_OF_REPLICAS",
    "Block",
    "Budget",
    "CalendarInputs",
    "Damaged",
    "Engine",
    "Findings",
    "Forecast",
    "Provisional",
    "Replicas",
    "Settings",
    "Table",
    "TaskExecutor",
    "candidate_periods",
    "checksums_of_many",
    "checksums_of_one",
    "encoded",
    "engines_in",
    "head_of",
    "names_in",
    "note_on_totals",
    "survey_of",
    "texts_of",
    "totals_among",
]  # fmt: skip
