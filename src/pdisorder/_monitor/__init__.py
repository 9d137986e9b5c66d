"""`Baseline` and `Monitor`: change detection when the rates have to be learned.

A `_baseline` is a model that `_statespace` fits to a history. `_detection` runs the `_core` over
one stream's new bins, and `_multistream` has the tests of many streams together. The `_engine`
drives both. `_monitor` and `_multimonitor` are its public faces, and return a `_report`.
"""
