"""`Baseline`, `Monitor` and `scan`: change detection when the rates have to be learned.

A `_baseline` is a state-space model that `_estimation` fits, after `_outbreaks` has screened the
history and `_seasons` has found its shapes. A `_monitor` runs the `_kernel` over new bins, at the
threshold from `_calibration`, and returns a `_report`. `_reference` states the kernel in plain
Python, and `_layout` names the parts of the arrays that the two share.
"""
