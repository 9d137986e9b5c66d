"""The posterior by Bayes' formula, in ways that share nothing with the package's filter."""

import itertools

import mpmath
import numpy as np
from scipy import integrate, stats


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


def exposure_up_to(model, time):
    """The integral of a model's exposure, step by step."""
    exposure = model.exposure
    if exposure is None:
        return time
    whole = int(time // exposure.width)
    values = np.resize(exposure.values, whole + 1)
    if not exposure.periodic:
        values[len(exposure.values) :] = exposure.values[-1]
    return values[:whole].sum() * exposure.width + values[whole] * (time - whole * exposure.width)


def likelihood(model, data, at, marks=None):
    """The likelihood of the data up to `at` as a function of the change's time, and its kinks."""
    rates, step = (model.rate_before, model.rate_after), model.exposure and model.exposure.width
    kinks = list(np.arange(0, at, step or at))
    if width := model.bin_width:
        ends = width * np.arange(min(int(at / width + 1e-9), len(data)) + 1)
        totals = np.array([exposure_up_to(model, end) for end in ends])

        def of_counts(change):
            parts = np.diff(np.minimum(totals, exposure_up_to(model, change))), np.diff(totals)
            means = rates[0] * parts[0] + rates[1] * (parts[1] - parts[0])
            return np.nanprod(stats.poisson.pmf(data[: len(means)], np.maximum(means, 0)))

        return of_counts, [*kinks, *ends]
    events = np.asarray(data)[np.asarray(data) <= at]
    densities = np.ones((2, len(events)))
    for row, law in zip(densities, model.marks or (), strict=False):
        density = law.get if isinstance(law, dict) else getattr(law, "pmf", None) or law.pdf
        row[:] = [density(mark) or 0 for mark in marks[: len(events)]]

    def of_events(change):
        before, whole = exposure_up_to(model, change), exposure_up_to(model, at)
        each = np.where(events < change, rates[0] * densities[0], rates[1] * densities[1])
        return each.prod() * np.exp(-rates[0] * before - rates[1] * (whole - before))

    return of_events, [*kinks, *events]


def changed_by(model, data, at, time, marks=None):
    """P(a change by `time`, and the data up to `at`), and P(no change by `at`, and the data)."""
    given, kinks = likelihood(model, data, at, marks)
    prior, cuts = model.prior, np.unique(np.clip([0, *kinks, time], 0, time))
    nodes, weights = np.polynomial.legendre.leggauss(24)
    mass = prior.cdf(0) * given(0)
    for low, high in itertools.pairwise(cuts):
        points = low + (high - low) * (nodes + 1) / 2
        mass += (high - low) / 2 * (weights * prior.pdf(points)) @ list(map(given, points))
    return mass, prior.sf(at) * given(np.nextafter(at, np.inf))
