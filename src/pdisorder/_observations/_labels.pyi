from typing import Any

from numpy.typing import NDArray

from .._base._types import Array

def values_of_objects(table: dict[Any, float], labels: list[Any]) -> Array: ...
def values_of_items(table: dict[Any, float], labels: NDArray[Any]) -> Array: ...
