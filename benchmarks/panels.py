"""How often quiet panels ring, and how soon changes are found. Run: python -m benchmarks.panels"""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.signal import lfilter

from pdisorder import DataWarning, scan

HISTORY = 400
KINDS = "independent", "sparse", "shared", "lasting", "regions"


def quiet(kind: str, streams: int, bins: int, rng: np.random.Generator) -> np.ndarray:
    """The means of a panel in which nothing changes. Its streams differ in size."""
    sizes = rng.lognormal(np.log(0.3 if kind == "sparse" else 40), 1, streams)
    noise = rng.normal(0, 0.08, (bins, streams)) * (kind != "sparse")
    if kind in ("shared", "regions"):
        noise += rng.normal(0, 0.15, (bins, 1)) * rng.uniform(0.5, 1.5, streams)
    if kind == "lasting":
        noise += lfilter([0.08], [1, -0.8], rng.normal(size=bins))[:, None]
    if kind == "regions":
        noise += rng.normal(0, 0.1, (bins, 4))[:, np.arange(streams) % 4]
    return sizes * np.exp(noise)


def incidents(counts: np.ndarray, every: float) -> list:
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return scan(counts, kind="counts", history=HISTORY, false_alarm_every=every).incidents


def rates(streams: int, every: float, expected: int = 100) -> Iterator[float]:
    """Incidents over those asked for, on each kind. Each panel is watched for ten budgets."""
    for seed, kind in enumerate(KINDS):
        rng, bins = np.random.default_rng([seed, streams]), HISTORY + int(10 * every)
        panels = (rng.poisson(quiet(kind, streams, bins, rng)) for _ in range(expected // 10))
        yield sum(len(incidents(counts, every)) for counts in panels) / expected


def delays(streams: int = 40, runs: int = 20) -> Iterator[tuple[str, float, float]]:
    """The mean bins to an incident, on independent streams and on those that share noise."""
    cases = {"one stream, doubled": (1, 2), "a fifth, by 40%": (streams // 5, 1.4)}
    for name, (hit, ratio) in (cases | {"all, by 40%": (streams, 1.4)}).items():
        found = []
        for kind in ("independent", "shared"):
            rng, total = np.random.default_rng(0), 0
            for _ in range(runs):
                means = quiet(kind, streams, HISTORY + 30, rng)
                means[HISTORY + 10 :, :hit] *= ratio
                rung = (x.bin - HISTORY - 9 for x in incidents(rng.poisson(means), 1000))
                total += min((x for x in rung if x > 0), default=20)
            found.append(total / runs)
        yield name, found[0], found[1]


def main() -> None:
    print("| Streams | Budget | " + " | ".join(KINDS) + " |")
    for streams, every, expected in ((5, 1000, 200), (5, 100, 200), (50, 365, 100), (500, 200, 50)):
        cells = (f"{rate:.2f}" for rate in rates(streams, every, expected))
        print(f"| {streams} | {every} | " + " | ".join(cells) + " |", flush=True)
    print("\n| Change | independent | shared |")
    for name, *found in delays():
        print(f"| {name} | {found[0]:.1f} | {found[1]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
