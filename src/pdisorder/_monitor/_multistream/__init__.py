"""The tests that treat many streams as one system.

The counts and forecasts of the streams' monitors fill a `_panel`. `_sums` adds up its columns, and
`_pool` tests it, under the model of `_factor`, for changes that no single monitor can see.
`_incidents` joins the `_signals` of all these tests into drafts of incidents, and `_joint` advances
the pool and the drafts together. `_figures` adds up the streams of a draft, for its size and end.
`_withholding` keeps the pool's signals back while they are smaller than the user's least size.
"""
