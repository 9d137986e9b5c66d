"""Names for the types that the public functions take."""

import datetime
import os
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Time: TypeAlias = float | datetime.date | np.datetime64
# Any sequence of `Time`. pandas objects cannot be named without depending on pandas.
Times: TypeAlias = Any
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
FilePath: TypeAlias = str | os.PathLike[str]
Record: TypeAlias = dict[str, Any]
