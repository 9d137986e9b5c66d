import numpy as np
from numpy.typing import NDArray

from ..._base._types import Array, Record

def advance(
    settings: Record,
    model: Array,
    thresholds: Array,
    state: Array,
    scores: NDArray[np.float32],
    flags: NDArray[np.uint8],
    residuals: NDArray[np.float32],
    shared: NDArray[np.float32],
) -> tuple[int, int]: ...
