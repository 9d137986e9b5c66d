from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array, Record

_History: TypeAlias = NDArray[np.float32]

def sums(history: _History, offsets: Array, clip: float, lags: int) -> Array: ...
def extremes(history: _History, rank: int) -> Array: ...
def weighted_sums(
    history: _History, offsets: Array, clip: float, weights: Array, axis: int
) -> Array: ...
def residuals(settings: Record, model: Array, levels: Array, history: _History) -> _History: ...
def replay(
    settings: Record, history: _History, order: NDArray[np.intp], gains: Array, offsets: Array
) -> Array: ...
