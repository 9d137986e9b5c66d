"""The counts of a service's pods, which are deployed anew and scaled while they share its load."""

import numpy as np
import pandas as pd

_PARTS = 10  # of a bin, so that pods come and go within one


def pods(rng, size=1500, load=2000.0, *, most=12, uneven=0.03, deploy_every=170):
    """Return the mean of each pod in each bin, as a frame. A pod's name holds its first bin."""
    time = np.arange(size * _PARTS) / _PARTS
    season = 1 + 0.5 * np.sin(2 * np.pi * time / 288)
    total = load * season * np.exp(0.04 * rng.normal(size=size)).repeat(_PARTS)
    # The autoscaler looks every two hours, and so stops several pods at once.
    wanted = np.ceil(most * season[(time * _PARTS).astype(int) // 243 * 243] / 1.5)
    shares = {}
    for slot in range(most):
        deploys = np.arange(deploy_every, size, deploy_every) + rng.uniform(0, 2)
        lives = np.where(slot < wanted, np.searchsorted(deploys, time), -1)
        for own in np.split(np.arange(len(time)), np.flatnonzero(np.diff(lives)) + 1):
            if lives[own[0]] >= 0:
                share = shares[f"pod-{own[0] // _PARTS}-{slot}"] = np.zeros(len(time))
                share[own] = np.exp(uneven * rng.normal()) * np.minimum((own - own[0] + 1) / 8, 1)
    means = np.array(list(shares.values())).T
    means *= (total / means.sum(axis=1))[:, None]
    index = pd.date_range("2024-03-04", periods=size, freq="5min", name="time")
    return pd.DataFrame(means.reshape(size, _PARTS, -1).mean(axis=1), index, list(shares))


def drawn(rng, means):
    return pd.DataFrame(rng.poisson(means), means.index, means.columns)


def long_table(counts):
    """As a database gives it, with no row for a zero."""
    rows = counts.reset_index().melt("time", var_name="pod", value_name="count")
    return rows[rows["count"] > 0].sort_values("time", kind="stable")


def steadiest(means, first, stop):
    """Return a pod that is there throughout these bins."""
    return next(name for name in means if (means[name].iloc[first - 4 : stop + 4] > 0).all())
