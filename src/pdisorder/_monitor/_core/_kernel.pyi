import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array, Record

LOOKBACK: int

def log_likelihoods(
    noises: Array, drifts: Array, moments: Array, bins: Array, harmonics: Array, width: int
) -> Array: ...

class Kernel:
    def __init__(self, noise: Array, drift: Array, settings: Record, width: int) -> None: ...
    @property
    def width(self) -> int: ...
    def watch(
        self, state: Array, bins: Array, harmonics: Array, hazards: Array, first: int
    ) -> tuple[int, int]: ...
    def replay(self, state: Array, bins: Array, harmonics: Array, needs: int = 15) -> Array: ...
    def simulate(
        self,
        state: Array,
        bins: Array,
        harmonics: Array,
        alternatives: NDArray[np.intp],
        hazards: Array,
        thresholds: Array,
        most_steps: int,
    ) -> Array: ...
    def try_changes(
        self,
        states: Array,
        bins: Array,
        harmonics: Array,
        hazard: float,
        places: NDArray[np.intp],
        lengths: NDArray[np.intp],
        planted: Array,
        sign: int,
    ) -> tuple[NDArray[np.intp], Array]: ...

def plant(
    bins: Array,
    places: NDArray[np.intp],
    lengths: NDArray[np.intp],
    seeds: NDArray[np.uint64],
    ratio: float,
    scale: float,
) -> Array: ...
def first_large(policy: Record, bins: Array, first: int, withheld: float) -> tuple[int, int]: ...

class Cursor:
    at: int
    index: int
    stop: int
    def prepare(
        self,
        kernel: Kernel,
        state: Array,
        bins: Array,
        harmonics: Array,
        hazards: Array,
        scale: float,
        exposed: bool,
    ) -> None: ...
    def expect(self, names: tuple[str, ...], terms: Array, first: int) -> None: ...
    def take(self, count: object, covariates: object = ..., log_exposure: float = ...) -> int: ...

def take_each(
    cursors: list[Cursor], counts: Array, log_exposures: Array, rows: Array
) -> NDArray[np.intc]: ...
def scores_of(counts: Array, means: Array, excesses: Array) -> Array: ...
