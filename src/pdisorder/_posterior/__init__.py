"""The odds of a change, given the data.

`_flow_table` tabulates how the odds move between events, and `_crossings` lays a threshold over
that table. The kernel `_filter` then follows a stream of events or counts, and `_exposed` one of
events with an exposure, under a `_threshold` that may have a season.
"""
