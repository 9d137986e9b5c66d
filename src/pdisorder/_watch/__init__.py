"""A rule or a monitor on a live feed, in a process that may be killed at any moment.

One principle makes restarts and stalls harmless. The state follows from the log's whole lines
alone. The wall clock adds a silence after the last of them only on trial, and only once the feed
has caught up. That trial is kept if it rings, and otherwise gives way to whatever lines come.

`_ledger` counts each entry once and in order, `_gaps` decides what nobody watched, and `_adapters`
apply the rule or the monitor. `_loop` joins them to a feed, the clock, `_state` and `_hooks`.
"""
