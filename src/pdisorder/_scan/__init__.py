"""`scan`: from a file to its alarms.

`_resuming` takes what a state knows, and `_choices` settles the rest of the `_plan`. `_streams`
reads the file, and decides what its `_silences` mean. `_scan` makes a `_job` of each stream, which
tries its `_provisional` bins on a copy. `_together` finds the incidents, and `_summary` the words.
"""
