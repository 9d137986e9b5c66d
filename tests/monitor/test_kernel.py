"""The compiled kernel against exact formulas, and against its plain Python reference."""

from collections import namedtuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats

from pdisorder import Baseline, Monitor, PhaseType
from pdisorder._base._simd import INSTRUCTION_SETS
from pdisorder._monitor._core import _arrays as at
from pdisorder._monitor._core import _kernel, _reference
from pdisorder._monitor._core._arrays import LARGE, LIMIT, MISFIT, RANG, RETURNED, SETTLED
from pdisorder._monitor._core._reference._policy import large_stretch
from pdisorder._monitor._core._settings import Thresholds, settings_for, sizes_for
from pdisorder._monitor._monitor import state_of
from pdisorder._monitor._policy import Limit, Policy
from pdisorder._monitor._statespace import _fit

Backend = namedtuple("Backend", "kernel log_likelihoods")
COMPILED = Backend(_kernel.Kernel, _kernel.log_likelihoods)
PLAIN = Backend(_reference.Reference, _reference.log_likelihoods)
BACKENDS = pytest.mark.parametrize("backend", [COMPILED, PLAIN], ids=["compiled", "plain"])
WIDEST = len(INSTRUCTION_SETS) - 1
NEVER = (np.inf, np.inf)
PATIENCE = 40
WINDOWS = len(at.WIDTHS)


def only(*windows, limit=5.0):
    """Limits at which these windows ring, and no others."""
    return [[limit if window in windows else np.inf for window in range(WINDOWS)]] * 2


def settings(model, direction="both", ratio=None, **changes):
    """The numbers are the tests' own, so that tuning the monitor does not move their alarms."""
    sizes = dict(sizes_for(direction, ratio))
    if ratio is None:
        sizes["steps"], sizes["lasting"] = np.tile([[1, 1.5, 2.5, 4.5], [1, 1, 0.7, 1]], 2)
        sizes["weights"] = np.full(at.ALTERNATIVES, 1 / sum(sizes["watched"]))
    own = {
        "normal_rate": 0.01,
        "outage": 0.03,
        "recall": 3 * PATIENCE,
        "settle_by": 3 * PATIENCE,
        "return_evidence": 5.0,
        "return_span": 16.0,
        "return_score": 2.0,
        "escalation": 1.7,
        "deepening": 3.0,
        "steady_share": 0.1,
        "fit_rate": 0.02,
        "rejection": 4.5,
        "peak_drop": 20.0,
    }
    limits = np.full((2, WINDOWS), 5.0)
    spreads = np.array([0, 1, 2, 3, 4, 5, 20, 10, 8]) * 1e-4
    thresholds = Thresholds(PATIENCE, (1e5, 1e5), (3.5, 3.2), limits, spreads)
    usual = settings_for(model.noise, model.drift, sizes, thresholds)
    assert (own | changes).keys() <= usual.keys()
    return usual | own | changes


Model = namedtuple("Model", "noise drift moments")


def known(mean, excess):
    """A filter that is sure of its level, and takes no count for an outlier."""
    moments = np.zeros((4, 3))
    moments[0, at.LEVEL] = np.log(mean)
    return Model(np.array(at.Noise(excess, 0, 0.5, np.inf, 0.1)), np.zeros(3), moments)


def flat(counts):
    """The bins and the harmonics of a stream with no seasons."""
    return at.table_of(np.array(counts, float), 0.0), np.empty((len(counts), 0))


def filtered(backend, model, bins, harmonics, width=WIDEST):
    """The terms of the likelihood, and the moments after the bins."""
    noises, drifts, moments = (np.array([part]) for part in model)
    return backend.log_likelihoods(noises, drifts, moments, bins, harmonics, width)[0], moments[0]


def kernel_of(backend, model, changes=(), width=WIDEST):
    """A kernel with these changes to the tests' settings, and a new state."""
    chosen = settings(model, **dict(changes))
    return backend.kernel(model.noise, model.drift, chosen, width), at.new_state(model.moments)


def log_chance(count, mean, size):
    return stats.nbinom.logpmf(count, size, size / (size + mean))


def deviance_score(count, mean, size):
    return np.sign(count - mean) * np.sqrt(
        2 * (log_chance(count, count, size) - log_chance(count, mean, size))
    )


LAWS = pytest.mark.parametrize(("mean", "excess"), [(0.2, 3), (8, 1), (50, 0.01), (1e6, 400)])


def quantiles(mean, excess):
    return stats.nbinom.ppf(
        [1e-6, 0.01, 0.3, 0.95, 0.999, 1 - 1e-9], mean / excess, 1 / (1 + excess)
    )


@BACKENDS
@LAWS
def test_the_likelihood_is_negative_binomial(backend, mean, excess):
    counts = quantiles(mean, excess)
    found, _ = filtered(backend, known(mean, excess), *flat(counts))
    dropped = stats.poisson.logpmf(counts, counts)
    # The kernel cuts Stirling's series where the next term is 1 / (1680 * 3**7), or 2.7e-7.
    assert_allclose(found + dropped, log_chance(counts, mean, mean / excess), rtol=0, atol=3e-7)


@BACKENDS
@LAWS
def test_the_score_is_the_deviance_residual(backend, mean, excess):
    counts = quantiles(mean, excess)
    kernel, state = kernel_of(backend, known(mean, excess))
    found = kernel.replay(state, *flat(counts))[:, at.SCORE]
    assert_allclose(found, deviance_score(counts, mean, mean / excess), rtol=1e-7)


def shiryaev(ratios, hazard):
    """The odds as a sum over the bin in which the change began. NaN is Shiryaev-Roberts."""
    since = np.cumprod(ratios[::-1])[::-1]
    if np.isnan(hazard):
        return since.sum()
    return hazard * (1 - hazard) ** np.arange(len(ratios)) @ since / (1 - hazard) ** len(ratios)


def one_size(ratio, **changes):
    """Changes that test for this ratio alone, and the index of its odds."""
    sizes = dict(sizes_for("rise" if ratio > 1 else "fall", ratio))
    alternative = int(np.flatnonzero(np.log(sizes["ratios"]))[0])
    sizes["weights"] = np.eye(at.ALTERNATIVES)[alternative]
    return {"sizes": sizes, "clips": NEVER, "odds": NEVER, "limits": only()} | changes, alternative


def last_odds(backend, model, chosen, counts, hazard):
    kernel, state = kernel_of(backend, model, chosen)
    assert kernel.watch(state, *flat(counts), np.full(len(counts), hazard), 0) == (len(counts), 0)
    return at.parts_of(state, 3).odds


@BACKENDS
@pytest.mark.parametrize("hazard", [0.01, np.nan])
@pytest.mark.parametrize("ratio", [1.4, 0.6])
def test_with_known_rates_the_odds_are_shiryaevs(backend, hazard, ratio):
    counts = np.random.default_rng(0).poisson([10] * 30 + [10 * ratio] * 8).astype(float)
    counts[[5, 33]] = np.nan
    ratios = stats.poisson.pmf(counts, 10 * ratio) / stats.poisson.pmf(counts, 10)
    # Under a prior a change may begin in a missing bin. Without one, that bin does not count.
    ratios = ratios[~np.isnan(ratios)] if np.isnan(hazard) else np.nan_to_num(ratios, nan=1)
    chosen, alternative = one_size(ratio)
    found = last_odds(backend, known(10, 1e-9), chosen, counts, hazard)
    assert found[alternative] == pytest.approx(shiryaev(ratios, hazard), rel=1e-7)


@BACKENDS
@pytest.mark.parametrize(("count", "ratio", "clip"), [(900, 1.4, 3), (2, 0.6, -2)])
def test_an_outlier_adds_to_the_odds_what_a_count_at_the_clip_would(backend, count, ratio, clip):
    def poisson_score(x):
        return np.sign(x - 100) * np.sqrt(2 * special.kl_div(x, 100))

    edge = optimize.brentq(lambda x: poisson_score(x) - clip, 1, 1000)
    chosen, alternative = one_size(ratio, clips=(3, 2))
    found = last_odds(backend, known(100, 1e-9), chosen, [count], np.nan)
    assert found[alternative] == pytest.approx(ratio**edge * np.exp(100 - 100 * ratio), rel=1e-7)


def seasonal(mean, level_drift=1e-6, slope=0.0, fading=1.0):
    """A model in which every state and both kinds of overdispersion matter."""
    states = np.array([np.log(mean), slope, 0, 0.3, -0.1])
    moments = np.vstack([states, np.diag([1e-4, 1e-10, 1e-4, 1e-4, 1e-4])])
    drift = np.array([level_drift, 1e-12, 1e-4, 1e-7, 1e-7])
    return Model(np.array(at.Noise(0.5, 1e-3, 0.6, 3, 0.1, fading)), drift, moments)


def weekly(length):
    angles = 2 * np.pi * np.arange(length) / 7
    return np.column_stack([np.cos(angles), np.sin(angles)])


@BACKENDS
def test_for_large_counts_the_filter_is_kalmans_on_their_logs(backend):
    """With errors of about 1e-4, what is not linear is of the order of 1e-8."""
    rng, harmonics, start = np.random.default_rng(1), weekly(60), seasonal(1e9, slope=0.01)
    moments = np.vstack([start.moments[0], 1e-4 * start.moments[1:]])
    model = Model(np.array(at.Noise(4, 1e-8, 0.6, np.inf, 0.1)), 1e-4 * start.drift, moments)
    logs = np.log(1e9) + 0.01 * np.arange(1, 61) + harmonics @ [0.3, -0.1] + rng.normal(0, 1e-4, 60)
    logs[20:23] = np.nan

    move = np.diag([1, 1, 0.6, 1, 1])
    move[0, 1], mean, covariance = 1, moments[0], moments[1:]
    for log, row in zip(logs, harmonics, strict=True):
        mean, covariance = move @ mean, move @ covariance @ move.T + np.diag(model.drift)
        if not np.isnan(log):
            h = np.array([1, 0, 1, *row])
            gain = covariance @ h / (h @ covariance @ h + 5 / np.exp(log) + 1e-8)
            mean = mean + gain * (log - h @ mean)
            covariance = covariance - np.outer(gain, h @ covariance)

    _, found = filtered(backend, model, at.table_of(np.exp(logs), 0.0), harmonics)
    assert_allclose(found[0], mean, rtol=0, atol=5e-8)
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert_allclose(found[1:] / scale, covariance / scale, rtol=0, atol=1e-4)


def stream(factors, mean=200, seed=0):
    """Counts that are these multiples of the normal of `seasonal`, which NaN leaves unobserved."""
    rng, harmonics = np.random.default_rng(seed), weekly(len(factors))
    offsets = rng.normal(0, 0.1, (2, len(factors)))
    means = mean * np.nan_to_num(factors) * np.exp(harmonics @ [0.3, -0.1] + offsets.sum(axis=0))
    counts = rng.poisson(rng.gamma(means / 0.5, 0.5))
    bins = at.table_of(np.where(np.isnan(factors), np.nan, counts), offsets[0])
    bins[:, at.PROFILE], bins[:, at.PHASE] = offsets[1], np.arange(len(bins)) % 10
    return bins, harmonics


def steps(*parts):
    """Factors, from pairs of a factor and its length, after 30 normal bins."""
    return np.concatenate([np.full(length, float(x)) for x, length in ((1, 30), *parts)])


def watched(backend, model, chosen, bins, harmonics, hazard=np.nan, width=WIDEST):
    """The events by their bins, the table, and the state at each event and at the end."""
    kernel, state = kernel_of(backend, model, chosen, width)
    bins, hazards, events, states, done = bins.copy(), np.full(len(bins), hazard), {}, [], 0
    while done < len(bins):
        done, found = kernel.watch(state, bins, harmonics[done:], hazards[done:], done)
        states.append(state.copy())
        if found:
            events[done - 1] = found
        if found & MISFIT:
            at.parts_of(state, len(model.drift)).episode["fit"] = 1
    return events, bins, np.array(states)


# `events` pairs each event with its bin, or with the first and the last bin that would be right.
Story = namedtuple(
    "Story",
    "factors events settings mean model hazard",
    defaults=({}, 200, {}, np.nan),
)
ONLY_BY_A_MOVE, ONLY_BY_PAGE = {"return_evidence": np.inf}, {"return_score": -np.inf}
ONLY_BY_WINDOWS = {"odds": NEVER}
FOLLOWING = {"level_drift": 0.02}  # a filter that follows the counts closely
STIFF = {"level_drift": 0}
SLOW = {"escalation": np.inf, "deepening": np.inf}  # so that a ramp rings only once
# In a cycle of 10 bins a job triples one of the bins 4 and 5, so each is doubled on average.
PHASES = np.tile(at.NO_PHASES, (10, 1))
PHASES[4:6] = [2, 1, *np.linspace(8, 3, WINDOWS)]
PHASES[6:9, at.SCALES] = 1, 3, 3, 1.5, 1.2, 1, 1.1, 1.5, 1  # windows with one of the two bins
JOBS = np.tile([1, 1, 1, 1, 3, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 3, 1, 1, 1, 1], 5)
RAMP = np.concatenate([steps(), np.geomspace(2, 12, 70), np.full(70, 12)])
SURGE = np.concatenate([steps(), np.geomspace(1, 8, 25)])
STORIES = {
    "quiet": Story(steps((1, 100)), []),
    "return by a move": Story(
        steps((2, 10), (1, 20)), [(RANG, 30), (RETURNED, 40)], ONLY_BY_A_MOVE
    ),
    "return by Page's test": Story(
        steps((2, 10), (1, 30)), [(RANG, 30), (RETURNED, 41, 65)], ONLY_BY_PAGE
    ),
    "return from a fall by Page's test": Story(
        steps((0.3, 10), (1, 30)), [(RANG, 30), (RETURNED, 41, 65)], ONLY_BY_PAGE
    ),
    "a rise that builds up": Story(
        steps((1.2, 20), (1, 30)), [(RANG, 31, 45), (RETURNED, 50, 70)], {"limits": only()}
    ),
    "escalation": Story(steps((2, 10), (5, 10), (1, 5)), [(RANG, 30), (RANG, 40), (RETURNED, 50)]),
    "deepening": Story(steps((2, 10), (20, 10)), [(RANG, 30), (RANG, 40)], {"escalation": np.inf}),
    "small moves within an episode": Story(steps((3, 10), (4.4, 10), (2, 10)), [(RANG, 30)]),
    "a change that begins within a bin": Story(steps((2, 1), (6, 10)), [(RANG, 30)]),
    "a swing past normal": Story(
        steps((2, 10), (0.3, 10), (1, 5)), [(RANG, 30), (RETURNED | RANG, 40), (RETURNED, 50)]
    ),
    "settling": Story(steps((2, 60)), [(RANG, 30), (SETTLED, 30 + PATIENCE)]),
    "recall": Story(steps((2, 60), (1, 30)), [(RANG, 30), (SETTLED, 30 + PATIENCE)]),
    "recall of a level near the old one": Story(
        steps((20, 60), (1.6, 1)),
        [(RANG, 30), (SETTLED, 30 + PATIENCE)],
        {"limits": only(0, limit=9)},
    ),
    "a new change after settling": Story(
        steps((2, 60), (5, 5), (2, 5)),
        [(RANG, 30), (SETTLED, 30 + PATIENCE), (RANG, 90), (RETURNED, 95)],
    ),
    "too late for recall": Story(
        steps((2, 170), (1, 10)), [(RANG, 30), (SETTLED, 30 + PATIENCE), (RANG, 200)]
    ),
    "an outage": Story(steps((0, 100), (1, 10)), [(RANG, 30), (RETURNED, 130)]),
    "an outage that settles with hindsight": Story(
        steps((0, 60)), [(RANG, 30), (SETTLED, 30 + PATIENCE)], {"hindsight": True}
    ),
    "a level that settles once it is steady": Story(RAMP, [(RANG, 30), (SETTLED, 110, 149)], SLOW),
    "a level that is never steady": Story(
        np.concatenate([steps(), np.geomspace(2, 60, 140)]),
        [(RANG, 31), (SETTLED, 31 + 3 * PATIENCE)],
        SLOW | {"limits": only(0, limit=8), "odds": NEVER},
        model={"level_drift": 1e-3},
    ),
    "a moving level that settles with hindsight": Story(
        RAMP[:71], [(RANG, 30), (SETTLED, 30 + PATIENCE)], SLOW | {"hindsight": True}
    ),
    "settling on a trend": Story(
        steps((2, 60)) * np.exp(0.002 * np.arange(90)),
        [(RANG, 30), (SETTLED, 30 + PATIENCE)],
        model={"slope": 0.002},
    ),
    "no settling on one half": Story(
        steps((2, 35), (np.nan, 40), (2, 30)), [(RANG, 30), (SETTLED, 125, 130)]
    ),
    "recall in two steps": Story(
        steps((4, 60), (2, 15), (1, 15)), [(RANG, 30), (SETTLED, 30 + PATIENCE)]
    ),
    "recall after a fall": Story(steps((0.4, 60), (1, 30)), [(RANG, 30), (SETTLED, 30 + PATIENCE)]),
    "a move beyond the former level": Story(
        steps((2, 60), (0.4, 5)), [(RANG, 30), (SETTLED, 30 + PATIENCE), (RANG, 90)]
    ),
    "an outage after a vast rise": Story(
        steps((100, 60), (0, 5)), [(RANG, 30), (SETTLED, 30 + PATIENCE), (RANG, 90)]
    ),
    "a move back to the normal from a surge that did not ring": Story(
        np.concatenate([SURGE, np.full(10, 2)]),
        [],
        {"limits": only(0), "odds": NEVER},
        model=FOLLOWING,
    ),
    **{
        f"a {name} in window {window}": Story(
            steps((1, 10), (factor, at.WIDTHS[window] + 2)),
            [(RANG, 40 + (at.WIDTHS[window] > 1), 41 + at.WIDTHS[window])],
            ONLY_BY_WINDOWS | {"limits": only(window)},
        )
        for window in range(WINDOWS)
        for name, factor in (("rise", 2), ("fall", 0.4))
    },
    "single bins in the wide windows": Story(
        steps((1, 10), (30, 1), (1, 40), (0, 1), (1, 40)),
        [],
        ONLY_BY_WINDOWS | {"limits": only(1, 2, 3, 4, 5, 7)},
    ),
    "a wide window with missing bins": Story(
        steps(*[(1.5, 2), (np.nan, 1)] * 6), [(RANG, 33, 43)], ONLY_BY_WINDOWS | {"limits": only(4)}
    ),
    "a wide window that is half missing": Story(
        steps(*[(1, 1), (np.nan, 1)] * 8, *[(1.5, 1), (np.nan, 1)] * 10),
        [],
        ONLY_BY_WINDOWS | {"limits": only(4)},
    ),
    "an onset before the widest window": Story(
        steps((1.2, 60)), [(RANG, 63, 89)], {"limits": only(), "odds": (1e22, 1e22)}, model=STIFF
    ),
    "a surge that the filter follows": Story(SURGE, [], {"limits": only(0)}, model=FOLLOWING),
    "a surge against the normal": Story(SURGE, [(RANG, 36, 54)], model=FOLLOWING),
    "a slump against the normal": Story(1 / SURGE, [(RANG, 36, 54)], model=FOLLOWING),
    "loose phases": Story(JOBS, [], {"phases": PHASES}),
    "a rise at a loose phase": Story(
        JOBS * steps((1, 4), (15, 1), (1, 65)), [(RANG, 34), (RETURNED, 35, 45)], {"phases": PHASES}
    ),
    "an episode across loose phases": Story(
        JOBS * steps((2, 20), (1, 50)),
        [(RANG, 30), (RETURNED, 51, 80)],
        ONLY_BY_PAGE | {"phases": PHASES},
    ),
    "missing bins": Story(
        steps((np.nan, 5), (1, 5), (2, 5), (np.nan, 50), (2, 45)),
        [(RANG, 40), (SETTLED, 90 + PATIENCE)],
    ),
    "a gap in which the filter stops": Story(
        steps((np.nan, 150), (1, 20)), [], model={"level_drift": 1e-3, "slope": 1e-4}
    ),
    "a trend": Story(
        steps((3, 20), (1, 20)) * np.exp(0.002 * np.arange(70)),
        [(RANG, 30), (RETURNED, 50)],
        model={"slope": 0.002},
    ),
    "an unwatched fall": Story(
        steps((0.3, 10), (1, 25), (2, 5)),
        [(RANG, 30), (RETURNED, 40, 64), (RANG, 65)],
        {"direction": "rise"},
    ),
    "a prior": Story(
        steps((np.nan, 3), (1, 7), (1.3, 20)),
        [(RANG, 40, 46)],
        {"direction": "rise", "ratio": 1.3, "odds": (100, 1e5), "limits": only()},
        hazard=0.01,
    ),
    "a fixed limit that no test reaches": Story(
        steps((0.4, 1), (np.nan, 2), (0.4, 6), (1, 30)),
        [(RANG | LIMIT, 34), (RETURNED, 39, 60)],
        {"odds": NEVER, "limits": only(), "policy": Policy(always=(Limit(0.6, 3),)).fields()},
    ),
    "a fixed limit within an episode, and beyond its other side": Story(
        steps((0.3, 6), (3, 6)),
        [(RANG, 30), (LIMIT, 33), (RETURNED | RANG | LIMIT, 36)],
        {"policy": Policy(always=(Limit(0.6, 4), Limit(2, 1))).fields()},
    ),
    "sparse counts": Story(
        steps((1, 50), (30, 20), (1, 60)), [(RANG, 80, 86), (RETURNED, 100, 115)], mean=0.2
    ),
    "counts that vary too much": Story(
        steps(*[(1.25, 1), (0.75, 1)] * 10),
        [(MISFIT, 35, 49)],
        {"most_fit": 2.5, "odds": (1e30, 1e30), "limits": only()},
    ),
}


def told(name, backend, width=WIDEST):
    story = STORIES[name]
    model, chosen = seasonal(story.mean, **story.model), story.settings
    return watched(backend, model, chosen, *stream(story.factors, story.mean), story.hazard, width)


@pytest.mark.parametrize("name", STORIES)
def test_each_change_has_its_events(name):
    events, wanted = told(name, COMPILED)[0], STORIES[name].events
    assert list(events.values()) == [event for event, *_ in wanted]
    for found, (_, *bins) in zip(events, wanted, strict=True):
        assert bins[0] <= found <= bins[-1]


@pytest.mark.parametrize("width", range(WIDEST + 1))
@pytest.mark.parametrize("name", STORIES)
def test_bins_that_come_together_get_the_same_bits_as_one_by_one(name, width):
    class OneByOne(_kernel.Kernel):
        def watch(self, state, bins, harmonics, hazards, first):
            for k in range(len(hazards)):
                done, events = super().watch(
                    state, bins, harmonics[k : k + 1], hazards[k : k + 1], first + k
                )
                if events:
                    break
            return done, events

    together, singly = (told(name, x, width) for x in (COMPILED, Backend(OneByOne, None)))
    assert together[0] == singly[0]
    assert np.array_equal(together[1], singly[1], equal_nan=True)
    assert np.array_equal(together[2], singly[2])


def assert_same_watch(ours, theirs):
    assert ours[0] == theirs[0]
    assert_allclose(ours[1], theirs[1], rtol=1e-8, atol=1e-10)
    assert_allclose(ours[2], theirs[2], rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("name", STORIES)
def test_the_reference_watches_the_same(name):
    assert_same_watch(told(name, COMPILED), told(name, PLAIN))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_withheld_change_shows_its_size_as_in_the_reference(sign):
    rng, policy, lengths = np.random.default_rng(0), Policy(1.5, 40).fields(), set()
    for _ in range(60):
        means = 60 * np.repeat(rng.uniform(1.1, [1.6, 2.5]), 20) ** sign
        bins = at.table_of(np.where(rng.random(40) < 0.1, np.nan, rng.poisson(means)), 0.0)
        bins[:, at.EXPECTED], bins[:, at.FORECAST] = 60, means
        plain = [large_stretch(policy, bins[: k + 1], sign * (k + 1)) for k in range(40)]
        row = int(np.append(np.array(plain) > 0, True).argmax())
        assert _kernel.first_large(policy, bins, 0, sign) == (row, [*plain, 0][row])
        lengths.add("never" if row == 40 else "whole" if plain[row] == row + 1 else "part")
    assert lengths == {"never", "whole", "part"}


@BACKENDS
def test_the_kernel_stops_where_a_withheld_change_becomes_large(backend):
    model, counts = known(100, 1e-9), [180] * 3 + [400] * 2
    kernel, state = kernel_of(backend, model, {"policy": Policy(3).fields()})
    bins, harmonics = flat(counts)
    assert kernel.watch(state, bins, harmonics, np.full(5, np.nan), 0) == (1, RANG)
    at.parts_of(state, 3).episode["withheld"] = 1
    stop, events = kernel.watch(state, bins, harmonics[1:], np.full(4, np.nan), 1)
    assert (stop, events & LARGE) == (4, LARGE)


@pytest.mark.parametrize("ratio", [0, 0.1, 0.6, 1, 1.5, 20])
@pytest.mark.parametrize("mean", [0.3, 8, 5000])
def test_planted_counts_have_the_law_of_a_changed_rate(mean, ratio):
    """A gamma rate times the ratio gives negative binomial counts of the same shape."""
    size, shape = 100_000, 6
    bins = at.table_of(np.random.default_rng(0).negative_binomial(shape, 6 / (6 + mean), size), 0.0)
    bins[:, at.FORECAST], bins[:, at.FORECAST_EXCESS] = mean, mean / shape
    stretch = np.array([0]), np.array([size]), np.array([7], np.uint64)
    (planted,) = _kernel.plant(bins, *stretch, ratio, 1)
    assert planted.mean() == pytest.approx(ratio * mean, rel=0.06 if mean < 1 else 0.015)
    variance = ratio * mean + (ratio * mean) ** 2 / shape
    assert planted.var() == pytest.approx(variance, rel=0.07 if mean < 1 else 0.03)


def test_a_fading_state_is_autoregressive():
    model, bins = seasonal(200, fading=0.9), stream(steps((3, 10), (np.nan, 5), (1, 20)), 200)
    assert_same_watch(*(watched(x, model, {}, *bins, np.nan, WIDEST) for x in (COMPILED, PLAIN)))
    moments, first = (
        filtered(COMPILED, model, *stream(np.full(7, np.nan), 200))[1],
        at.FIRST_HARMONIC,
    )
    assert moments[0, first] == pytest.approx(0.3 * 0.9**7)
    assert moments[1 + first, first] == pytest.approx(1e-4 * 0.81**7 + 1e-7 * (1 - 0.81**7) / 0.19)


@BACKENDS
def test_an_episode_is_marked_and_is_judged_against_the_old_normal(backend):
    bins = told("escalation", backend)[1]
    assert_array_equal(np.flatnonzero(bins[:, at.ANOMALOUS]), np.arange(30, 50))
    normal = 200 * np.exp(weekly(55) @ [0.3, -0.1] + bins[:, at.EXPOSURE] + bins[:, at.PROFILE])
    assert_allclose(bins[:, at.EXPECTED], normal, rtol=0.05)
    assert_allclose(bins[45:50, at.FORECAST], 5 * normal[45:50], rtol=0.1)


@BACKENDS
def test_settling_and_recall_leave_their_jumps_in_the_table(backend):
    bins = told("recall", backend)[1]
    assert_array_equal(np.flatnonzero(bins[:, at.ANOMALOUS]), [30])
    assert_array_equal(np.flatnonzero(bins[:, at.JUMP]), [30, 89])
    assert bins[30, at.JUMP] == pytest.approx(np.log(2), abs=0.05)
    assert bins[89, at.JUMP] == pytest.approx(np.log(bins[90, at.COUNT] / bins[90, at.FORECAST]))


@BACKENDS
def test_only_a_watched_side_shows_evidence(backend):
    evidence = told("an unwatched fall", backend)[1][:, at.EVIDENCE]
    assert evidence[30:40].max() < 0.5
    assert_array_equal(evidence[65:], 1)


def history(mean):
    """Bins with outliers, a burst, a marked outage, a long gap and a known jump."""
    parts = (9, 1), (1, 20), (0, 1), (1, 20), (1.5, 6), (1, 20), (0, 10), (np.nan, 120), (1, 20)
    factors = steps(*parts, (3, 50))
    bins, harmonics = stream(factors, mean)
    bins[98:108, at.ANOMALOUS], bins[-51, at.JUMP] = 1, np.log(3)
    return bins, harmonics


@pytest.mark.parametrize("mean", [0.2, 5, 200, 1e5])
@pytest.mark.parametrize(("fading", "width"), [(1, WIDEST), (0.9, 0)])
def test_the_reference_learns_the_same(mean, fading, width):
    """Eight models go abreast, of which only some grow vague in the gap, and two go alone."""
    models = [
        seasonal(mean * (1 + k / 9), 1e-3 if k % 2 else 1e-6, 1e-4 * (k % 3), fading)
        for k in range(10)
    ]
    for k, model in enumerate(models):
        model.noise[:3] *= 1 + k, 1 + k, 1 - k / 20
    results = []
    for backend in (COMPILED, PLAIN):
        noises, drifts, moments = map(np.array, zip(*models, strict=True))
        bins, harmonics = history(mean)
        terms = backend.log_likelihoods(noises, drifts, moments, bins, harmonics, width)
        results.append((terms, moments, bins))
    ours, theirs = results
    assert_allclose(ours[0], theirs[0], rtol=0, atol=3e-7)
    assert_allclose(ours[1], theirs[1], rtol=1e-8)
    assert_allclose(ours[2], theirs[2], rtol=1e-9)


def rehearsed(backend, mean, width=WIDEST, phases=PHASES):
    kernel, state = kernel_of(backend, seasonal(mean, 1e-3, 1e-4), {"phases": phases}, width)
    bins, harmonics = history(mean)
    return kernel.replay(state, bins, harmonics), state, bins


@pytest.mark.parametrize("mean", [0.2, 5, 200, 1e5])
@pytest.mark.parametrize("phases", [at.NO_PHASES, PHASES], ids=["no phases", "phases"])
def test_the_reference_rehearses_the_same(mean, phases):
    ours, theirs = (rehearsed(x, mean, phases=phases) for x in (COMPILED, PLAIN))
    assert np.count_nonzero(ours[0][:, at.HIGHEST_ODDS]) >= 2
    assert_allclose(ours[0], theirs[0], rtol=1e-8, atol=1e-10)
    assert_allclose(ours[1], theirs[1], rtol=1e-8, atol=1e-14)
    assert_allclose(ours[2], theirs[2], rtol=1e-8, atol=1e-10)


def test_a_replay_that_needs_less_gives_the_same_of_what_it_needs():
    def replay(needs):
        kernel, state = kernel_of(COMPILED, seasonal(20, 1e-3, 1e-4), {"phases": PHASES})
        return kernel.replay(state, *history(20), needs), state

    whole, state = replay(at.ODDS | at.ALL_WINDOWS)
    assert np.array_equal(replay(at.ALL_WINDOWS)[0][:, at.SCORE :], whole[:, at.SCORE :])
    odds, after = replay(at.ODDS)
    assert np.array_equal(odds[:, : at.SCORE + 1], whole[:, : at.SCORE + 1])
    assert np.array_equal(after, state)


def replayed(backend, model, bins, harmonics, **changes):
    """The rows of a replay, and the state after it."""
    kernel, state = kernel_of(backend, model, changes)
    return kernel.replay(state, bins, harmonics), at.parts_of(state, len(model.drift))


def window_score(count, mean, linear, variance):
    """A rise has SciPy's deviance. A fall has the integral of 1 / standard deviation."""
    if count > mean:
        return deviance_score(count, mean, mean / (linear + variance * mean))
    ends = np.array([mean, count]) / (1 + linear) + 3 / 8
    return integrate.quad(lambda x: (x + variance * x**2) ** -0.5, *ends)[0]


@BACKENDS
@pytest.mark.parametrize("count", [0, 120, 400])
def test_the_windows_of_one_bin_have_a_closed_form(backend, count):
    """The level has the variance 0.01, and the AR(1) component has 0.03 and the mean 0.2."""
    moments = np.vstack([[np.log(200), 0, 0.4], np.diag([0.01, 0, 0.03])])
    model = Model(np.array(at.Noise(0.5, 1e-3, 0.5, 3, 0.1)), np.array([0, 0, 0.0225]), moments)
    spreads, scales = np.linspace(0.01, 0.08, WINDOWS), np.linspace(1, 2, WINDOWS)
    changes = {"spreads": spreads, "phases": np.array([[1.1, 1, *scales]])}
    found = replayed(backend, model, *flat([count]), **changes)[0][0]
    for window, mean in ((0, 220 * np.exp(0.2 + 0.04 / 2)), (6, 220 * np.exp(0.04 / 2))):
        assert found[at.FORECASTS][window] == pytest.approx(mean)
        assert found[at.VARIANCES][window] == pytest.approx(0.041)
        wanted = window_score(count, mean, 0.5, 0.041 + spreads[window]) / scales[window]
        assert found[at.SCORES][window] == pytest.approx(wanted)
    assert np.count_nonzero(found[at.SCORES]) == 2


@BACKENDS
@pytest.mark.parametrize("ratio", [0.7, 1, 1.3])
def test_under_a_constant_model_the_windows_are_moving_sums(backend, ratio):
    counts = np.random.default_rng(3).poisson(50 * ratio, 70).astype(float)
    counts[[10, 40, 41, 42, 43, 50]], counts[[20, 55]] = np.nan, [500, 0]
    found = replayed(backend, known(50, 0.5), *flat(counts), spreads=[0.01] * WINDOWS)[0]
    for window, width in enumerate(at.WIDTHS):
        for end, row in enumerate(found, 1):
            seen = counts[max(end - width, 0) : end]
            seen = np.sort(seen[~np.isnan(seen)])
            judged = end >= width and 2 * len(seen) > width and not np.isnan(counts[end - 1])
            mean, wanted = 50 * len(seen) * judged, 0
            assert row[at.SUMS][window] == seen.sum()
            assert row[at.FORECASTS][window] == pytest.approx(mean)
            if judged:
                high = low = seen.sum()
                if width > 1:
                    high = np.minimum(seen, max(seen[-2], 50)).sum()
                    low = np.maximum(seen, min(seen[1], 50)).sum()
                wanted = window_score(high if high > mean else min(low, mean), mean, 0.5, 0.01)
            assert row[at.SCORES][window] == pytest.approx(wanted, abs=1e-6)


@BACKENDS
def test_a_window_does_not_learn_from_its_own_bins(backend):
    """The forecasts differ a little, since the filter is surer of its level after larger counts."""
    start = seasonal(200, 1e-3)
    start.moments[1 + at.SLOPE], start.drift[at.SLOPE] = 0, 0
    model = Model(start.noise, start.drift[:3], start.moments[:4, :3])
    usual, raised = (
        replayed(backend, model, *flat([200] * 40 + [count] * 8))[0][-1, at.FORECASTS]
        for count in (200, 260)
    )
    assert_allclose(raised[3:6], usual[3:6], rtol=1e-3)
    assert raised[0] > 1.2 * usual[0]


@BACKENDS
def test_a_replay_learns_nothing_from_anomalous_or_loose_bins(backend):
    def moments(factor):
        bins, harmonics = stream(JOBS)
        bins[50:54, at.ANOMALOUS] = 1
        bins[(bins[:, at.ANOMALOUS] > 0) | np.isin(bins[:, at.PHASE], [4, 5]), at.COUNT] *= factor
        parts = replayed(backend, seasonal(200), bins, harmonics, phases=PHASES)[1]
        return np.vstack([parts.moments, parts.normal])

    assert_array_equal(moments(1), moments(1.1))


@BACKENDS
def test_no_window_of_a_replay_reaches_back_beyond_a_jump(backend):
    bins, harmonics = stream(steps((1, 10), (3, 40)))
    bins[39, at.JUMP] = np.log(3)
    found = replayed(backend, seasonal(200), bins, harmonics)[0][40:]
    assert_array_equal(found[:, at.FORECASTS] > 0, np.arange(1, 41)[:, None] >= at.WIDTHS)
    assert abs(found[:, at.SCORES]).max() < 4


def eventful():
    """A fitted baseline, then a burst, an outage and a lasting rise."""
    factors = steps((1, 420), (4, 6), (1, 44), (0, 60), (1, 60), (3, 130))
    counts = stream(factors, 50)[0][:, at.COUNT]
    return Baseline.fit(counts[:400], periods=[7]), counts[400:]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"direction": "rise"},
        {"ratio": 2, "prior": PhaseType.erlang(2, 0.01), "false_alarm": 0.01},
    ],
)
@pytest.mark.filterwarnings("ignore:the recent forecasts")
@pytest.mark.sampled(1)
def test_the_reference_gives_the_same_report(options, monkeypatch):
    baseline, counts = eventful()
    ours, watches = Monitor(baseline, **options).run(counts), []

    class Plain(_reference.Reference):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.simulate = _kernel.Kernel(*arguments).simulate

        def watch(self, *arguments):
            watches.append(self)
            return super().watch(*arguments)

    monkeypatch.setattr(_fit, "Kernel", Plain)
    theirs = Monitor(baseline, **options).run(counts)
    assert watches
    assert len(ours.alarms) >= 2
    assert [(a.bin, a.onset, a.end, a.outcome) for a in ours.alarms] == [
        (a.bin, a.onset, a.end, a.outcome) for a in theirs.alarms
    ]
    assert_allclose(ours.expected, theirs.expected, rtol=1e-7)
    assert_allclose(ours.evidence, theirs.evidence, atol=1e-6)


def simulated(mean, ratio, hazard, thresholds, width=WIDEST):
    chosen, alternative = one_size(ratio)
    kernel, state = kernel_of(COMPILED, known(mean, 1e-6), chosen, width)
    runs = np.full(20_000, alternative, np.intp), np.full(20_000, hazard)
    return kernel.simulate(state, *flat([np.nan]), *runs, np.array(thresholds, float), 10**9)


def false_alarms(mean, ratio, hazard, threshold, runs):
    """The bins at which Poisson streams ring. Under a prior, each is dropped when it changes."""
    rng, odds, rung = np.random.default_rng(2), np.zeros(runs), []
    fresh, change = (1, 0) if np.isnan(hazard) else (hazard, hazard)
    while len(odds := odds[(odds < threshold) & (rng.random(len(odds)) >= change)]):
        ratios = ratio ** rng.poisson(mean, len(odds)) * np.exp(mean - mean * ratio)
        odds = (odds + fresh) / (1 - change) * ratios
        rung.append(np.count_nonzero(odds >= threshold))
    return np.repeat(np.arange(1, len(rung) + 1), rung)


@pytest.mark.parametrize(("mean", "ratio"), [(4, 1.5), (4, 0.5), (100, 1.1)])
@pytest.mark.sampled(1)
def test_the_simulation_gives_the_rate_of_false_alarms(mean, ratio):
    """The count and the simulation each have a standard error of about 1%."""
    counted = [1 / false_alarms(mean, ratio, np.nan, x, 10_000).mean() for x in (100, 300)]
    assert_allclose(simulated(mean, ratio, np.nan, [100, 300]), counted, rtol=0.04)


def test_under_a_prior_the_simulation_gives_the_odds_of_a_false_alarm():
    chance = len(false_alarms(4, 1.5, 0.01, 5, 100_000)) / 100_000
    assert simulated(4, 1.5, 0.01, [5])[0] == pytest.approx(chance / (1 - chance), rel=0.04)


@pytest.mark.parametrize("width", range(1, WIDEST + 1), ids=INSTRUCTION_SETS[1:])
def test_every_instruction_set_agrees_with_the_portable_one(width):
    for asked in (0, width):
        assert kernel_of(COMPILED, known(1, 1), {}, asked)[0].width == asked
    for name in STORIES:
        assert_same_watch(told(name, COMPILED, width), told(name, COMPILED, 0))
    for run in (
        lambda width: filtered(COMPILED, seasonal(200), *history(200), width)[0],
        lambda width: rehearsed(COMPILED, 200, width)[0],
        lambda width: simulated(4, 1.5, np.nan, [100], width),
    ):
        assert_allclose(run(width), run(0), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("name", INSTRUCTION_SETS)
def test_a_monitor_uses_the_instruction_set_that_is_asked_for(name, monkeypatch):
    monkeypatch.setenv("PDISORDER_SIMD", name)
    monitor = Monitor(eventful()[0])
    assert state_of(monitor)._kernel.width == {"portable": 0, "avx2": 1, "avx512": 2}[name]


def test_an_instruction_set_that_the_processor_lacks_is_not_used():
    assert kernel_of(COMPILED, known(1, 1), {}, 9)[0].width == WIDEST


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"state": np.zeros(50)}, "the state does not match"),
        ({"bins": np.zeros((10, at.EVIDENCE))}, "do not match"),
        ({"bins": np.zeros((9, len(at.NAMES)))}, "do not match"),
        ({"harmonics": np.zeros((10, 4))}, "do not match"),
        ({"harmonics": np.zeros((0, 2)), "hazards": np.zeros(0)}, "do not match"),
        ({"hazards": np.zeros(9)}, "one entry for each bin"),
        ({"first": 1}, "do not match"),
        ({"first": -1}, "do not match"),
    ],
)
def test_a_watch_refuses_wrong_shapes(wrong, message):
    kernel, state = kernel_of(COMPILED, seasonal(5))
    bins, harmonics = stream(np.ones(10), 5)
    right = {"state": state, "bins": bins, "harmonics": harmonics, "hazards": np.zeros(10)}
    with pytest.raises(ValueError, match=message):
        kernel.watch(**right | {"first": 0} | wrong)


@pytest.mark.parametrize(
    "shapes",
    [
        ((2, 5), (2, 5), (2, 6, 5)),
        ((2, 6), (1, 5), (2, 6, 5)),
        ((2, 6), (2, 5), (1, 6, 5)),
        ((2, 6), (2, 5), (2, 5, 5)),
        ((2, 6), (2, 7), (2, 8, 7)),
    ],
)
def test_the_likelihood_refuses_wrong_shapes(shapes):
    with pytest.raises(ValueError, match="do not match"):
        _kernel.log_likelihoods(*map(np.ones, shapes), *stream(np.ones(10)), WIDEST)


@pytest.mark.parametrize("size", [2, 65])
def test_a_model_with_too_few_or_too_many_states_is_refused(size):
    model = known(1, 1)
    kernel, state = (
        _kernel.Kernel(model.noise, np.zeros(size), settings(model), WIDEST),
        np.zeros(1),
    )
    with pytest.raises(ValueError, match="do not match"):
        kernel.replay(state, flat([1])[0], np.zeros((1, max(size - at.FIRST_HARMONIC, 0))))


def test_noise_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="wrong shape"):
        _kernel.Kernel(np.ones(4), np.zeros(3), settings(known(1, 1)), WIDEST)


@pytest.mark.parametrize("shape", [(0, at.NO_PHASES.size), (3, WINDOWS)])
def test_phases_of_the_wrong_shape_are_refused(shape):
    with pytest.raises(ValueError, match="wrong shape"):
        kernel_of(COMPILED, known(1, 1), {"phases": np.ones(shape)})


@pytest.mark.parametrize("alternatives", [[0], [0, at.ALTERNATIVES], [-1, 0]])
def test_a_simulation_refuses_wrong_runs(alternatives):
    kernel, state = kernel_of(COMPILED, known(1, 1))
    with pytest.raises(ValueError, match="each run needs"):
        kernel.simulate(
            state, *flat([1]), np.array(alternatives, np.intp), np.zeros(2), np.ones(1), 10
        )
