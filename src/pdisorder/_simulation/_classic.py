"""The statistics that people use today: CUSUM, Shiryaev-Roberts, and Shiryaev's."""

import math
from dataclasses import dataclass

import numpy as np

from .._base._types import Array
from .._model import Model, process_of
from .._process import CountProcess
from ._batches import Batch

_JITTER = 1e-7  # far above rounding, and far below the gaps between the values


@dataclass(frozen=True)
class Statistic:
    """Between events x' = source + (hazard - drift e) x, for the exposure e, and x ≥ floor.

    An event multiplies x by ρ, which allows for its mark.
    """

    start: float
    source: float
    hazard: float
    drift: float
    floor: float

    def follow(self, levels: Array, batch: Batch) -> tuple[Array, Array]:
        """Each run's peak before the change, and when it first passes each rising level.

        The statistic takes some values with positive probability, so no fixed level need give the
        false alarm that is wanted. Each run therefore scales the levels by its own factor, just
        above 1, and a level at such a value rings there in the right share of the runs.
        """
        process = process_of(batch.truth)
        peaks, alarms = np.empty(batch.size), np.full((batch.size, len(levels)), np.inf)
        factors = 1 + _JITTER * batch.uniforms()
        levels = factors[:, None] * levels
        ratio, width = process.ratio, process.width
        if not isinstance(process, CountProcess):
            batch.streams(process.marks).follow_classic(self, ratio, levels, alarms, peaks)
            return peaks / factors, alarms

        # The usual forms for counts, in which a change can come only at the start of a bin.
        hazard = min(self.hazard * width, 600)
        fresh = self.source * width * (math.expm1(hazard) / hazard if hazard > 1e-12 else 1)
        x, going = np.full(batch.size, min(self.start, 1e40)), np.ones(batch.size, dtype=bool)
        peaks[:] = np.where(batch.changes > 0, x, 0)
        alarms[x[:, None] > levels] = 0.0
        for start, end, runs, counts in batch.bins(going):
            pull = self.drift * process.bin_exposures(start)
            evidence = np.clip(counts * math.log(ratio) - pull, -700, 700)
            with np.errstate(over="ignore"):
                grown = (x[runs] * math.exp(hazard) + fresh) * np.exp(evidence)
            x[runs] = now = np.maximum(grown, self.floor)
            early = end < batch.changes[runs]
            peaks[runs] = np.where(early, np.maximum(peaks[runs], now), peaks[runs])
            alarms[runs] = np.minimum(
                alarms[runs], np.where(now[:, None] > levels[runs], end, np.inf)
            )
            going[runs] = np.isinf(alarms[runs, -1]) if levels.size else early
        return peaks / factors, alarms


def statistics(model: Model) -> dict[str, Statistic]:
    law, drift = process_of(model).law, process_of(model).drift
    with np.errstate(all="ignore"):
        mean = float(model.prior.mean()) * (1 + min(law.initial_odds, 1e100))
    rate = 1 / mean if 0 < mean < math.inf else math.log(2) / (law.start + law.scale)
    found = {
        "CUSUM": Statistic(1.0, 0.0, 0.0, drift, 1.0),
        "Shiryaev-Roberts": Statistic(0.0, 1.0, 0.0, drift, 0.0),
        "Shiryaev": Statistic(law.initial_odds, rate, rate, drift, 0.0),
    }
    if not process_of(model).jumps.pull:
        del found["CUSUM"]  # which would never move
    return found
