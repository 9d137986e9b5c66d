"""The tests that treat many streams as one system.

The counts and forecasts of the streams' monitors fill a `_panel`. `_sums` adds up its columns, and
`_pool` tests it, under the model of `_factor`, for changes that no single monitor can see.
`_incidents` joins the `_signals` of all these tests into events, and `_joint` advances the pool and
the events together. `_figures` adds up the streams of an event, for its size and its end.
"""
