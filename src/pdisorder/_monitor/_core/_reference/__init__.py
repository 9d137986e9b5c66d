"""The monitor's work on each bin, in plain NumPy. `_kernel.pyx` is the same scheme, compiled.

A filter forecasts each bin's count, and a slow moving average of its states is the normal. The odds
and nine windows compare the counts with those. An alarm opens an episode, which lasts until the
stream is back or has settled at a new level.

Each file explains its part: `_densities` the law of a count, `_filter` the model of its mean,
`_normal` the expectation that users see, `_odds` the odds of a change that builds up, `_windows`
the sums of the latest bins, `_evidence` how those two find a move, `_episodes` what follows an
alarm, and `_policy` the user's least size and fixed limits. `_passes` runs them over a table of
bins, with the kernel's interface.
"""

from ._passes import Reference, log_likelihoods

__all__ = ["Reference", "log_likelihoods"]
