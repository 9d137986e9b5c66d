"""`solve`: the optimal threshold curve for any prior.

`_backward` is one pass of dynamic programming on a `_mesh`, with the coefficients that `_schemes`
prepares. The mesh follows a `_survey` of the prior, its `_timeline` ends steps at the `_breaks` of
the hazard and the exposure, and `_periods` strides over a season that repeats many times.

`_refinement` repeats the pass until its error is small, and `_budget` searches for the delay
cost that spends a false-alarm budget. For counts, `_bin_transitions` holds what one bin does to the
odds, and `_forward` computes the false alarm from their distribution.
"""
