"""The bounding box of data that are seen only a chunk at a time."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from .._utils.typing import Array


class Reducer(Protocol):
    """Applies a function to chunks of coordinates, weights and values, and combines the results."""

    def __call__(
        self,
        function: Callable[[Array, Array, Array], Array],
        combine: Callable[[Array, Array], Array],
    ) -> Array: ...


def bounding_box(reduce: Reducer, unwrap: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The least and the greatest value of each unwrapped coordinate."""

    def extremes(coordinates: Array, *_: Array) -> Array:
        axes = unwrap(coordinates).T
        return np.array(
            [[np.max(sign * axis, initial=-np.inf) for axis in axes] for sign in (-1, 1)]
        )

    negated_lower, upper = reduce(extremes, np.maximum)
    return -negated_lower, upper
