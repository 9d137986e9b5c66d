"""Run a rule or a monitor on a live feed, in a process that may be killed at any moment.

Restarts and stalls are harmless because the state depends only on the log's complete lines. Once
the feed has caught up, the silence since its last line is tested on a copy of the state. The copy
is kept if it gives an alarm, and is otherwise discarded, since delayed lines may yet come.

`_ledger` counts each entry once and in order, `_gaps` decides which spans are missing data, and
`_adapters` apply the rule or the monitor. `_loop` joins them to a feed, the clock, `_state` and
`_hooks`. `_monitor/_engine/__init__.py` gives an overview of how counts become incidents.
"""
