"""A threshold on the posterior, run on data.

A `Rule` takes recorded data and a `Detector` a live stream. Both follow a `_curve`.
`_misfit` and `_dispersion` warn when the data do not fit the model, and `_rate` estimates a rate
from a quiet period.
"""
