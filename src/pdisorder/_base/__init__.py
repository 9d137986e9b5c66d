"""What every other folder needs, and nothing that knows about change detection.

`_checks` validates arguments, `_clock` converts between dates and elapsed time, `_records` writes
saved files and pickles, `_workers` runs threads, and `_simd` chooses the vector instructions.
"""
