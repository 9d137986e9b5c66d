"""Least risks that are known exactly, as functions of the belief."""

import numpy as np
from scipy import linalg, optimize

from pdisorder import Model, PhaseType


def risk_without_evidence(model, cost, belief, alarm):
    """With equal rates a rule is a fixed time t, and its risk is 1 - F(t) + c ∫F."""
    generator, phases = model.prior.generator, belief[:-1]
    left = phases @ linalg.expm(generator * alarm)
    waited = (left - phases) @ np.linalg.solve(generator, np.ones(len(phases)))
    return left.sum() + cost * (alarm - waited)


def without_evidence(prior, rate, cost):
    model = Model(prior, rate, rate)

    def value(belief):
        def risk(alarm):
            return risk_without_evidence(model, cost, belief, alarm)

        times = np.linspace(0, 6 * prior.mean(), 61)
        risks = np.array([risk(time) for time in times])
        dips = np.flatnonzero(risks[:-1] <= np.minimum(risks[1:], np.append(np.inf, risks[:-2])))
        spans = [(times[max(k - 1, 0)], times[k + 1]) for k in dips]
        found = (optimize.minimize_scalar(risk, bounds=x, options={"xatol": 1e-10}) for x in spans)
        return min(risks[0], *(x.fun for x in found))

    return model, cost, np.linspace(0, 0.9, 10), value


def on_the_edge_of_figure_2d(belief):
    return belief[0] * min(1 + (belief[1] / belief[0] - 1.5) / 4, 1)


def beyond_the_threshold(belief):
    return belief[0]


# By name: the model, the cost of delay, chances of a change at which the form holds, and the form.
EXACT = {
    "figure 2d": (
        Model(PhaseType.exponential(2), 2, 6),
        1.5,
        np.linspace(1 / 3, 0.9, 35),
        on_the_edge_of_figure_2d,
    ),
    "dear delay": (
        Model(PhaseType.exponential(2), 2, 3),
        1,
        np.linspace(2 / 3, 0.99, 9),
        beyond_the_threshold,
    ),
    "no evidence, Erlang": without_evidence(PhaseType.erlang(2, 1), 3, 0.5),
    "no evidence, no events": without_evidence(PhaseType.erlang(3, 2), 1e-6, 1),
    "no evidence, two humps": without_evidence(
        PhaseType.mixed_erlang([0.5, 0, 0, 0, 0, 0, 0, 0.5], 4), 2, 0.45
    ),
}
