"""`Baseline`, `Monitor` and `scan`: change detection when the rates have to be learned.

A `_baseline` is a state-space model that `_estimation` fits, after `_regression` has screened the
history and found its seasons. A `_monitor` runs the `_kernel` over new bins, at the threshold from
`_calibration`, and returns a `_report`. `_reference` states the kernel in plain Python, and
`_layout` names the parts of the arrays that the two share. `_scan` makes a `_job` of each stream
in a file.
"""
