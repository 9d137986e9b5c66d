"""Many streams as one system.

Each stream has its own monitor, whose forecasts fill a `_panel`. The `_sums` of all streams and of
groups have monitors too. The `_pool` tests the panel for what no single monitor can see, and
`_incidents` joins all these `_signals` into events. `_joint` ties the last two to a panel, `_state`
moves the whole through time, and `_checkpoints` keeps a scan's monitors in one file.
"""
