"""When the change may come.

`_phase_type` is the public distribution, `_phases` its Markov chain, `_markov` the matrix
exponentials, and `_fit` with `_likelihood` its estimation. `_hazard` gives every prior, phase-type
or not, one interface, for which `_scipy` and `_variables` describe SciPy's distributions.
"""
