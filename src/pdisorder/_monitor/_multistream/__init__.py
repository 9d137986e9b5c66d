"""The statistics of many streams as one system.

The counts and forecasts of the streams' monitors fill a `_panel`. `_sums` adds up its columns, and
the `_pool` tests it for what no single monitor can see. `_incidents` joins the `_signals` of all
these tests into events, and `_joint` moves the pool and the events through time together.
"""
