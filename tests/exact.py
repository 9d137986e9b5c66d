"""The posterior by Bayes' formula, in ways that share nothing with the package's filter."""

import itertools

import mpmath
import numpy as np
from scipy import integrate


def belief(model, events, at):
    """The paper's linear filter, in 40 digits."""
    prior, n = model.prior, model.prior.order
    with mpmath.workdps(40):
        rates = mpmath.diag([model.rate_before] * n + [model.rate_after])
        chain = mpmath.zeros(n + 1)
        chain[:n, :n] = mpmath.matrix(prior.generator.tolist())
        for i in range(n):
            chain[i, n] = -mpmath.fsum(chain[i, :n])
        initial = prior.initial.tolist()
        mass, now = mpmath.matrix([[*initial, max(1 - mpmath.fsum(initial), 0)]]), mpmath.mpf(0)
        for event in (float(time) for time in events if time <= at):
            mass, now = (
                mass * mpmath.expm((chain - rates) * (event - now)) * rates,
                mpmath.mpf(event),
            )
        mass = mass * mpmath.expm((chain - rates) * (at - now))
        return np.array([float(x / mpmath.fsum(mass)) for x in mass])


def _chance(model, at, likelihood, cuts):
    """Integrate the likelihood ratio of a change at s against the prior, in its quantiles."""
    prior = model.prior
    levels = np.unique(prior.cdf(np.clip([0, *cuts, at], 0, at)))
    changed = sum(
        integrate.quad(lambda u: likelihood(prior.ppf(u)), low, high, epsabs=0, epsrel=1e-10)[0]
        for low, high in itertools.pairwise(levels)
    )
    return changed / (changed + prior.sf(at))


def posterior(model, events, at):
    events = np.array([time for time in events if time <= at])
    ratio, drift = model.rate_after / model.rate_before, model.rate_after - model.rate_before
    return _chance(
        model, at, lambda s: ratio ** (events > s).sum() * np.exp(drift * (s - at)), events
    )


def posterior_of_counts(model, counts):
    width, counts = model.bin_width, np.array(counts, float)
    ends = width * np.arange(1, len(counts) + 1)
    usual, drift = model.rate_before * width, model.rate_after - model.rate_before

    def likelihood(s):
        extra = drift * np.clip(ends - s, 0, width)
        return np.exp(np.nansum(counts * np.log1p(extra / usual) - extra))

    return _chance(model, ends[-1], likelihood, ends)
