"""What every other folder needs, and nothing that knows about change detection.

`_checks` validates arguments, `_clock` converts between dates and elapsed time, `_records` and
`_pickles` save objects, `_workers` runs threads, and `_simd` chooses the vector instructions.
"""
