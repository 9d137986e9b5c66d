"""The settings that were tuned, each with its reason.

A fit carries them, and passes them on to its thresholds and to later fits. They are not saved.
`python -m benchmarks.tuning` tries other values, and reports on streams that it did not tune on.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    # The prior weights of the sizes of change that keep odds. The size that fades has the most,
    # because it gains evidence only for a few bins.
    size_weights: tuple[float, ...] = (0.11, 0.28, 0.59, 0.02)
    # The shares of the budget for the odds, and for all windows together. They add up to more than
    # 1, because one chance event often trips several tests.
    odds_share: float = 0.9
    window_share: float = 0.6
    # Page's test ends an episode of n bins at the odds return_odds (1 + n / return_span)².
    return_odds: float = 20.0
    return_span: float = 24.0

    # The margin for the error of the fit, on the log of the odds' threshold, is log(budget)² / bins
    # times `fit_error`, plus `memory_error` times a parabola in the share of the variance that is
    # correlated. The parabola peaks at `hardest_share`, since a fit errs most in splitting two
    # large parts. The level's drift over `drift_span` bins counts towards that share.
    fit_error: float = 0.9
    memory_error: float = 11.0
    hardest_share: float = 0.7
    drift_span: float = 100.0
    # The windows get so many times that margin for a rise. The counts of a wandering stream are
    # skewed upwards, which the score of a fall allows for and that of a rise does not.
    window_margin: float = 3.0
    # The history may show a window's spread to be as small as this share of the model's, whose
    # priors keep a drift from 0.
    least_spread: float = 0.8

    # A peak of the history's odds ends when they have fallen by this factor.
    peak_drop: float = 20.0
    # The share of the budget that the peaks of the odds may spend, and how many times its own share
    # those of a single bin may, for rises and for falls. A real history's peaks are partly events
    # that should have rung. Those of the wider windows, which forgive a spike, get twice as much.
    peak_share: float = 0.35
    window_excess: tuple[float, float] = (6.0, 16.0)
    # How many standard errors the peaks are forgiven before a threshold follows them. For the odds
    # it is more, since their threshold decides the delay, but less where single bins have a heavy
    # tail.
    score_allowance: float = 0.5
    odds_allowance: float = 1.5
    # For each e-fold by which the budget is longer than the history, a heavy tail's stretch grows
    # by at most this, for rises and for falls. A fall cannot go below zero, and a rise has no end.
    most_growth: tuple[float, float] = (0.4, 0.2)
    # For each such e-fold, the limit for a rise in a single bin also grows by this share, since a
    # tail that is only a little heavy does not show in the history.
    single_margin: float = 0.08
    # A window with two spikes has this many times the score of one, over the root of its width.
    pair_height: float = 2.4
    # However heavy the tail, a score counts towards the odds up to this.
    least_clip: float = 2.2

    # The gamma priors on standard deviations: their shape less 1, and the rates for the AR(1)
    # component, the level's drift, the trend, its bends and the seasons' change of shape.
    prior_shape: float = 0.15
    prior_rates: tuple[float, ...] = (3.0, 4.5, 0.5, 0.5, 2.0)
    # The log-normal priors on the odds that overdispersion is linear in the mean, and on the AR(1)
    # component's memory in bins: their medians, and half their precisions.
    prior_medians: tuple[float, ...] = (2.6, 3.0)
    prior_precisions: tuple[float, ...] = (0.1, 0.3)
    # The levels of significance for a season, and then for each of its harmonics.
    season_levels: tuple[float, ...] = (0.02, 0.1)


TUNED = Tuning()
