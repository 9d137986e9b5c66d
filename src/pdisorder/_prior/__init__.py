"""When the change may come.

`_phase_type` is the public distribution, `_markov` its matrix exponentials, and `_fit` with
`_likelihood` its estimation. `_hazard` gives every prior, phase-type or not, one interface.
"""
