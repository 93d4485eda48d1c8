"""Type aliases shared across the package."""

from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse array; SciPy ships no annotations
Tree: TypeAlias = Any  # a scipy.spatial.KDTree
Matrix: TypeAlias = Any  # an Array or a Sparse, used only through operators that both have


class Sharing(NamedTuple):
    """Which points share one value of an independent component of the process."""

    axes: tuple[int, ...]  # the coordinates that points must have in common
    is_white: bool = False  # whether it averages out over an area
    column: int | None = None  # a column of X whose value they must have in common too
    length: float = 0.0  # a range in space, over which other points share the value in part


Variances: TypeAlias = dict[Sharing, Array]
