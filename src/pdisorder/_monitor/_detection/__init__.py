"""Thresholds, evidence and episodes.

`_calibration` turns a `_budget` into a threshold, and a `_state` follows a stream from bin to bin.
That builds on `_recent`, which holds the bins, and `_alarms`, which heeds the user's policy.
`_forecast` looks ahead from it, and `_trials` plants changes in its history.
"""
